//! Blobs, as the Remote Execution API names them.

use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// Blobs travel in pieces of this size.
pub(super) const PIECE_SIZE: u64 = 128 * 1024;

/// The SHA-256 and the size of a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct BlobId {
    pub(crate) digest: Digest,
    pub(crate) size: u64,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("a digest must be a SHA-256 in 64 lowercase hex digits, with a size that is not negative")]
pub(crate) struct MalformedDigest;

/// Parses a SHA-256 in hex. Unlike `Digest::from_str` it takes lowercase only, as both protocols require.
pub(crate) fn parse_hash(hash: &str) -> Result<Digest, MalformedDigest> {
    if hash.bytes().any(|byte| byte.is_ascii_uppercase()) {
        return Err(MalformedDigest);
    }
    hash.parse().map_err(|_| MalformedDigest)
}

impl BlobId {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { digest: Digest::of(bytes), size: bytes.len() as u64 }
    }

    pub(crate) fn from_api(digest: Option<&api::Digest>) -> Result<Self, MalformedDigest> {
        let api::Digest { hash, size_bytes } = digest.ok_or(MalformedDigest)?;
        Ok(Self { digest: parse_hash(hash)?, size: (*size_bytes).try_into().map_err(|_| MalformedDigest)? })
    }

    pub(crate) fn to_api(self) -> api::Digest {
        api::Digest { hash: self.digest.to_string(), size_bytes: signed(self.size) }
    }

    /// Every server must behave as though it had the empty blob.
    pub(crate) fn is_the_empty_blob(self) -> bool {
        self.size == 0 && self.digest == Digest::of([])
    }
}

/// A blob displays as in a ByteStream resource name.
impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.digest, self.size)
    }
}

/// Converts a size or an offset to the type that protocol buffers carry.
pub(crate) fn signed(size: u64) -> i64 {
    size.try_into().unwrap_or(i64::MAX)
}

/// A blob to upload. It can be read any number of times, so that a request can be repeated.
#[derive(Clone)]
pub(crate) struct Outgoing {
    pub(crate) id: BlobId,
    content: Content,
}

#[derive(Clone)]
enum Content {
    Memory(Bytes),
    File(Arc<File>),
}

impl Outgoing {
    pub(crate) fn from_bytes(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { id: BlobId::of(&bytes), content: Content::Memory(bytes) }
    }

    pub(crate) fn from_file(id: BlobId, file: File) -> Self {
        Self { id, content: Content::File(Arc::new(file)) }
    }

    /// Returns the blob from `offset` on, in pieces of [`PIECE_SIZE`].
    pub(super) fn pieces(&self, offset: u64) -> impl Iterator<Item = io::Result<Bytes>> + Send + use<> {
        let blob = self.clone();
        (offset..self.id.size).step_by(PIECE_SIZE as usize).map(move |offset| blob.piece(offset, PIECE_SIZE))
    }

    /// Returns at most `limit` bytes from `offset` on.
    pub(super) fn piece(&self, offset: u64, limit: u64) -> io::Result<Bytes> {
        let offset = offset.min(self.id.size);
        let length = limit.min(self.id.size - offset) as usize;
        match &self.content {
            Content::Memory(bytes) => Ok(bytes.slice(offset as usize..).slice(..length)),
            Content::File(file) => {
                let mut piece = vec![0; length];
                file.read_exact_at(&mut piece, offset)?;
                Ok(piece.into())
            }
        }
    }
}
