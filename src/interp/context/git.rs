//! Where `execute` meets [`crate::git`].

use super::run::Context;
use crate::git::{BuiltinRule, Call, History, Outcome};
use crate::interp::attributes::{AttrValue, Attributes};
use crate::interp::definitions::Symbol;
use crate::label::RepoName;

/// `None` for a rule of the user's or of a ruleset, which answers for what its programs depend on.
pub(super) fn builtin_rule(rule: &Symbol, attributes: &Attributes) -> Option<BuiltinRule> {
    let has_commands =
        matches!(attributes.get("patch_cmds"), Some(AttrValue::List(list)) if !list.is_empty());
    let history = if has_commands { History::Visible } else { History::Unseen };
    rule.file.repo().is_ok_and(RepoName::is_bazel_tools).then(|| BuiltinRule::new(history))
}

impl Context<'_, '_> {
    pub(super) fn with_git(&self, mut call: Call, run: &dyn Fn(&Call) -> Outcome) -> Outcome {
        let git = &self.services().git;
        git.confine(&mut call);
        match &self.run.builtin_rule {
            Some(rule) => rule.execute(git, self.scope.recorder, &call, run),
            None => run(&call),
        }
    }
}
