//! Reads `MODULE.bazel.lock`: registry hashes, yanked versions, facts, and what extensions gave.

use std::collections::HashMap;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value as Json};

use super::{ExtensionRepos, LockfileMode, Resolver};
use crate::inputs::Platform;
use crate::interp::{AttrValue, RepoSpec, Symbol};
use crate::text;

pub(super) const FILE_NAME: &str = "MODULE.bazel.lock";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Lockfile {
    /// From a URL to a SHA-256, or to `not found`.
    pub(super) registry_file_hashes: HashMap<String, String>,
    pub(super) selected_yanked_versions: HashMap<String, String>,
    /// By extension, and then by the platforms that the result is for. Most are never looked into.
    module_extensions: HashMap<String, HashMap<String, Box<RawValue>>>,
    facts: HashMap<String, Map<String, Json>>,
    facts_versions: HashMap<String, i32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pinned {
    generated_repo_specs: IndexMap<String, PinnedRepo>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PinnedRepo {
    /// Older formats name the rule alone, and newer ones as `<label>%<name>`.
    #[serde(alias = "ruleClassName")]
    repo_rule_id: String,
    attributes: Map<String, Json>,
}

/// The `lockFileVersion`, which Bazel writes first. The rest may be megabytes, and is not read.
pub(super) fn format(workspace: &Path) -> Option<u32> {
    let mut start = Vec::new();
    std::fs::File::open(workspace.join(FILE_NAME)).ok()?.take(512).read_to_end(&mut start).ok()?;
    let start = text::decode(&start);
    let number = start.split_once(r#""lockFileVersion""#)?.1.trim_start().strip_prefix(':')?.trim_start();
    number.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

impl<'a> Resolver<'a> {
    /// An empty one, if there is none or it is turned off.
    pub(super) fn lockfile(&self) -> Result<&'a Lockfile> {
        let read = || match self.settings().lockfile_mode {
            LockfileMode::Off => Ok(Lockfile::default()),
            _ => Lockfile::read(&self.services().environment.workspace.join(FILE_NAME))
                .map_err(|error| format!("{error:#}")),
        };
        self.workspace.lockfile.get_or_init(read).as_ref().map_err(|error| anyhow!("{error}"))
    }
}

impl Lockfile {
    fn read(path: &Path) -> Result<Self> {
        let json = match text::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            other => other?,
        };
        if json.trim().is_empty() {
            return Ok(Self::default());
        }
        serde_json::from_str(&json).with_context(|| {
            format!("cannot read {}; mend it, delete it, or pass --lockfile_mode=off", path.display())
        })
    }

    pub(super) fn facts(&self, extension: &Symbol, version: i32) -> Map<String, Json> {
        let is_current = entry(&self.facts_versions, extension).copied().unwrap_or_default() == version;
        entry(&self.facts, extension).filter(|_| is_current).cloned().unwrap_or_default()
    }

    /// The first way in which an extension's repositories are not those that are pinned.
    pub(super) fn difference(
        &self,
        extension: &Symbol,
        platform: &Platform,
        ours: &ExtensionRepos,
    ) -> Option<String> {
        let results = entry(&self.module_extensions, extension)?;
        let (_, pinned) = results.iter().find(|(factors, _)| is_for(factors, platform))?;
        let pinned = serde_json::from_str::<Pinned>(pinned.get()).ok()?.generated_repo_specs;
        if let Some(name) = pinned.keys().find(|name| !ours.repos.contains_key(*name)) {
            return Some(format!("it no longer defines {name}"));
        }
        ours.repos.iter().find_map(|(name, spec)| match pinned.get(name) {
            Some(pinned) => pinned.difference(spec).map(|part| format!("the {part} of {name} differs")),
            None => Some(format!("it now defines {name}")),
        })
    }
}

/// Bazel leaves out the name of the main repository.
fn entry<'a, T>(table: &'a HashMap<String, T>, extension: &Symbol) -> Option<&'a T> {
    let id = extension.to_string();
    table.get(&id).or_else(|| table.get(id.strip_prefix("@@")?)).or_else(|| table.get(&id[1..]))
}

/// `factors` is `general`, or has `os:<name>` and `arch:<name>`.
fn is_for(factors: &str, platform: &Platform) -> bool {
    let os =
        if platform.os == "mac os x" { "osx" } else { platform.os.split(' ').next().unwrap_or_default() };
    factors.split(',').all(|factor| match factor.split_once(':') {
        Some(("os", name)) => name == os,
        Some((_, name)) => name == platform.arch,
        None => true,
    })
}

impl PinnedRepo {
    fn difference(&self, spec: &RepoSpec) -> Option<String> {
        if self.repo_rule_id.rsplit('%').next() != Some(&spec.rule.name) {
            return Some("rule".to_owned());
        }
        let names = self.attributes.keys().chain(spec.attributes.keys()).filter(|name| *name != "name");
        let differs = |name: &&String| match (self.attributes.get(*name), spec.attributes.get(*name)) {
            // Bazel leaves out an attribute that is given as `None`, or writes its default.
            (_, Some(AttrValue::None)) => false,
            (Some(pinned), Some(ours)) => !is_same(pinned, ours),
            (pinned, _) => pinned != Some(&Json::Null),
        };
        names.into_iter().find(differs).map(|name| format!("attribute {name}"))
    }
}

fn is_same(pinned: &Json, ours: &AttrValue) -> bool {
    match (pinned, ours) {
        (Json::Bool(pinned), AttrValue::Bool(ours)) => pinned == ours,
        (Json::Number(pinned), AttrValue::Int(ours)) => pinned.as_i64() == Some(*ours),
        (Json::String(pinned), _) => is_same_text(pinned, ours),
        (Json::Array(pinned), AttrValue::List(ours)) => {
            pinned.len() == ours.len() && pinned.iter().zip(ours).all(|(pinned, ours)| is_same(pinned, ours))
        }
        (Json::Object(pinned), AttrValue::List(ours)) => {
            pinned.len() == ours.len() && pinned.keys().zip(ours).all(|(key, ours)| is_same_text(key, ours))
        }
        (Json::Array(pinned), AttrValue::Dict(ours)) => {
            pinned.len() == ours.len()
                && pinned.iter().zip(ours).all(|(pinned, (key, _))| is_same(pinned, key))
        }
        (Json::Object(pinned), AttrValue::Dict(ours)) => {
            let is_same_entry = |((key, pinned), (our_key, ours)): ((&String, _), &(_, _))| {
                is_same_text(key, our_key) && is_same(pinned, ours)
            };
            pinned.len() == ours.len() && pinned.iter().zip(ours).all(is_same_entry)
        }
        _ => false,
    }
}

/// A label starts with `@@`. Text that would look like one is in single quotes.
fn is_same_text(pinned: &str, ours: &AttrValue) -> bool {
    let unquoted = pinned.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')).unwrap_or(pinned);
    match ours {
        AttrValue::Label(label) => label.repo().is_err() || pinned == label.to_string(),
        // Some formats hold the text of a label as resolved, and some hold bytes as Latin-1.
        AttrValue::Text(text) if pinned.starts_with("@@") => {
            text.as_wide().rsplit([':', '/', '@']).next() == pinned.rsplit([':', '/']).next()
        }
        AttrValue::Text(text) => unquoted == text.as_wide() || unquoted == text.to_string(),
        _ => false,
    }
}
