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
    /// The name in the call.
    pub(crate) original_name: String,
    /// Where the rule was defined, whichever file it was taken from.
    pub(crate) rule: Symbol,
    /// Bazel's hash of that file and all that it loads. `None` if Bazel has another text for any of them.
    pub(crate) code: Option<Digest>,
    pub(crate) schema: Arc<RuleSchema>,
    /// Those that were given, in the order of the call, with labels resolved.
    pub(crate) attributes: Attributes,
    /// What each of the schema's apparent names means here.
    pub(crate) names: Vec<(ApparentName, LabelRepo)>,
    /// The function that `WORKSPACE` called, unless that was the rule itself.
    pub(crate) within_macro: Option<Box<str>>,
}

impl Resolver<'_> {
    /// This may fetch the repositories that hold the rule, but not the one named.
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
