//! What both protocols serve: the store, with the upstream behind it. This file has the writing of blobs.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::Semaphore;
use tokio::task::block_in_place;

use super::error::Failure;
use super::evicted::Evicted;
use super::log::Log;
use super::metrics::Metrics;
use super::settings::UpstreamWrites;
use super::upstream::Upstream;
use crate::digest::Digest;
use crate::remote::{BlobId, Error, Outgoing};
use crate::store::blobs::{BlobStore, Kind, WriteError, Writer};

/// How long a client that uploads may send nothing.
pub(super) const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);
/// Writes that wait for an eviction take a thread each, and must leave some for the eviction itself.
pub(super) const MAX_WAITING_FOR_ROOM: usize = 64;

pub(super) struct Cache {
    pub(super) store: BlobStore,
    pub(super) max_blob_size: u64,
    pub(super) upstream: Option<Upstream>,
    pub(super) evicted: Evicted,
    pub(super) room_seekers: Semaphore,
    pub(super) metrics: Arc<Metrics>,
    pub(super) log: Log,
}

/// A blob that a client is writing. It holds its room, and is invisible until it is committed.
pub(super) struct Upload {
    blob: BlobId,
    writer: Writer,
}

impl Upload {
    pub(super) fn written(&self) -> u64 {
        self.writer.written()
    }
}

impl Cache {
    /// Whether the store itself has a blob, which is then renewed.
    pub(super) fn has(&self, blob: BlobId) -> bool {
        blob.is_the_empty_blob() || self.store.size_of(Kind::Cas, &blob.digest) == Some(blob.size)
    }

    /// `None` if the blob is there already.
    pub(super) async fn begin(&self, blob: BlobId) -> Result<Option<Upload>, Failure> {
        if blob.size > self.max_blob_size {
            return Err(Failure::TooLarge { size: blob.size, limit: self.max_blob_size });
        }
        if blob.is_the_empty_blob() {
            return Ok(None);
        }
        if self.has(blob) && block_in_place(|| self.keep_if_intact(blob)) {
            self.write_through(blob).await;
            return Ok(None);
        }
        Ok(Some(Upload { blob, writer: self.writer(Kind::Cas, &blob.digest, blob.size).await? }))
    }

    pub(super) fn append(&self, upload: &mut Upload, bytes: &[u8]) -> Result<(), Failure> {
        if bytes.len() as u64 > upload.blob.size - upload.written() {
            return Err(Failure::Mismatch(upload.blob));
        }
        upload.writer.write_all(bytes).map_err(|error| self.disk_failure(&error))
    }

    pub(super) async fn commit(&self, Upload { blob, writer }: Upload) -> Result<(), Failure> {
        writer.commit().map_err(|error| self.write_failure(error, blob))?;
        self.metrics.blobs.writes.add(1);
        self.metrics.bytes_written.add(blob.size);
        self.write_through(blob).await;
        Ok(())
    }

    /// Charges the room for a file, evicting others if need be.
    pub(super) async fn writer(&self, kind: Kind, digest: &Digest, size: u64) -> Result<Writer, Failure> {
        if Evicted::is_current_task() {
            return Err(Failure::NoRoom);
        }
        let _turn = self.room_seekers.acquire().await;
        let writer = block_in_place(|| self.store.begin(kind, digest, size));
        self.evicted.settle().await;
        writer.map_err(|error| self.write_failure(error, BlobId { digest: *digest, size }))
    }

    /// A client that sends a blob again may have found the stored copy damaged.
    fn keep_if_intact(&self, blob: BlobId) -> bool {
        let Ok(Some(stored)) = self.store.get(Kind::Cas, &blob.digest) else { return false };
        let is_intact = Digest::of_reader(&stored.file).is_ok_and(|(digest, _)| digest == blob.digest);
        if !is_intact {
            self.log.warn(format_args!("the stored blob {} was damaged, and is replaced", blob.digest));
            self.store.discard(Kind::Cas, &blob.digest);
        }
        is_intact
    }

    /// The upstream, if writes go to it at once.
    pub(super) fn eager_upstream(&self) -> Option<&Upstream> {
        self.upstream.as_ref().filter(|upstream| upstream.writes == UpstreamWrites::AtOnce)
    }

    async fn write_through(&self, blob: BlobId) {
        if let Some(upstream) = self.eager_upstream() {
            upstream.write(self.pass_blobs(upstream, &[blob])).await;
        }
    }

    /// Uploads those of `blobs` that the upstream lacks. Gives those that neither cache has.
    pub(super) async fn pass_blobs(
        &self,
        upstream: &Upstream,
        blobs: &[BlobId],
    ) -> Result<Vec<BlobId>, Error> {
        /// Each is an open file.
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

    pub(super) fn write_failure(&self, error: WriteError, blob: BlobId) -> Failure {
        match error {
            WriteError::NoRoom { .. } => Failure::NoRoom,
            WriteError::WrongSize { .. } | WriteError::WrongDigest { .. } => Failure::Mismatch(blob),
            WriteError::Io(error) => self.disk_failure(&error),
        }
    }

    pub(super) fn disk_failure(&self, error: &io::Error) -> Failure {
        self.log.warn(format_args!("the store failed: {error}"));
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Failure::NoRoom,
            _ => Failure::Disk,
        }
    }

    /// With bazel-remote's names, so that what watches one server can watch the other.
    pub(super) fn status(&self) -> String {
        let usage = self.store.usage();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let status = serde_json::json!({
            "CurrSize": usage.size,
            "UncompressedSize": usage.size,
            "ReservedSize": usage.reserved,
            "MaxSize": usage.max_size.unwrap_or(0),
            "NumFiles": usage.files,
            "ServerTime": now.as_secs(),
            "Version": env!("CARGO_PKG_VERSION"),
        });
        format!("{status:#}\n")
    }
}
