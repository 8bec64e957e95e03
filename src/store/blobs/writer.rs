//! Writes a new blob, and reserves space for it as it grows.

use std::io::{self, Write};

use super::{BlobStore, Kind};
use crate::digest::{Digest, Sha256};
use crate::interrupt::Interrupt;
use crate::store::disk_cache::BlobName;
use crate::store::files::{self, BLOCK, Temporary};
use crate::store::stamp::Stamp;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error("there is no room under the size limit")]
    NoRoom,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A blob that is being written. It gets its name when it is committed, and dropping it abandons the write.
pub(crate) struct Writer {
    store: BlobStore,
    temporary: Temporary,
    /// The bytes that the store has reserved for this write.
    reserved: u64,
    written: u64,
    hasher: Sha256,
}

impl Writer {
    /// Starts an empty blob in `temporary`, and reserves its first block if that is free.
    pub(super) fn new(store: BlobStore, temporary: Temporary) -> Self {
        let mut writer = Self { store, temporary, reserved: 0, written: 0, hasher: Sha256::default() };
        writer.try_reserve(0);
        writer
    }

    /// Returns how many bytes have been written so far.
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// Returns the SHA-256 of what has been written so far.
    pub(crate) fn digest(&self) -> Digest {
        self.hasher.clone().finish()
    }

    /// Reserves space for `count` more bytes if that needs no eviction, and returns whether it did.
    pub(crate) fn try_reserve(&mut self, count: usize) -> bool {
        let missing = self.bytes_to_reserve(count);
        let is_free = missing == 0 || self.store.catalog().reserve(missing);
        if is_free {
            self.reserved += missing;
        }
        is_free
    }

    /// Reserves space for `count` more bytes, and evicts other blobs if need be.
    pub(crate) fn make_room(&mut self, count: usize) -> Result<(), WriteError> {
        while !self.try_reserve(count) {
            let missing = self.bytes_to_reserve(count);
            // No eviction helps if writes alone fill the store.
            let can_fit = self.store.could_hold(self.store.usage().reserved.saturating_add(missing));
            if !(can_fit && self.store.evict(missing, &Interrupt::default())?) {
                return if self.try_reserve(count) { Ok(()) } else { Err(WriteError::NoRoom) };
            }
        }
        Ok(())
    }

    /// Returns how much more must be reserved before `count` more bytes can be written.
    fn bytes_to_reserve(&self, count: usize) -> u64 {
        files::round_up_to_blocks(self.written + count as u64).max(BLOCK).saturating_sub(self.reserved)
    }

    /// Stores the bytes in the CAS under their own hash. They replace an earlier copy, which may be damaged.
    pub(crate) fn commit_contents(self) -> io::Result<()> {
        let name = BlobName::sha256(Kind::Cas, &self.digest());
        self.commit(name)
    }

    /// Stores the bytes in the action cache as the result of `action`, in place of any earlier one.
    pub(crate) fn commit_result(self, action: &Digest) -> io::Result<()> {
        self.commit(BlobName::sha256(Kind::Ac, action))
    }

    /// Renames the file into place as `name`, and turns its reservation into a blob of the catalog.
    fn commit(mut self, name: BlobName) -> io::Result<()> {
        let mut catalog = self.store.catalog();
        self.temporary.move_to(&name.path(&self.store.0.root))?;
        catalog.usage.reserved -= std::mem::take(&mut self.reserved);
        catalog.record_use(name, files::round_up_to_blocks(self.written), Stamp::now());
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.store.catalog().usage.reserved -= self.reserved;
    }
}

impl Write for Writer {
    /// Writes and hashes `bytes`. It never evicts, so it fails unless the space is free or was reserved before.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.try_reserve(bytes.len()) {
            return Err(io::Error::new(io::ErrorKind::StorageFull, WriteError::NoRoom));
        }
        let count = self.temporary.file().write(bytes)?;
        self.hasher.update(&bytes[..count]);
        self.written += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
