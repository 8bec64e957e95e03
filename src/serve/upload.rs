//! A blob that comes in one request, which cannot resume.

use bytes::Bytes;

use super::cache::Cache;
use super::compression::{Compression, Decoder};
use super::error::Failure;
use crate::digest::Sha256;
use crate::remote::BlobId;
use crate::store::blobs::Writer;

pub(super) struct Upload<'a> {
    cache: &'a Cache,
    blob: BlobId,
    decoder: Decoder,
    sink: Sink,
}

enum Sink {
    Store(Writer),
    /// The first writer has won. This one still learns whether its bytes were right.
    Check {
        hasher: Sha256,
        size: u64,
    },
}

impl<'a> Upload<'a> {
    pub(super) async fn begin(
        cache: &'a Cache,
        blob: BlobId,
        compression: Compression,
    ) -> Result<Self, Failure> {
        let check = || Sink::Check { hasher: Sha256::default(), size: 0 };
        let sink = cache.begin(blob).await?.map_or_else(check, Sink::Store);
        Ok(Self { cache, blob, decoder: compression.decoder()?, sink })
    }

    pub(super) async fn receive(&mut self, mut bytes: Bytes) -> Result<(), Failure> {
        while let Some(piece) = self.decoder.next(&mut bytes)? {
            match &mut self.sink {
                Sink::Store(writer) => self.cache.append(writer, self.blob, &piece).await?,
                Sink::Check { size, .. } if piece.len() as u64 > self.blob.size - *size => {
                    return Err(Failure::Mismatch(self.blob));
                }
                Sink::Check { hasher, size } => {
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
            Sink::Check { hasher, size } => {
                let is_right = BlobId { digest: hasher.finish(), size } == self.blob;
                is_right.then_some(()).ok_or(Failure::Mismatch(self.blob))
            }
        }
    }
}
