//! All that is known of a repository before its rule runs.

use std::sync::Arc;

use anyhow::Result;

use super::Session;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{DownloadRecord, Key, Provenance};
use crate::interp::{AttrValue, Attributes, RuleSchema};
use crate::label::RepoName;
use crate::redact::ShownUrl;
use crate::workspace::Definition;

/// What the part of a key is called, before its attribute's name.
pub(crate) const ATTRIBUTE: &str = "attribute ";

pub(crate) struct Recipe {
    pub(crate) name: RepoName,
    pub(crate) definition: Definition,
    pub(crate) schema: Arc<RuleSchema>,
    /// The attributes that differ from their defaults, with labels resolved.
    pub(crate) attributes: Attributes,
    pub(crate) key: Key,
}

impl Recipe {
    /// Describes what the tree is made from, as far as that is known before the rule has read anything.
    pub(crate) fn provenance(&self) -> Provenance {
        Provenance {
            name: self.name.as_str().to_owned(),
            rule: self.definition.spec.rule.to_string(),
            predeclared: self.key.outline(),
            ..Provenance::default()
        }
    }

    /// Returns `downloads` with their full URLs where the attributes hold those. A remote cache has only abridged URLs.
    pub(super) fn with_full_urls(&self, downloads: &[DownloadRecord]) -> Vec<DownloadRecord> {
        let mut known = Vec::new();
        self.attributes.values().for_each(|value| add_urls(value, &mut known));
        DownloadRecord::with_full_urls(downloads, known)
    }
}

/// Whether an attribute's value may be stored in the clear. An extension may copy a token into any text, in any form,
/// so of texts only those that name a version may be.
fn is_no_secret(name: &str, value: &AttrValue) -> bool {
    const VERSIONS: [&str; 7] = ["branch", "commit", "integrity", "sha256", "strip_prefix", "tag", "version"];
    match value {
        AttrValue::None | AttrValue::Bool(_) | AttrValue::Int(_) | AttrValue::Label(_) => true,
        AttrValue::Text(_) => VERSIONS.contains(&name),
        AttrValue::List(items) => items.len() <= 8 && items.iter().all(|item| is_no_secret(name, item)),
        AttrValue::Dict(_) => false,
    }
}

/// Adds every URL that `value` holds, at any depth, to `urls`.
fn add_urls(value: &AttrValue, urls: &mut Vec<ShownUrl>) {
    match value {
        AttrValue::Text(text) if text.as_wide().contains("://") => {
            urls.push(ShownUrl::new(&text.to_string()))
        }
        AttrValue::List(items) => items.iter().for_each(|item| add_urls(item, urls)),
        AttrValue::Dict(entries) => {
            entries.iter().flat_map(|(key, item)| [key, item]).for_each(|each| add_urls(each, urls));
        }
        _ => {}
    }
}

impl Session {
    /// Works out a repository's definition, attributes and key. This may fetch the repositories that hold its rule, but
    /// not the one named.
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
            let part = format!("{ATTRIBUTE}{name}");
            key.part(&part, fingerprint.finish());
            if is_no_secret(name, value) {
                key.show(&part, value.to_string());
            }
        }
        Ok(Recipe { name: name.clone(), definition, schema, attributes, key: key.finish() })
    }
}

/// Rewords an error so that it says which repository failed, and where that was defined.
pub(super) fn failure(name: &RepoName, definition: &Definition, error: anyhow::Error) -> anyhow::Error {
    let spec = &definition.spec;
    let text =
        format!("cannot fetch {name}\n  defined by {} at {}\n  {error:#}", spec.rule.name, spec.location);
    crate::failure::reword(text, error)
}
