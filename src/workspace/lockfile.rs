//! Reads `MODULE.bazel.lock`: registry hashes, yanked versions, facts, and what extensions gave.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value as Json};

use super::{LockfileMode, Workspace};
use crate::best_effort::best_effort;
use crate::interp::{Services, Symbol};
use crate::release::Release;
use crate::text;

pub(super) const FILE_NAME: &str = "MODULE.bazel.lock";

pub(super) const ADVICE: &str = "`bazel mod deps --lockfile_mode=update` brings the file up to date";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Lockfile {
    #[serde(rename = "lockFileVersion")]
    pub(super) format: u32,
    /// This maps a URL to a SHA-256, or to `not found`.
    pub(super) registry_file_hashes: HashMap<String, String>,
    pub(super) selected_yanked_versions: HashMap<String, String>,
    /// The results are keyed by extension and then by platform. They stay unparsed, since most are never used.
    module_extensions: HashMap<String, HashMap<String, Box<RawValue>>>,
    facts: HashMap<String, Map<String, Json>>,
    facts_versions: HashMap<String, i32>,
}

/// Guesses which release wrote the workspace's lock file.
pub(crate) fn lock_file_writer(workspace: &Path) -> Option<Release> {
    let json = LazyCell::new(|| text::read(&workspace.join(FILE_NAME)).unwrap_or_default());
    Release::of_lock_file(lock_file_version(workspace)?, |name, version| {
        json.contains(&format!("/{name}/{version}/"))
    })
}

/// Reads the `lockFileVersion`, which Bazel writes first. The rest may be megabytes, and is not read.
pub(crate) fn lock_file_version(workspace: &Path) -> Option<u32> {
    let mut start = Vec::new();
    std::fs::File::open(workspace.join(FILE_NAME)).ok()?.take(512).read_to_end(&mut start).ok()?;
    version_in(&text::decode(&start))
}

fn version_in(json: &str) -> Option<u32> {
    let number = json.split_once(r#""lockFileVersion""#)?.1.trim_start().strip_prefix(':')?.trim_start();
    number.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

impl Workspace {
    /// Returns the workspace's lock file. It is empty if the file is absent, turned off, or of another release.
    pub(super) fn lockfile(&self) -> Result<&Lockfile> {
        let Services { environment, release, .. } = &self.interpreter.services;
        let read = || match self.settings.lockfile_mode {
            LockfileMode::Off => Ok(Lockfile::default()),
            mode => Lockfile::read(&environment.workspace.join(FILE_NAME), release, mode)
                .map_err(|error| format!("{error:#}")),
        };
        self.lockfile.get_or_init(read).as_ref().map_err(|error| anyhow!("{error}"))
    }

    /// Returns the lock file in Bazel's output base, if rules run there and it has one.
    pub(super) fn hidden_lockfile(&self) -> Option<&Lockfile> {
        let Services { environment, release, .. } = &self.interpreter.services;
        let mode = self.settings.lockfile_mode;
        let read = || {
            if !environment.is_in_bazels_output_base() || mode == LockfileMode::Off {
                return None;
            }
            let lockfile = Lockfile::read(&environment.output_base.join(FILE_NAME), release, mode);
            best_effort("use the lock file in Bazel's output base", lockfile)
        };
        self.hidden_lockfile.get_or_init(read).as_ref()
    }
}

impl Lockfile {
    fn read(path: &Path, release: &Release, mode: LockfileMode) -> Result<Self> {
        let json = match text::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            other => other?,
        };
        if json.trim().is_empty() {
            return Ok(Self::default());
        }
        if release.is_named()
            && version_in(&json).is_none_or(|format| release.ignores_lock_file_version(format))
        {
            if mode == LockfileMode::Error {
                bail!(
                    "{FILE_NAME} is not in the format of Bazel {release}; \
                     run `bazel mod deps --lockfile_mode=update` to write it anew"
                );
            }
            return Ok(Self::default());
        }
        serde_json::from_str(&json).with_context(|| {
            format!("cannot read {}; mend it, delete it, or pass --lockfile_mode=off", path.display())
        })
    }

    pub(super) fn facts(&self, extension: &Symbol, version: i32) -> Map<String, Json> {
        let is_current = entry(&self.facts_versions, extension).copied().unwrap_or_default() == version;
        if is_current { entry(&self.facts, extension).cloned().unwrap_or_default() } else { Map::new() }
    }

    /// Returns the JSON of an extension's result for these platforms.
    pub(super) fn pin(&self, extension: &Symbol, factors: &str) -> Option<&str> {
        Some(entry(&self.module_extensions, extension)?.get(factors)?.get())
    }
}

/// Looks up an extension in a table. Its label may be written with two `@`, with one, or with none in the main
/// repository.
fn entry<'a, T>(table: &'a HashMap<String, T>, extension: &Symbol) -> Option<&'a T> {
    let id = extension.to_string();
    table.get(&id).or_else(|| table.get(id.strip_prefix("@@")?)).or_else(|| table.get(&id[1..]))
}
