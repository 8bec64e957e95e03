//! Finds a key's entry in the cache, or else takes the right to make it.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::Session;
use crate::digest::Digest;
use crate::store::{Candidate, Entry, EntryId, KeyLock, Patience};
use crate::tasks;

/// How long a fetch that another of ours needs waits for a key. That other one may hold a key
/// itself, which a second process with the opposite order could be waiting for.
const NESTED_PATIENCE: Duration = Duration::from_secs(120);

/// One key of the cache, as this workspace sees it.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub(super) session: &'a Session,
    pub(super) key: &'a Digest,
}

pub(super) enum Finding {
    Hit(Entry),
    /// With the key's lock, unless the cache is off or read-only.
    Miss(Option<KeyLock>),
}

impl<'a> Lookup<'a> {
    /// Looks without a lock, and on a miss locks the key and looks again.
    pub(super) fn find_or_lock(self, job: &str) -> Result<Finding> {
        let find = || self.hits().find_map(Candidate::lease);
        if let Some(entry) = find() {
            tracing::debug!(job, key = %self.key, entry = %entry.id(), "hit");
            return Ok(Finding::Hit(entry));
        }
        tracing::debug!(job, key = %self.key, "miss");
        let lock = self.session.in_view(job, || self.lock())?;
        Ok(find().map_or(Finding::Miss(lock), Finding::Hit))
    }

    /// The candidates whose inputs hold here, newest first. Each is checked only when it is reached.
    pub(super) fn hits(self) -> impl Iterator<Item = Candidate> + 'a {
        let candidates = self.session.entries().into_iter().flat_map(|store| store.candidates(self.key));
        candidates.filter(move |candidate| self.holds(candidate))
    }

    /// The entry at `tree`, which the output base has used before, if it is still a hit.
    pub(super) fn used_before(self, tree: &Path) -> Option<Entry> {
        let candidate = self.session.entries()?.candidate_at(self.key, tree)?;
        let entry = Some(candidate).filter(|candidate| self.holds(candidate))?.lease()?;
        (!self.session.checks_every_entry || entry.checked().is_ok()).then_some(entry)
    }

    fn holds(self, candidate: &Candidate) -> bool {
        let made = candidate.provenance();
        let change = self.session.resolver().first_change(&made.inputs);
        if let Some(changed) = change {
            tracing::debug!(name = made.name, entry = %candidate.id(), input = %changed.input, "a candidate differs");
        }
        change.is_none()
    }

    /// The entries that would be hits here, which a forced fetch replaces.
    pub(super) fn would_hit(self) -> Vec<EntryId> {
        self.hits().map(|hit| hit.id()).collect()
    }

    /// The lock only saves work, so a cache that cannot give one is no failure.
    pub(super) fn lock(self) -> Result<Option<KeyLock>> {
        let Some(store) = self.session.entries() else { return Ok(None) };
        let patience =
            if tasks::is_nested() { Patience::AtMost(NESTED_PATIENCE) } else { Patience::Unlimited };
        let lock = store.lock_key(self.key, patience);
        self.session.services().interrupt.check()?;
        Ok(lock.ok().flatten())
    }
}
