//! A blob that comes in one request, which cannot resume.

use bytes::Bytes;

use super::cache::{Cache, UploadStart};
use super::compression::{Compression, Decoder};
use super::error::Failure;
use crate::digest::Sha256;
use crate::remote::BlobId;
use crate::store::blobs::{Blob, Writer};

pub(super) struct Upload<'a> {
    cache: &'a Cache,
    blob: BlobId,
    decoder: Decoder,
    sink: Sink,
}

enum Sink {
    Store(Writer),
    /// The store has the blob already. The bytes are only hashed, so that the client learns whether they were right.
    Check {
        hasher: Sha256,
        size: u64,
        /// Holding it keeps the stored copy from eviction, however slow this client is.
        _stored: Option<Blob>,
    },
}

impl<'a> Upload<'a> {
    pub(super) async fn begin(
        cache: &'a Cache,
        blob: BlobId,
        compression: Compression,
    ) -> Result<Self, Failure> {
        let sink = match cache.begin(blob).await? {
            UploadStart::Writing(writer) => Sink::Store(writer),
            UploadStart::Present(stored) => {
                Sink::Check { hasher: Sha256::default(), size: 0, _stored: stored }
            }
        };
        Ok(Self { cache, blob, decoder: compression.decoder()?, sink })
    }

    pub(super) async fn receive(&mut self, mut bytes: Bytes) -> Result<(), Failure> {
        while let Some(piece) = self.decoder.next(&mut bytes)? {
            match &mut self.sink {
                Sink::Store(writer) => self.cache.append(writer, self.blob, &piece).await?,
                Sink::Check { size, .. } if piece.len() as u64 > self.blob.size - *size => {
                    return Err(Failure::Mismatch(self.blob));
                }
                Sink::Check { hasher, size, .. } => {
                    hasher.update(&piece);
                    *size += piece.len() as u64;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn finish(self) -> Result<(), Failure> {
        match self.sink {
            Sink::Store(writer) => self.cache.commit(writer, self.blob).await,
            Sink::Check { hasher, size, _stored } => {
                if (BlobId { digest: hasher.finish(), size }) != self.blob {
                    return Err(Failure::Mismatch(self.blob));
                }
                // Asking renews it, so that it is not the next to go.
                if self.cache.has(self.blob) { Ok(()) } else { Err(Failure::Disk) }
            }
        }
    }
}
