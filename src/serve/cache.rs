//! What both protocols serve: the store, with the upstream behind it. This file has the writing of blobs.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures_util::future::{BoxFuture, Shared};
use tokio::sync::Semaphore;
use tokio::task::block_in_place;

use super::error::Failure;
use super::evicted::Evicted;
use super::log::Log;
use super::metrics::Metrics;
use super::resumable::Resumable;
use super::settings::UpstreamWrites;
use super::upstream::Upstream;
use crate::digest::Digest;
use crate::remote::{BlobId, Error, Outgoing};
use crate::store::blobs::{Blob, BlobStore, Kind, WriteError, Writer};

/// How long a client that uploads may send nothing.
pub(super) const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);
/// Writes that wait for an eviction take a thread each, and must leave some for the eviction itself.
pub(super) const MAX_WAITING_FOR_ROOM: usize = 64;

/// A running check of a stored blob's hash. It gives true if the blob is whole.
pub(super) type Check = Shared<BoxFuture<'static, bool>>;

pub(super) struct Cache {
    pub(super) store: BlobStore,
    pub(super) max_blob_size: u64,
    pub(super) upstream: Option<Upstream>,
    pub(super) evicted: Evicted,
    pub(super) checks: Mutex<HashMap<Digest, Check>>,
    pub(super) resumable: Resumable,
    pub(super) eviction_waiters: Semaphore,
    pub(super) metrics: Arc<Metrics>,
    pub(super) log: Log,
}

/// How an upload begins.
pub(super) enum UploadStart {
    Writing(Writer),
    /// The blob is there already, and is not evicted while this lives. The empty blob has no file.
    Present(Option<Blob>),
}

impl Cache {
    /// Returns whether the store itself has a blob, and renews the blob if so.
    pub(super) fn has(&self, blob: BlobId) -> bool {
        blob.is_the_empty_blob() || self.store.size_of(Kind::Cas, &blob.digest) == Some(blob.size)
    }

    /// Starts the upload of a blob, unless the store has an undamaged copy.
    pub(super) async fn begin(&self, blob: BlobId) -> Result<UploadStart, Failure> {
        self.check_size(blob.size)?;
        if blob.is_the_empty_blob() {
            return Ok(UploadStart::Present(None));
        }
        // A client that sends a blob again may have found the stored copy damaged.
        if let Ok(Some(stored)) = self.store.get(Kind::Cas, &blob.digest)
            && stored.size == blob.size
            && block_in_place(|| self.verify_or_remove(&blob.digest, &stored))
        {
            self.write_through(blob).await;
            return Ok(UploadStart::Present(Some(stored)));
        }
        self.writer().map(UploadStart::Writing)
    }

    /// Refuses a blob that could never be stored, before anything is evicted for it.
    pub(super) fn check_size(&self, size: u64) -> Result<(), Failure> {
        if size > self.max_blob_size {
            return Err(Failure::TooLarge { size, limit: self.max_blob_size });
        }
        if self.store.could_hold(size) { Ok(()) } else { Err(Failure::NoRoom) }
    }

    pub(super) fn writer(&self) -> Result<Writer, Failure> {
        self.store.writer().map_err(|error| self.disk_failure(&error))
    }

    /// Adds the next bytes of `blob`.
    pub(super) async fn append(
        &self,
        writer: &mut Writer,
        blob: BlobId,
        bytes: &[u8],
    ) -> Result<(), Failure> {
        if bytes.len() as u64 > blob.size - writer.written() {
            return Err(Failure::Mismatch(blob));
        }
        self.write(writer, bytes).await
    }

    /// Writes `bytes`, and evicts to make room if need be. Room is charged as bytes arrive, so a size that was only
    /// announced evicts nothing and starves nobody.
    pub(super) async fn write(&self, writer: &mut Writer, bytes: &[u8]) -> Result<(), Failure> {
        if !writer.try_reserve(bytes.len()) {
            if Evicted::is_current_task() {
                return Err(Failure::NoRoom);
            }
            let _permit = self.eviction_waiters.acquire().await;
            let room = block_in_place(|| {
                writer.make_room(bytes.len()).or_else(|_| {
                    self.resumable.drop_parked(Duration::ZERO);
                    writer.make_room(bytes.len())
                })
            });
            self.evicted.flush().await;
            room.map_err(|error| self.write_failure(error))?;
        }
        writer.write_all(bytes).map_err(|error| self.disk_failure(&error))
    }

    /// Makes what a client has written visible, if it is `blob`.
    pub(super) async fn commit(&self, writer: Writer, blob: BlobId) -> Result<(), Failure> {
        self.commit_locally(writer, blob)?;
        self.metrics.blobs.writes.add(1);
        self.metrics.bytes_written.add(blob.size);
        self.write_through(blob).await;
        Ok(())
    }

    /// Like [`Self::commit`], but the blob does not go to the upstream, nor count as a client's write.
    pub(super) fn commit_locally(&self, writer: Writer, blob: BlobId) -> Result<(), Failure> {
        if (writer.digest(), writer.written()) != (blob.digest, blob.size) {
            return Err(Failure::Mismatch(blob));
        }
        writer.commit_contents().map_err(|error| self.disk_failure(&error))
    }

    async fn write_through(&self, blob: BlobId) {
        if let Some(upstream) = &self.upstream
            && upstream.writes == UpstreamWrites::AtOnce
        {
            upstream.write(self.upload_blobs(upstream, &[blob])).await;
        }
    }

    /// Uploads those of `blobs` that the upstream lacks. Returns those that neither cache has.
    pub(super) async fn upload_blobs(
        &self,
        upstream: &Upstream,
        blobs: &[BlobId],
    ) -> Result<Vec<BlobId>, Error> {
        /// Each blob in a batch is an open file.
        const BLOBS_AT_A_TIME: usize = 64;
        let mut lost = Vec::new();
        for blobs in upstream.client.missing(blobs).await?.chunks(BLOBS_AT_A_TIME) {
            let mut outgoing = Vec::new();
            for &blob in blobs {
                match self.store.get(Kind::Cas, &blob.digest)?.filter(|stored| stored.size == blob.size) {
                    Some(stored) => outgoing.push(Outgoing::from_file(blob, stored.file)),
                    None => lost.push(blob),
                }
            }
            upstream.client.put(outgoing).await?;
        }
        Ok(lost)
    }

    fn write_failure(&self, error: WriteError) -> Failure {
        match error {
            WriteError::NoRoom => Failure::NoRoom,
            WriteError::Io(error) => self.disk_failure(&error),
        }
    }

    pub(super) fn disk_failure(&self, error: &io::Error) -> Failure {
        self.log.warn(format_args!("the store failed: {error}"));
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Failure::NoRoom
            }
            _ => Failure::Disk,
        }
    }

    /// Returns the `/status` page. It has bazel-remote's field names, so that the same monitoring serves both.
    pub(super) fn status(&self) -> String {
        let usage = self.store.usage();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let status = serde_json::json!({
            "CurrSize": usage.size,
            "UncompressedSize": usage.size,
            "ReservedSize": usage.reserved,
            "MaxSize": usage.max_size,
            "NumFiles": usage.files,
            "ServerTime": now.as_secs(),
            "Version": env!("CARGO_PKG_VERSION"),
        });
        format!("{status:#}\n")
    }
}
