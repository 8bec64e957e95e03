//! Looks at Bazel's output base once a command has ended: what Bazel still fetched, and what it did without.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

use super::{LastRun, Needs};
use crate::bazel::{BazelOutputBase, ContentsCache, Obstacle};
use crate::config::Options;
use crate::label::RepoName;
use crate::ops::stats::{self, StillFetched};

const POLL: Duration = Duration::from_millis(20);

/// What the process that prepared knows, for the one that waits for Bazel to end.
#[derive(Serialize, Deserialize)]
pub(crate) struct Aftermath {
    /// The id of the run in the statistics.
    pub(super) run: u64,
    /// Whatever is newer than this in the output base is Bazel's doing.
    pub(super) handed_over: SystemTime,
    /// `None` if there was nothing to prepare.
    pub(super) fates: Option<BTreeMap<RepoName, Fate>>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Fate {
    /// Bazel had it already.
    Found,
    /// We gave it to Bazel, which had not seen it.
    Placed,
    Left(String),
    Failed,
}

impl Aftermath {
    /// Waits until the process `bazel` has ended, and then notes what its command did.
    pub(crate) fn note(
        &self,
        bazel: Pid,
        needs: &Needs,
        last_run: &LastRun,
        options: &Options,
    ) -> Result<()> {
        while test_kill_process(bazel) != Err(Errno::SRCH) {
            std::thread::sleep(POLL);
        }
        if self.fates.is_none() {
            // What is about to be learnt is all in the output base, so the same command has nothing to prepare.
            last_run.note(None);
        }
        let Some(base) = options.bazel.output_base.as_deref().map(BazelOutputBase::new) else {
            return Ok(());
        };
        let (mut used, mut fetched, mut unused, mut shows_use) = (Vec::new(), Vec::new(), Vec::new(), false);
        for name in base.repositories(&options.workspace)? {
            let (tree, marker, fate) = (base.tree(&name), base.marker(&name), self.fate(&name));
            // A link without a marker leads into the contents cache, where the tree has this record.
            let cached = match std::fs::read_link(&tree) {
                Ok(target) if !marker.exists() => Some(ContentsCache::record_of(&target)),
                _ => None,
            };
            let written_by_fetch = if cached.is_some() { &tree } else { &marker };
            if self.is_recent(written_by_fetch, |file| file.modified()) {
                // A link may lead to a tree that the contents cache had before.
                if cached.as_ref().is_none_or(|record| self.is_recent(record, |file| file.created())) {
                    fetched.push(still_fetched(&name, fate));
                }
                used.push(name);
            } else if let Some(Fate::Placed) = fate {
                let was_used = self.was_used(&marker, cached);
                shows_use |= was_used;
                if was_used { used.push(name) } else { unused.push(name) }
            }
        }
        // A disk may keep no times of access, and a command may end before it has looked at anything.
        if !shows_use {
            unused.clear();
        }
        stats::note_still_fetched(options, self.run, fetched)?;
        used.retain(|name| !matches!(self.fate(name), Some(Fate::Placed)));
        needs.learn(&used, &unused, options)
    }

    fn fate(&self, name: &RepoName) -> Option<&Fate> {
        self.fates.as_ref()?.get(name)
    }

    /// Bazel renews a record in its contents cache when it takes the tree. A marker it only reads.
    fn was_used(&self, marker: &Path, cached: Option<PathBuf>) -> bool {
        match cached {
            Some(record) => self.is_recent(&record, |file| file.modified()),
            None => self.is_recent(marker, |file| file.accessed()),
        }
    }

    fn is_recent(
        &self,
        path: &Path,
        time: impl Fn(&std::fs::Metadata) -> std::io::Result<SystemTime>,
    ) -> bool {
        path.symlink_metadata().and_then(|file| time(&file)).is_ok_and(|time| time > self.handed_over)
    }
}

fn still_fetched(name: &RepoName, fate: Option<&Fate>) -> StillFetched {
    let (reason, advice) = match fate {
        None => (
            "no list named it",
            Some("The launcher has noted it. `repofetch learn TARGETS…` writes a list for everyone"),
        ),
        Some(Fate::Found | Fate::Placed) => ("Bazel passed over the record", Some("Run `repofetch doctor`")),
        Some(Fate::Failed) => {
            ("repofetch could not fetch it", Some("`repofetch fetch` with its name shows the error"))
        }
        Some(Fate::Left(why)) if *why == Obstacle::ServerRemembers.to_string() => {
            (&**why, Some("Run `bazel shutdown` before such a build"))
        }
        Some(Fate::Left(why)) => (&**why, None),
    };
    StillFetched { name: name.to_string(), reason: reason.to_owned(), advice: advice.map(str::to_owned) }
}
