//! The file of one attempt: written once, and hashed as it arrives.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Attempt;
use super::transfer::{Extent, Transfer};
use crate::best_effort::best_effort;
use crate::digest::{Algorithm, Checksum, ChecksumHasher};
use crate::store::{PendingDownload, Store};

static ATTEMPTS: AtomicU64 = AtomicU64::new(0);

pub(super) struct Spool<'a> {
    transfer: &'a Transfer,
    extent: Extent,
    hasher: ChecksumHasher,
    pending: Option<PendingDownload>,
    /// The size that the file will have, if that is known.
    total: Option<u64>,
}

/// What a spool holds in the end.
pub(super) struct Spooled {
    pub(super) extent: Extent,
    pub(super) checksum: Checksum,
    /// This is `None` if the file lies outside the cache.
    pub(super) pending: Option<PendingDownload>,
}

impl<'a> Spool<'a> {
    /// Writes to the cache if it can, and else to a file without a name in `scratch`.
    pub(super) fn new(
        transfer: &'a Transfer,
        algorithm: Algorithm,
        store: Option<&Store>,
        scratch: &Path,
    ) -> io::Result<Self> {
        let pending = store.and_then(|store| best_effort("download into the cache", store.new_download()));
        let file: File = match &pending {
            Some(pending) => pending.file().try_clone()?,
            None => fs_err::create_dir_all(scratch).and_then(|()| tempfile::tempfile_in(scratch))?,
        };
        let attempt = Attempt(ATTEMPTS.fetch_add(1, Ordering::Relaxed));
        let extent = Extent { attempt, file: Arc::new(file), size: 0 };
        Ok(Self { transfer, extent, hasher: ChecksumHasher::new(algorithm), pending, total: None })
    }

    /// Notes the size of the whole file, and makes room for it under the cache's size limit.
    pub(super) fn reserve(&mut self, total: Option<u64>) {
        self.total = total;
        if let (Some(pending), Some(total)) = (&mut self.pending, total) {
            pending.reserve(total);
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.extent.size
    }

    pub(super) fn finish(self) -> Spooled {
        Spooled { extent: self.extent, checksum: self.hasher.finish(), pending: self.pending }
    }
}

impl Write for Spool<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.transfer.stop.check()?;
        self.extent.file.write_all(bytes)?;
        self.extent.size += bytes.len() as u64;
        // The transfer finishes right after the last piece and wakes the readers then, so they need no wakeup here.
        if Some(self.extent.size) != self.total {
            self.transfer.grow(self.extent.clone());
        }
        self.hasher.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
