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
use crate::workspace::{LockfileMode, Resolver, lockfile};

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
    /// Of all else that is known before the run.
    key: Digest,
    /// The last run still holds, and started with these too.
    is_repeat: bool,
}

impl StartingFacts {
    /// Whether only this output base has them.
    pub(crate) fn are_local(&self) -> bool {
        self.facts != self.locked.facts
    }
}

impl Resolver<'_> {
    pub(super) fn starting_facts(
        &self,
        prefix: &str,
        extension: &Symbol,
        version: i32,
        key: Digest,
    ) -> Result<StartingFacts> {
        let locked = Locked { version, facts: self.lockfile()?.facts(extension, version) };
        let subject = format!("the facts of {prefix}");
        let last = if self.writes_facts() { self.workspace.notebook.last::<LastRun>(&subject) } else { None };
        let (facts, is_repeat) = match last.filter(|last| last.value.locked == locked) {
            None => (locked.facts.clone(), false),
            // New facts alone are no reason to run.
            Some(last) if self.is_current(&last, &key) => (last.value.started_with, true),
            Some(last) => (last.value.returned, false),
        };
        Ok(StartingFacts { facts, locked, subject, key, is_repeat })
    }

    pub(super) fn keep_facts(
        &self,
        start: StartingFacts,
        returned: &Facts,
        inputs: &[Recorded],
    ) -> Result<()> {
        let is_news = *returned != start.locked.facts;
        if is_news && self.settings().lockfile_mode == LockfileMode::Error {
            bail!("it returns other facts than {} has; {}", lockfile::FILE_NAME, lockfile::ADVICE);
        }
        if self.writes_facts() && !start.is_repeat && (is_news || start.are_local()) {
            let run = LastRun { locked: start.locked, started_with: start.facts, returned: returned.clone() };
            self.keep(&start.subject, &start.key, inputs.to_vec(), run);
        }
        Ok(())
    }

    /// Whether Bazel would.
    fn writes_facts(&self) -> bool {
        matches!(self.settings().lockfile_mode, LockfileMode::Update | LockfileMode::Refresh)
    }
}
