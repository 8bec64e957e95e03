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
    /// The cache in `directory`, which need not exist yet.
    pub fn at(directory: impl Into<PathBuf>) -> Self {
        Self { root: directory.into() }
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

    /// Hashes all that is stored, removes what is damaged, and returns the paths of that. It fails if something cannot be
    /// checked or removed, and the error then names all that is damaged.
    pub fn verify(&self) -> Result<Vec<PathBuf>, Error> {
        let verified = self.store().verify().map_err(Error::new)?;
        let (damaged, kept): (Vec<_>, Vec<_>) =
            verified.damage.into_iter().map(|one| (one.path, one.kept_because)).unzip();
        let Some(failure) = kept.into_iter().flatten().chain(verified.unchecked).next() else {
            return Ok(damaged);
        };
        let list = String::from_iter(damaged.iter().map(|path| format!("; {} is damaged", path.display())));
        Err(Error::new(anyhow::Error::new(failure).context(format!("cannot verify all of the cache{list}"))))
    }

    fn collect(&self, unused_since: Option<SystemTime>, max_size: Option<u64>) -> Result<u64, Error> {
        let store = self.store();
        let collection = Collection { unused_since, max_size, ..store.default_collection(Mode::Remove) };
        let collected = store.collect(&collection).map_err(Error::new)?;
        collected.failures.into_iter().next().map_or(Ok(collected.freed), |error| Err(Error::new(error)))
    }

    fn store(&self) -> Store {
        Store::open(self.root.clone(), Limits::default(), Reporter::silent(), Interrupt::default())
    }
}
