//! Takes the facts that one run of an extension returns to the next.
//!
//! Bazel writes them to the lock file, and we never do. So they are noted in the output base, and
//! count for as long as the lock file has the facts that it had then.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use crate::digest::Digest;
use crate::inputs::Recorded;
use crate::interp::Symbol;
use crate::workspace::{LockfileMode, Resolver, Workspace, lockfile};

type Facts = Map<String, Json>;

/// What the lock file says of an extension.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Locked {
    version: i32,
    facts: Facts,
}

#[derive(Serialize, Deserialize)]
struct LastRun {
    locked: Locked,
    started_with: Facts,
    returned: Facts,
}

/// The facts that a run starts with.
pub(crate) struct StartingFacts {
    pub(crate) facts: Facts,
    locked: Locked,
    subject: String,
    /// This is the extension's key, computed without the facts.
    key: Digest,
    /// The last run is still up to date, and it started with these facts too.
    is_repeat: bool,
}

impl StartingFacts {
    /// Tells whether these facts come from this output base, and are not in the lock file.
    pub(crate) fn are_local(&self) -> bool {
        self.facts != self.locked.facts
    }

    /// Chooses between the lock file's facts and those of the last run in this output base.
    pub(super) fn choose(
        resolver: &Resolver,
        prefix: &str,
        extension: &Symbol,
        version: i32,
        key: Digest,
    ) -> Result<Self> {
        let workspace = resolver.workspace;
        let locked = Locked { version, facts: workspace.lockfile()?.facts(extension, version) };
        let subject = format!("the facts of {prefix}");
        let is_saved = bazel_saves_facts(workspace.settings.lockfile_mode);
        let last = if is_saved { workspace.notebook.last::<LastRun>(&subject) } else { None };
        let (facts, is_repeat) = match last.filter(|last| last.value.locked == locked) {
            None => (locked.facts.clone(), false),
            // New facts alone are no reason to run the extension again.
            Some(last) if resolver.is_current(&last, &key) => (last.value.started_with, true),
            Some(last) => (last.value.returned, false),
        };
        Ok(Self { facts, locked, subject, key, is_repeat })
    }

    /// Saves the facts that the run `returned` for the next run. Under `--lockfile_mode=error`, new facts are an error.
    pub(super) fn save_returned(
        self,
        workspace: &Workspace,
        returned: &Facts,
        inputs: &[Recorded],
    ) -> Result<()> {
        let mode = workspace.settings.lockfile_mode;
        let are_new = *returned != self.locked.facts;
        if are_new && mode == LockfileMode::Error {
            bail!("it returns other facts than {} has; {}", lockfile::FILE_NAME, lockfile::ADVICE);
        }
        if bazel_saves_facts(mode) && !self.is_repeat && (are_new || self.are_local()) {
            let run = LastRun { locked: self.locked, started_with: self.facts, returned: returned.clone() };
            workspace.notebook.save(&self.subject, &self.key, inputs.to_vec(), run);
        }
        Ok(())
    }
}

fn bazel_saves_facts(mode: LockfileMode) -> bool {
    matches!(mode, LockfileMode::Update | LockfileMode::Refresh)
}
