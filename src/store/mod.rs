//! The repository cache: downloads, finished trees, and what keeps them within an age and a size.
//!
//! `docs/formats.md` describes the files, the locks and their order, and why a power cut is survived.
//!
//! | Path | Modules |
//! |---|---|
//! | a hit | [`entry`], [`lease`], [`whole_mark`], [`check`], [`downloads`] |
//! | a miss | [`locks`], [`publish`], [`pool`] |
//! | maintenance | [`gc`], [`verify`] |
//! | other stores under the same [`gc::policy`] | [`disk_cache`], [`blobs`] |

pub(crate) mod blobs;
mod check;
pub(crate) mod disk_cache;
mod downloads;
mod entry;
mod files;
mod gc;
mod layout;
mod lease;
mod locks;
mod manifest_file;
mod needs;
mod pool;
mod publish;
mod record;
mod similar;
mod stamp;
mod verify;
mod whole_mark;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub(crate) use self::downloads::PendingDownload;
pub(crate) use self::entry::{Candidate, Entry};
pub(crate) use self::gc::{
    BazelEntryInfo, Collected, Collection, DiskUsage, DownloadInfo, EntryInfo, Keep, Mode, OutputBases,
    Removed, Sweep, Tally,
};
pub(crate) use self::layout::EntryId;
pub(crate) use self::locks::{KeyLock, LockTimeout};
pub(crate) use self::similar::SimilarTrees;
use crate::interrupt::Interrupt;
use crate::report::Reporter;

/// The limits on the cache's age and size, as the user gave them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Limits {
    /// How long an unused item stays. The default is [`DEFAULT_TTL`](Self::DEFAULT_TTL).
    pub(crate) ttl: Option<Duration>,
    pub(crate) max_size: Option<u64>,
    /// The limits also cover this repo contents cache of Bazel's, besides the one that lies among our entries.
    pub(crate) bazel_contents: Option<PathBuf>,
    /// The trees that these output bases link to are the last to be evicted for size.
    pub(crate) output_bases: OutputBases,
}

impl Limits {
    const DEFAULT_TTL: Duration = Duration::from_secs(30 * 24 * 60 * 60);

    /// Returns how long an unused item stays: what the user gave, or else 30 days.
    pub(crate) fn ttl_or_default(&self) -> Duration {
        self.ttl.unwrap_or(Self::DEFAULT_TTL)
    }
}

/// A repository cache. Any number of threads and processes may use one directory at a time.
#[derive(Clone)]
pub(crate) struct Store(Arc<Shared>);

struct Shared {
    layout: layout::Layout,
    limits: Limits,
    reporter: Reporter,
    interrupt: Interrupt,
    opened: SystemTime,
    /// Whether there were no entries at all when it was opened.
    began_empty: bool,
    leases: Arc<lease::Leases>,
    size_tracker: gc::SizeTracker,
}

impl Store {
    /// Opens the cache at `root`. It writes nothing: each directory is made when something is first put in it.
    pub(crate) fn open(root: PathBuf, limits: Limits, reporter: Reporter, interrupt: Interrupt) -> Self {
        let layout = layout::Layout::new(root);
        Self(Arc::new(Shared {
            leases: Arc::new(lease::Leases::new(layout.leases(), layout.contents())),
            began_empty: !layout.contents().exists(),
            layout,
            limits,
            reporter,
            interrupt,
            opened: SystemTime::now(),
            size_tracker: gc::SizeTracker::default(),
        }))
    }

    /// Returns the directory of the cache.
    pub(crate) fn root(&self) -> &Path {
        self.0.layout.root()
    }

    /// Returns whether the file modes let this user add entries. A write may still fail, as on a full disk.
    pub(crate) fn is_writable(&self) -> bool {
        let contents = self.0.layout.contents();
        let nearest = contents.ancestors().find(|directory| directory.exists());
        nearest.is_some_and(|directory| rustix::fs::access(directory, rustix::fs::Access::WRITE_OK).is_ok())
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.0.limits
    }
}
