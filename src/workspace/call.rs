//! The call of a rule as Bazel sees it, which is all that its hash of a repository covers.

use std::sync::Arc;

use anyhow::Result;

use super::Resolver;
use super::definition::Origin;
use crate::digest::Digest;
use crate::interp::{ApparentName, Attributes, Host, RuleSchema, Symbol};
use crate::label::{LabelRepo, RepoName};

pub(crate) struct BazelCall {
    pub(crate) name: RepoName,
    pub(crate) origin: Origin,
    /// This is the `name` that the call gave.
    pub(crate) original_name: String,
    /// This names the file that defines the rule, even if the caller loaded it through another file.
    pub(crate) rule: Symbol,
    /// This is Bazel's hash of that file and all that it loads. It is `None` if Bazel has another text for any of them.
    pub(crate) code: Option<Digest>,
    pub(crate) schema: Arc<RuleSchema>,
    /// These are the attributes that the call gave, in its order, with labels resolved.
    pub(crate) attributes: Attributes,
    /// Each apparent name that the rule's schema uses is listed with the repository that it maps to.
    pub(crate) names: Vec<(ApparentName, LabelRepo)>,
    /// This is the macro that `WORKSPACE` called, if it did not call the rule directly.
    pub(crate) within_macro: Option<Box<str>>,
}

impl Resolver<'_> {
    /// Returns the call that defines a repository. This may fetch the repositories that hold the rule, but not the one
    /// named.
    pub(crate) fn bazel_call(&self, name: &RepoName) -> Result<BazelCall> {
        let definition = self.definition(name)?;
        let named = &definition.spec.rule;
        let code = self.code(&named.file)?;
        let schema = Arc::clone(code.rule(named)?);
        let rule = code.origin(named).clone();
        let meaning = |used: &ApparentName| Ok((used.clone(), self.map(&used.from, &used.apparent)?));
        Ok(BazelCall {
            name: name.clone(),
            origin: definition.origin,
            code: self.code(&rule.file)?.bazel_digest,
            attributes: self.given_attributes(&definition, &schema)?,
            names: schema.names.iter().map(meaning).collect::<Result<_>>()?,
            within_macro: definition.spec.within_macro.clone(),
            original_name: definition.original_name,
            rule,
            schema,
        })
    }
}
