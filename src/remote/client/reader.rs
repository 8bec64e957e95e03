//! A blob on its way in.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::{Instant, timeout};

use super::Client;
use crate::digest::{Digest, Sha256};
use crate::remote::error::Error;

/// A transfer that brings less than this within the timeout has stalled, however steadily it drips.
const MIN_BYTES_PER_TIMEOUT: u64 = 64 * 1024;

/// One response to a request for a blob.
pub(super) struct Opened {
    /// The size of the whole blob, if the response tells it.
    pub(super) size: Option<u64>,
    pub(super) chunks: BoxStream<'static, Result<Bytes, Error>>,
}

/// Checks a blob against its digest, and picks up where it was if the connection breaks.
pub(crate) struct BlobReader {
    client: Client,
    digest: Digest,
    size: Option<u64>,
    /// `None` after the end.
    chunks: Option<BoxStream<'static, Result<Bytes, Error>>>,
    /// The newest chunk. It is held back, so that nobody gets the whole of a wrong blob.
    held: Option<Bytes>,
    hasher: Sha256,
    received: u64,
    failures: u32,
    /// Time spent waiting since `received` was `paced_from`.
    waited: Duration,
    paced_from: u64,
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
            waited: Duration::ZERO,
            paced_from: 0,
        }
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.size
    }

    /// The last chunk comes only once the digest holds.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        loop {
            match self.receive().await {
                Ok(Some(chunk)) if chunk.is_empty() => {}
                Ok(Some(chunk)) => {
                    self.hasher.update(&chunk);
                    self.received += chunk.len() as u64;
                    if self.size.is_some_and(|size| self.received > size) {
                        return Err(self.mismatch());
                    }
                    if let Some(earlier) = self.held.replace(chunk) {
                        return Ok(Some(earlier));
                    }
                }
                Ok(None) => {
                    self.chunks = None;
                    let is_whole = self.size.is_none_or(|size| size == self.received);
                    if !is_whole || self.hasher.clone().finish() != self.digest {
                        return Err(self.mismatch());
                    }
                    return Ok(self.held.take());
                }
                Err(error) => self.resume(error).await?,
            }
        }
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(chunks) = &mut self.chunks else { return Ok(None) };
        if self.received - self.paced_from >= MIN_BYTES_PER_TIMEOUT {
            (self.waited, self.paced_from) = (Duration::ZERO, self.received);
        }
        let patience = self.client.calls().connection.timeout;
        let left = patience.checked_sub(self.waited).ok_or(Error::Stalled(patience))?;
        let start = Instant::now();
        let chunk = timeout(left, chunks.next()).await.map_err(|_| Error::Stalled(patience))?;
        self.waited += start.elapsed();
        chunk.transpose()
    }

    async fn resume(&mut self, error: Error) -> Result<(), Error> {
        self.client.calls().back_off(error, &mut self.failures).await?;
        self.chunks = None;
        if self.size != Some(self.received) {
            let opened = self.client.open_at(self.digest, self.size, self.received).await?;
            self.chunks = Some(opened.ok_or(Error::Vanished)?.chunks);
        }
        Ok(())
    }

    fn mismatch(&self) -> Error {
        Error::Wrong(format!("blob {} does not match its digest", self.digest))
    }
}
