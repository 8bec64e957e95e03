//! A blob on its way in, and the room that it holds meanwhile.

use std::io::{self, Write};

use super::{BlobStore, Kind};
use crate::digest::{Digest, Sha256};
use crate::store::disk_cache::BlobName;
use crate::store::files::Temporary;
use crate::store::stamp::Stamp;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error("there is no room for {size} bytes under the size limit of {limit}")]
    NoRoom { size: u64, limit: u64 },
    #[error("expected {expected} bytes, but got {actual}")]
    WrongSize { expected: u64, actual: u64 },
    #[error("expected the hash {expected}, but got {actual}")]
    WrongDigest { expected: Digest, actual: Digest },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Room that is promised to one write.
pub(super) struct Room {
    pub(super) store: BlobStore,
    pub(super) size: u64,
}

impl Drop for Room {
    fn drop(&mut self) {
        self.store.catalog().usage.reserved -= self.size;
    }
}

/// A blob on its way in. Dropping it abandons the write.
pub(crate) struct Writer {
    temporary: Temporary,
    room: Room,
    kind: Kind,
    digest: Digest,
    size: u64,
    written: u64,
    hasher: Sha256,
}

impl Writer {
    pub(super) fn new(room: Room, temporary: Temporary, kind: Kind, digest: Digest, size: u64) -> Self {
        Self { room, temporary, kind, digest, size, written: 0, hasher: Sha256::default() }
    }

    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// Checks the size, and for contents the hash. Contents that are there already stay; an action result is
    /// replaced.
    pub(crate) fn commit(mut self) -> Result<(), WriteError> {
        if self.written != self.size {
            return Err(WriteError::WrongSize { expected: self.size, actual: self.written });
        }
        let actual = self.hasher.finish();
        if self.kind == Kind::Cas && actual != self.digest {
            return Err(WriteError::WrongDigest { expected: self.digest, actual });
        }
        let store = self.room.store.clone();
        if self.kind == Kind::Cas && store.size_of(self.kind, &self.digest) == Some(self.size) {
            return Ok(());
        }
        let name = BlobName::sha256(self.kind, &self.digest);
        let mut catalog = store.catalog();
        self.temporary.move_to(&name.path(&store.0.root))?;
        let size = std::mem::take(&mut self.room.size);
        catalog.usage.reserved -= size;
        catalog.note(name, size, Stamp::now());
        Ok(())
    }
}

impl Write for Writer {
    /// Fails with [`io::ErrorKind::InvalidInput`] on more bytes than were announced.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let actual = self.written + bytes.len() as u64;
        if actual > self.size {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                WriteError::WrongSize { expected: self.size, actual },
            ));
        }
        let count = self.temporary.file().write(bytes)?;
        if self.kind == Kind::Cas {
            self.hasher.update(&bytes[..count]);
        }
        self.written += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
