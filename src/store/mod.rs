//! The repository cache: downloads, finished trees, and what keeps them within an age and a size.

mod downloads;
mod files;
mod layout;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

#[allow(unused_imports)]
pub(crate) use downloads::PendingDownload;
use layout::Layout;

use crate::interrupt::Interrupt;
use crate::report::Reporter;

/// The limits that the user gave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Limits {
    /// Without one, what was unused for 30 days goes.
    pub(crate) ttl: Option<Duration>,
    pub(crate) max_size: Option<u64>,
}

/// A repository cache. Any number of threads and processes may use one folder at a time.
#[derive(Clone)]
pub(crate) struct Store(Arc<Shared>);

struct Shared {
    layout: Layout,
    limits: Limits,
    reporter: Reporter,
    interrupt: Interrupt,
}

impl Store {
    /// Touches nothing: folders are made when something is first put in them.
    pub(crate) fn open(root: PathBuf, limits: Limits, reporter: Reporter, interrupt: Interrupt) -> Self {
        Self(Arc::new(Shared { layout: Layout::new(root), limits, reporter, interrupt }))
    }

    pub(crate) fn root(&self) -> &Path {
        self.0.layout.root()
    }
}
