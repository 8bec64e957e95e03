//! Reads a blob from a remote.

use bytes::Bytes;
use futures_util::StreamExt;

use super::Client;
use super::compression::{Chunks, Compression};
use crate::digest::{Digest, Sha256};
use crate::net::Watchdog;
use crate::remote::error::Error;

/// One response to a request for a blob.
pub(super) struct Opened {
    /// The size of the whole blob, if the response tells it.
    pub(super) size: Option<u64>,
    pub(super) chunks: Chunks,
}

/// Checks a blob against its digest, and resumes it if the connection breaks.
pub(crate) struct BlobReader {
    client: Client,
    digest: Digest,
    size: Option<u64>,
    /// This is `None` after the end.
    chunks: Option<Chunks>,
    /// The newest chunk. It is held back, so that nobody gets the whole of a wrong blob.
    held: Option<Bytes>,
    hasher: Sha256,
    received: u64,
    failures: u32,
    watchdog: Watchdog,
}

impl BlobReader {
    pub(super) fn new(client: Client, digest: Digest, size: Option<u64>, opened: Opened) -> Self {
        Self {
            client,
            digest,
            size: size.or(opened.size),
            chunks: Some(opened.chunks),
            held: None,
            hasher: Sha256::default(),
            received: 0,
            failures: 0,
            watchdog: Watchdog::default(),
        }
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.size
    }

    /// Returns the next chunk. The last one comes only after the digest has been verified.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        loop {
            match self.receive().await {
                Ok(Some(chunk)) if chunk.is_empty() => {}
                Ok(Some(chunk)) => {
                    self.hasher.update(&chunk);
                    self.received += chunk.len() as u64;
                    if self.size.is_some_and(|size| self.received > size) {
                        return Err(Error::mismatch(self.digest));
                    }
                    if let Some(earlier) = self.held.replace(chunk) {
                        return Ok(Some(earlier));
                    }
                }
                Ok(None) => {
                    self.chunks = None;
                    let is_whole = self.size.is_none_or(|size| size == self.received);
                    if !is_whole || self.hasher.clone().finish() != self.digest {
                        return Err(Error::mismatch(self.digest));
                    }
                    return Ok(self.held.take());
                }
                Err(error) => self.resume(error).await?,
            }
        }
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(chunks) = &mut self.chunks else { return Ok(None) };
        self.client.calls().watch(&mut self.watchdog, chunks.next()).await?.transpose()
    }

    async fn resume(&mut self, error: Error) -> Result<(), Error> {
        let error = match error {
            // A token may expire during a read. Opening the blob again renews it.
            Error::Unauthorized(reason) => Error::unavailable(reason),
            error => error,
        };
        self.client.calls().back_off(error, &mut self.failures).await?;
        self.chunks = None;
        if self.size != Some(self.received) {
            // Servers differ on what an offset into a compressed blob means.
            let opened =
                self.client.open_at(self.digest, self.size, self.received, Compression::None).await?;
            self.chunks = Some(opened.ok_or(Error::Vanished)?.chunks);
        }
        Ok(())
    }
}
