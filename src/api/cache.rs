//! Looking after a cache.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::Error;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::store::{Collection, Limits, Mode, Store};

/// A repository cache. Any number of threads and processes may use one at a time.
#[derive(Clone, Debug)]
pub struct Cache {
    root: PathBuf,
}

impl Cache {
    /// The cache in `folder`, which need not exist yet.
    pub fn at(folder: impl Into<PathBuf>) -> Self {
        Self { root: folder.into() }
    }

    /// The bytes that it takes on disk.
    pub fn size(&self) -> Result<u64, Error> {
        Ok(self.store().usage().map_err(Error::new)?.total())
    }

    /// Removes what has been unused for `age`, and returns the bytes freed. What is in use stays.
    pub fn remove_unused_for(&self, age: Duration) -> Result<u64, Error> {
        self.collect(SystemTime::now().checked_sub(age), None)
    }

    /// If it takes more than `max_size` bytes, removes the least recently used until it takes nine
    /// tenths of that. Returns the bytes freed. What is in use stays.
    pub fn shrink_to(&self, max_size: u64) -> Result<u64, Error> {
        self.collect(None, Some(max_size))
    }

    /// Hashes all that is stored, removes what is damaged, and returns the paths of that.
    pub fn verify(&self) -> Result<Vec<PathBuf>, Error> {
        let verified = self.store().verify().map_err(Error::new)?;
        let mut damaged = Vec::new();
        for damage in verified.damage {
            damaged.push(damage.kept_because.map_or(Ok(damage.path), Err).map_err(Error::new)?);
        }
        verified.unchecked.into_iter().next().map_or(Ok(damaged), |error| Err(Error::new(error)))
    }

    fn collect(&self, unused_since: Option<SystemTime>, max_size: Option<u64>) -> Result<u64, Error> {
        let store = self.store();
        let collection = Collection { unused_since, max_size, ..store.collection(Mode::Remove) };
        let collected = store.collect(&collection).map_err(Error::new)?;
        collected.failures.into_iter().next().map_or(Ok(collected.freed), |error| Err(Error::new(error)))
    }

    fn store(&self) -> Store {
        Store::open(self.root.clone(), Limits::default(), Reporter::silent(), Interrupt::default())
    }
}
