//! Leases, which keep an entry from being evicted while a process uses it.
//!
//! A lease is a shared lock on the entry's record, and so takes a file descriptor. A process that runs
//! short of those lists its further entries in one file instead, which it holds until it ends. Where it cannot write
//! that, it locks the directory of all entries.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use rustix::process::{Resource, getrlimit};

use super::files::{self, Temporary};
use super::layout::EntryId;
use crate::best_effort::best_effort;
use crate::tasks::lock;

/// How many file descriptors are left for everything else. Under a low limit, it is three quarters.
const SPARE_DESCRIPTORS: u64 = 2048;

/// The leases of one process.
pub(super) struct Leases {
    directory: PathBuf,
    contents: PathBuf,
    /// A shared lock on `contents`, which is the last resort.
    lock_on_all: OnceLock<Option<File>>,
    /// How many leases hold a file descriptor.
    locks: AtomicU64,
    max_locks: OnceLock<u64>,
    list: Mutex<Option<Temporary>>,
}

/// Keeps one entry from being evicted.
pub(super) struct Lease {
    leases: Arc<Leases>,
    lock: Option<File>,
}

impl Leases {
    /// Starts with no leases. `directory` is where processes list theirs, and `contents` holds all entries.
    pub(super) fn new(directory: PathBuf, contents: PathBuf) -> Self {
        Self {
            directory,
            contents,
            lock_on_all: OnceLock::new(),
            locks: AtomicU64::new(0),
            max_locks: OnceLock::new(),
            list: Mutex::new(None),
        }
    }

    /// Leases an entry by keeping its `record` open, which the caller has locked shared. If file descriptors run short,
    /// it closes the record and lists the entry instead, until the process ends.
    pub(super) fn hold(self: &Arc<Self>, id: EntryId, record: File) -> Lease {
        let max_locks = *self.max_locks.get_or_init(|| {
            let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
            (limit / 4).max(limit.saturating_sub(SPARE_DESCRIPTORS))
        });
        if self.locks.fetch_add(1, Ordering::Relaxed) < max_locks {
            return Lease { leases: Arc::clone(self), lock: Some(record) };
        }
        self.locks.fetch_sub(1, Ordering::Relaxed);
        // The lock on the record is released only after this, so a collector that gets that lock finds the list.
        if best_effort("list a leased entry", self.add_to_list(id)).is_none() {
            self.lock_on_all.get_or_init(|| best_effort("lease all entries", self.lock_all()));
        }
        Lease { leases: Arc::clone(self), lock: None }
    }

    /// Leases every entry at once, with a shared lock on the directory that holds them all.
    fn lock_all(&self) -> io::Result<File> {
        let contents = File::open(&self.contents)?;
        // This may block, but a collector holds the lock only for an instant.
        contents.lock_shared()?;
        Ok(contents)
    }

    /// Appends `id` to this process's file of leased entries, which it creates on the first call.
    fn add_to_list(&self, id: EntryId) -> io::Result<()> {
        let mut list = lock(&self.list);
        let list = match &mut *list {
            Some(list) => list,
            None => {
                // Reading the lists removes those of processes that have ended.
                files::read_live_files(&self.directory).for_each(drop);
                list.insert(Temporary::new_in(&self.directory)?)
            }
        };
        list.file().write_all(format!("{id}\n").as_bytes())
    }

    /// Returns whether a living process has the entry in its file of leases, or has leased all entries at once. It
    /// removes the files of processes that have ended.
    pub(super) fn is_listed(&self, id: EntryId) -> bool {
        let id = id.to_string();
        files::read_live_files(&self.directory).any(|list| list.contains(&id))
            || File::open(&self.contents).is_ok_and(|all| !files::try_lock_exclusive(&all))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.lock.is_some() {
            self.leases.locks.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
