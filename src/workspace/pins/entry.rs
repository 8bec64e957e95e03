//! One extension's result in a lock file, in each of the forms that Bazel has given it.

use std::sync::Arc;

use anyhow::{Context, Result};
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Map, Value as Json};

use super::values;
use crate::interp::{RepoSpec, Symbol};
use crate::label::Label;
use crate::release::Spelling;
use crate::workspace::{BazelRecordedInput, lockfile};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct LockedExtension {
    pub(super) bzl_transitive_digest: String,
    pub(super) usages_digest: String,
    /// Newer formats have this list in place of the next four tables.
    recorded_inputs: Vec<String>,
    env_variables: IndexMap<String, Option<String>>,
    recorded_repo_mapping_entries: Vec<(String, String, String)>,
    recorded_file_inputs: IndexMap<String, String>,
    recorded_dirents_inputs: IndexMap<String, String>,
    generated_repo_specs: IndexMap<String, Spec>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    /// This has the form `<label>%<name>`. Bazel 7 has the next two fields instead.
    repo_rule_id: Option<String>,
    bzl_file: String,
    rule_class_name: String,
    attributes: Map<String, Json>,
}

impl LockedExtension {
    /// Returns the recorded inputs. Files come last, since a file may be reached through a mapping that has to be
    /// checked first.
    pub(super) fn inputs(&self, spelling: Spelling) -> Vec<BazelRecordedInput> {
        let wide = |text: &str| values::read_text(text, spelling).as_wide().to_owned();
        let line = |key: String, value: Option<&String>| BazelRecordedInput {
            key: wide(&key),
            value: value.map(|v| wide(v)),
        };
        let lines = self.recorded_inputs.iter().map(|text| {
            // A line that cannot be parsed becomes an input that never holds.
            BazelRecordedInput::parse(&wide(text)).unwrap_or_else(|| line(text.clone(), None))
        });
        let variables =
            self.env_variables.iter().map(|(name, value)| line(format!("ENV:{name}"), value.as_ref()));
        let mappings = self.recorded_repo_mapping_entries.iter();
        let mappings = mappings
            .map(|(from, apparent, repo)| line(format!("REPO_MAPPING:{from},{apparent}"), Some(repo)));
        let paths = [("FILE", &self.recorded_file_inputs), ("DIRENTS", &self.recorded_dirents_inputs)];
        let paths = paths.into_iter().flat_map(|(kind, table)| {
            table.iter().map(move |(path, value)| line(format!("{kind}:{path}"), Some(value)))
        });
        lines.chain(variables).chain(mappings).chain(paths).collect()
    }

    pub(super) fn repos(
        &self,
        extension: &Symbol,
        spelling: Spelling,
    ) -> Result<IndexMap<String, Arc<RepoSpec>>> {
        let location = format!("the pin of {extension} in {}", lockfile::FILE_NAME);
        let repo = |(name, spec): (&String, &Spec)| {
            Ok((
                name.clone(),
                Arc::new(spec.read(&location, spelling).with_context(|| format!("its repository {name}"))?),
            ))
        };
        self.generated_repo_specs.iter().map(repo).collect()
    }
}

impl Spec {
    fn read(&self, location: &str, spelling: Spelling) -> Result<RepoSpec> {
        let (file, name) = match &self.repo_rule_id {
            Some(id) => id.rsplit_once('%').context("it names no rule")?,
            None => (self.bzl_file.as_str(), self.rule_class_name.as_str()),
        };
        let rule = Symbol { file: Label::parse_canonical(file)?, name: name.to_owned() };
        Ok(RepoSpec::new(rule, values::from_json(&self.attributes, spelling)?, location.to_owned()))
    }
}
