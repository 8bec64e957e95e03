//! Finds a key's entry in the cache, or else takes the right to make it.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::Session;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::inputs::{Input, Recorded};
use crate::store::{Candidate, Entry, EntryId, KeyLock, LockTimeout};
use crate::tasks;

/// How long a fetch that another of ours needs waits for a key. That other one may hold a key
/// itself, which a second process with the opposite order could be waiting for.
const NESTED_TIMEOUT: Duration = Duration::from_secs(120);

/// One key of the cache, as this workspace sees it.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub(super) session: &'a Session,
    pub(super) key: &'a Digest,
}

pub(super) enum Finding {
    Hit(Entry),
    /// The key's lock is held, unless the cache is off or read-only, or the wait for it timed out.
    Miss(Option<KeyLock>),
}

impl<'a> Lookup<'a> {
    /// Leases an entry whose recorded inputs hold and that `takes` accepts. On a miss it waits for the key's lock and
    /// looks again.
    pub(super) fn find_or_lock(self, job: &str, takes: impl Fn(&Entry) -> bool) -> Result<Finding> {
        let find = || self.hits().filter_map(Candidate::lease).find(&takes);
        if let Some(entry) = find() {
            tracing::debug!(job, key = %self.key, entry = %entry.id(), "hit");
            return Ok(Finding::Hit(entry));
        }
        tracing::debug!(job, key = %self.key, "miss");
        let lock = self.session.with_progress(job, || self.lock())?;
        Ok(find().map_or(Finding::Miss(lock), Finding::Hit))
    }

    /// Lists the candidates whose recorded inputs hold here, newest first. Each is checked only when it is reached,
    /// which may fetch the repositories that its inputs lie in.
    pub(super) fn hits(self) -> impl Iterator<Item = Candidate> + 'a {
        let candidates =
            self.session.store_for_entries().into_iter().flat_map(|store| store.candidates(self.key));
        candidates.filter(move |candidate| self.holds(candidate, &candidate.provenance().inputs))
    }

    /// Leases the entry at `tree`, which the output base has used before, if it is still a hit. An input that stands
    /// for the whole environment is not checked.
    pub(super) fn used_before(self, tree: &Path) -> Option<Entry> {
        let candidate = self.session.store_for_entries()?.candidate_at(self.key, tree)?;
        // As in Bazel, an output base keeps its tree when a variable changes that the rule does not name.
        let mut inputs = Cow::from(&candidate.provenance().inputs);
        if inputs.iter().any(depends_on_all_variables) {
            inputs.to_mut().retain(|recorded| !depends_on_all_variables(recorded));
        }
        if !self.holds(&candidate, &inputs) {
            return None;
        }
        let entry = candidate.lease()?;
        (!self.session.checks_every_entry || entry.checked().is_ok()).then_some(entry)
    }

    /// Whether each of `inputs` still has its recorded value. The first that differs is logged.
    fn holds(self, candidate: &Candidate, inputs: &[Recorded]) -> bool {
        let made = candidate.provenance();
        let change = self.session.resolver().first_change(inputs);
        if let Some(changed) = change {
            tracing::debug!(name = made.name, entry = %candidate.id(), input = %changed.input, "a candidate differs");
        }
        change.is_none()
    }

    /// Lists the entries that would be hits here, which a forced fetch replaces.
    pub(super) fn would_hit(self) -> Vec<EntryId> {
        self.hits().map(|hit| hit.id()).collect()
    }

    /// Waits for the key's lock. The lock only saves work, so this returns `None` if the cache cannot give it or the
    /// wait times out. Only an interrupt is an error.
    pub(super) fn lock(self) -> Result<Option<KeyLock>> {
        let Some(store) = self.session.store_for_entries() else { return Ok(None) };
        let timeout = match self.session.lock_timeout {
            Some(timeout) => LockTimeout::AtMost(timeout),
            None if tasks::is_nested() => LockTimeout::AtMost(NESTED_TIMEOUT),
            None => LockTimeout::Unlimited,
        };
        let lock = store.lock_key(self.key, timeout);
        self.session.interrupt().check()?;
        Ok(best_effort("lock a key of the cache", lock).flatten())
    }
}

/// Whether this input stands for the whole environment, as after a user's shell command has run.
pub(super) fn depends_on_all_variables(recorded: &Recorded) -> bool {
    *recorded.input.without_implied() == Input::AllVariables
}
