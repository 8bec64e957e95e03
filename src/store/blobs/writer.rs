//! A blob on its way in, and the room that it holds meanwhile.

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

/// A blob on its way in, which is named when it is committed. Dropping it abandons the write.
pub(crate) struct Writer {
    store: BlobStore,
    temporary: Temporary,
    /// What the store counts as reserved for this write.
    room: u64,
    written: u64,
    hasher: Sha256,
}

impl Writer {
    pub(super) fn new(store: BlobStore, temporary: Temporary) -> Self {
        let mut writer = Self { store, temporary, room: 0, written: 0, hasher: Sha256::default() };
        writer.take_free_room(0);
        writer
    }

    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// Of what is written so far.
    pub(crate) fn digest(&self) -> Digest {
        self.hasher.clone().finish()
    }

    /// Charges the room for `count` more bytes, if that takes no eviction.
    pub(crate) fn take_free_room(&mut self, count: usize) -> bool {
        let lack = self.lack(count);
        let is_free = lack == 0 || self.store.catalog().reserve(lack);
        if is_free {
            self.room += lack;
        }
        is_free
    }

    /// Charges the room for `count` more bytes, and evicts if need be.
    pub(crate) fn make_room(&mut self, count: usize) -> Result<(), WriteError> {
        while !self.take_free_room(count) {
            let lack = self.lack(count);
            // No eviction helps if writes alone fill the store.
            let can_fit = self.store.could_hold(self.store.usage().reserved.saturating_add(lack));
            if !(can_fit && self.store.evict(lack, &Interrupt::default())?) {
                return if self.take_free_room(count) { Ok(()) } else { Err(WriteError::NoRoom) };
            }
        }
        Ok(())
    }

    fn lack(&self, count: usize) -> u64 {
        files::in_blocks(self.written + count as u64).max(BLOCK).saturating_sub(self.room)
    }

    /// Stores the bytes under their own digest. They replace an earlier copy, which may be damaged.
    pub(crate) fn commit_contents(self) -> io::Result<()> {
        let name = BlobName::sha256(Kind::Cas, &self.digest());
        self.commit(name)
    }

    /// Stores the bytes as the result of `action`, in place of any earlier one.
    pub(crate) fn commit_result(self, action: &Digest) -> io::Result<()> {
        self.commit(BlobName::sha256(Kind::Ac, action))
    }

    fn commit(mut self, name: BlobName) -> io::Result<()> {
        let mut catalog = self.store.catalog();
        self.temporary.move_to(&name.path(&self.store.0.root))?;
        catalog.usage.reserved -= std::mem::take(&mut self.room);
        catalog.note(name, files::in_blocks(self.written), Stamp::now());
        Ok(())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.store.catalog().usage.reserved -= self.room;
    }
}

impl Write for Writer {
    /// Fails unless the room for `bytes` is free, or has been made.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.take_free_room(bytes.len()) {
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
