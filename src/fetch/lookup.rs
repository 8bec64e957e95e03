//! Finds a key's entry in the cache, or else takes the right to make it.

use std::time::Duration;

use anyhow::Result;

use super::Session;
use super::output_base::Occupant;
use crate::digest::Digest;
use crate::store::{Candidate, Entry, EntryId, KeyLock, Patience};
use crate::tasks;

/// How long a fetch that another of ours needs waits for a key. That other one may hold a key
/// itself, which a second process with the opposite order could be waiting for.
const NESTED_PATIENCE: Duration = Duration::from_secs(120);

pub(super) enum Lookup {
    Hit(Entry),
    /// With the key's lock, unless the cache is off or read-only.
    Miss(Option<KeyLock>),
}

impl Session {
    /// Looks without a lock, and on a miss locks the key and looks again.
    pub(super) fn look_up(&self, key: &Digest, job: &str) -> Result<Lookup> {
        if let Some(entry) = self.find(key) {
            return Ok(Lookup::Hit(entry));
        }
        let lock = self.in_view(job, || self.lock_key(key))?;
        Ok(self.find(key).map_or(Lookup::Miss(lock), Lookup::Hit))
    }

    /// The candidates whose inputs hold here, newest first. Each is checked only when it is reached.
    pub(crate) fn hits(&self, key: &Digest) -> impl Iterator<Item = Candidate> {
        let candidates = self.store.iter().flat_map(|store| store.candidates(key));
        candidates.filter(|candidate| self.holds(candidate))
    }

    /// The entry that the output base links to already, if it is still a hit.
    pub(super) fn linked_entry(&self, key: &Digest, occupant: &Occupant) -> Option<Entry> {
        let Occupant::Link(target) = occupant else { return None };
        self.store.as_ref()?.candidate_at(key, target).filter(|candidate| self.holds(candidate))?.lease()
    }

    fn holds(&self, candidate: &Candidate) -> bool {
        self.resolver().holds(&candidate.provenance().inputs)
    }

    fn find(&self, key: &Digest) -> Option<Entry> {
        self.hits(key).find_map(Candidate::lease)
    }

    /// The entries that would be hits here, which a forced fetch replaces.
    pub(super) fn would_hit(&self, key: &Digest) -> Vec<EntryId> {
        self.hits(key).map(|hit| hit.id()).collect()
    }

    /// The lock only saves work, so a cache that cannot give one is no failure.
    pub(super) fn lock_key(&self, key: &Digest) -> Result<Option<KeyLock>> {
        let Some(store) = &self.store else { return Ok(None) };
        let patience =
            if tasks::is_nested() { Patience::AtMost(NESTED_PATIENCE) } else { Patience::Unlimited };
        let lock = store.lock_key(key, patience);
        self.services().interrupt.check()?;
        Ok(lock.ok().flatten())
    }
}
