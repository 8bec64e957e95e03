//! The daily sweep, which a fetch leaves to a process in the background.

use std::fs::{self, File, Metadata};
use std::io;
use std::time::{Duration, SystemTime};

use super::collection::{Collected, Collection, Keep};
use super::inventory::Sizes;
use super::policy::Mode;
use crate::store::stamp::Stamp;
use crate::store::{Store, files};

const INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

/// However short the time to live, a sweep spares what its own fetch used, although file times lag behind the clock.
const MIN_TTL: Duration = Duration::from_secs(1);

/// What a sweep removes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sweep {
    pub(crate) unused_since: SystemTime,
    /// Downloads may be Bazel's, so they are swept only for a user who gave a limit.
    pub(crate) covers_downloads: bool,
}

impl Store {
    /// Claims the daily sweep for this process, and returns what it is to remove. Returns `None` if one was claimed
    /// within a day, there is nothing to sweep, or the cache is read-only or on a network file system. Even if no sweep
    /// is needed, the claim counts for a day.
    pub(crate) fn claim_sweep(&self) -> Option<Sweep> {
        let path = self.0.layout.sweep_stamp();
        let is_recent = |stamp: Metadata| Stamp::last_use(&stamp).age() < INTERVAL;
        match fs::metadata(&path).map(is_recent) {
            Ok(true) => return None,
            Ok(false) => {
                let stamp = File::options().write(true).open(&path).ok()?;
                if !files::try_lock_exclusive(&stamp) || stamp.metadata().is_ok_and(is_recent) {
                    return None;
                }
                files::touch(&stamp);
            }
            Err(_) => {
                // This does not make the cache's own directory: without that there is nothing to sweep.
                let _ = fs::create_dir(self.0.layout.control());
                File::create_new(&path).ok()?;
            }
        }
        let covers_downloads = self.0.limits.ttl.is_some() || self.0.limits.max_size.is_some();
        let unused_since = self.0.opened.checked_sub(self.0.limits.ttl_or_default().max(MIN_TTL))?;
        let has_work = covers_downloads || !self.0.began_empty;
        (has_work && self.may_evict_automatically()).then_some(Sweep { unused_since, covers_downloads })
    }

    /// Runs the daily sweep, which evicts by age alone. Evicting for size here could take what the fetch has just
    /// handed to its caller.
    pub(crate) fn sweep(&self, sweep: Sweep) -> io::Result<Collected> {
        let collection = Collection {
            unused_since: Some(sweep.unused_since),
            max_size: None,
            downloads: if sweep.covers_downloads { Keep::WithinLimits } else { Keep::Everything },
            ..self.default_collection(Mode::Remove)
        };
        self.collect_with_sizes(Sizes::Recorded, &collection)
    }
}
