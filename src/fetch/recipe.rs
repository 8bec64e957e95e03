//! All that is known of a repository before its rule runs.

use std::sync::Arc;

use anyhow::Result;

use super::Session;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{Key, Provenance};
use crate::interp::{Attributes, RuleSchema};
use crate::label::RepoName;
use crate::workspace::Definition;

pub(crate) struct Recipe {
    pub(crate) name: RepoName,
    pub(crate) definition: Definition,
    pub(crate) schema: Arc<RuleSchema>,
    /// Those that differ from the defaults, with labels resolved.
    pub(crate) attributes: Attributes,
    pub(crate) key: Key,
}

impl Recipe {
    /// As far as it is known before the rule has read anything.
    pub(crate) fn provenance(&self) -> Provenance {
        Provenance {
            name: self.name.as_str().to_owned(),
            rule: self.definition.spec.rule.to_string(),
            predeclared: self.key.outline(),
            ..Provenance::default()
        }
    }
}

impl Session {
    /// This may fetch the repositories that hold the rule, but not the one named.
    pub(crate) fn recipe(&self, name: &RepoName) -> Result<Recipe> {
        let resolver = self.resolver();
        let definition = resolver.definition(name)?;
        let rule = &definition.spec.rule;
        let check = || {
            let code = resolver.code(&rule.file)?;
            let schema = Arc::clone(code.rule(rule)?);
            anyhow::Ok((resolver.attributes(&definition, &schema)?, schema, code))
        };
        let (attributes, schema, code) = check().map_err(|error| failure(name, &definition, error))?;
        let mut key = resolver.key_builder("repository", name.as_str(), rule, &code, &schema.environ);
        if resolver.bazel_reads_workspace_files() {
            key.part("boundary files", Digest::of("WORKSPACE"));
        }
        // The code covers the defaults, so only the other values need a part.
        for (name, value) in &attributes {
            let mut fingerprint = Fingerprint::new("attribute");
            value.hash_into(&mut fingerprint);
            key.part(&format!("attribute {name}"), fingerprint.finish());
        }
        Ok(Recipe { name: name.clone(), definition, schema, attributes, key: key.finish() })
    }
}

/// Says which repository failed, and where it was defined.
pub(super) fn failure(name: &RepoName, definition: &Definition, error: anyhow::Error) -> anyhow::Error {
    let spec = &definition.spec;
    let text =
        format!("cannot fetch {name}\n  defined by {} at {}\n  {error:#}", spec.rule.name, spec.location);
    crate::failure::reword(text, error)
}
