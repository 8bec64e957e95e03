//! Reads blobs from the store, or through it from the upstream.

use std::collections::HashSet;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tokio::task::{block_in_place, spawn_blocking};

use super::cache::{Cache, Check};
use super::error::Failure;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::remote::{BlobId, BlobReader, Error, MAX_MESSAGE_SIZE};
use crate::store::blobs::{Blob, Kind, Writer};
use crate::tasks::lock;

const CHUNK_SIZE: u64 = 128 * 1024;
/// A blob up to this size is fetched and checked before the answer begins, so a bad one is a plain miss.
/// A larger one is passed on as it arrives, or the client would give up waiting.
const MAX_PREFETCHED: u64 = 1 << 20;
/// A stored blob up to this size is checked before the answer begins, and a larger one meanwhile.
const MAX_CHECKED_FIRST: u64 = 64 << 20;
/// Looking for more blobs than this is too long a job for a thread that other requests share.
const FEW_BLOBS: usize = 64;

pub(super) enum Source {
    Stored(Blob),
    /// The last chunk waits for the check, so that no reader gets the whole of a damaged blob.
    BeingChecked(Blob, Check),
    Memory(Bytes),
    Relayed(Box<Relay>),
}

/// A blob that comes from the upstream, and is kept if there is room.
pub(super) struct Relay {
    reader: BlobReader,
    copy: Option<(Writer, BlobId)>,
}

impl Source {
    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::Stored(blob) | Self::BeingChecked(blob, _) => Some(blob.size),
            Self::Memory(bytes) => Some(bytes.len() as u64),
            Self::Relayed(relay) => relay.reader.size(),
        }
    }
}

impl Relay {
    async fn next(&mut self, cache: &Cache) -> Result<Option<Bytes>, Error> {
        let Some(chunk) = self.reader.next().await? else { return Ok(None) };
        // The client is served whether or not the copy works out.
        if let Some((mut writer, blob)) = self.copy.take()
            && best_effort("copy the upstream's blob", cache.append(&mut writer, blob, &chunk).await)
                .is_some()
        {
            if writer.written() == blob.size {
                best_effort("keep the upstream's blob", cache.commit_locally(writer, blob));
            } else {
                self.copy = Some((writer, blob));
            }
        }
        Ok(Some(chunk))
    }
}

impl Cache {
    /// Finds a blob in the store, or else in the upstream.
    pub(super) async fn open(self: &Arc<Self>, digest: Digest, size: Option<u64>) -> Result<Source, Failure> {
        let counters = &self.metrics.blobs;
        let stored = self.store.get(Kind::Cas, &digest).map_err(|error| self.disk_failure(&error))?;
        if let Some(blob) = stored.filter(|blob| size.is_none_or(|size| size == blob.size))
            && let Some(source) = self.verified_source(digest, blob)
        {
            counters.hits.add(1);
            return Ok(source);
        }
        if (BlobId { digest, size: size.unwrap_or(0) }).is_the_empty_blob() {
            counters.hits.add(1);
            return Ok(Source::Memory(Bytes::new()));
        }
        let source = self.open_upstream(digest, size).await;
        let counter = if source.is_some() { &counters.upstream_hits } else { &counters.misses };
        counter.add(1);
        source.ok_or(Failure::NotFound)
    }

    /// Verifies a stored blob, or starts to if it is large. Returns `None` if it was damaged. It is then removed, since
    /// clients upload only what is missing.
    fn verified_source(self: &Arc<Self>, digest: Digest, blob: Blob) -> Option<Source> {
        let is_whole = match blob.size {
            _ if blob.is_verified => true,
            size if size <= CHUNK_SIZE => self.verify_or_remove(&digest, &blob),
            size if size <= MAX_CHECKED_FIRST => block_in_place(|| self.verify_or_remove(&digest, &blob)),
            _ => return Some(Source::BeingChecked(blob, self.check_in_background(digest))),
        };
        is_whole.then_some(Source::Stored(blob))
    }

    /// Starts to verify a blob on another thread, or joins the check that is running.
    fn check_in_background(self: &Arc<Self>, digest: Digest) -> Check {
        let start = || {
            let cache = Arc::clone(self);
            let check = spawn_blocking(move || {
                let blob = cache.store.get(Kind::Cas, &digest);
                let is_whole = matches!(blob, Ok(Some(blob)) if cache.verify_or_remove(&digest, &blob));
                lock(&cache.checks).remove(&digest);
                is_whole
            });
            check.map(Result::unwrap_or_default).boxed().shared()
        };
        lock(&self.checks).entry(digest).or_insert_with(start).clone()
    }

    /// Hashes a stored blob, and removes it if it is damaged. Returns whether it was whole.
    pub(super) fn verify_or_remove(&self, digest: &Digest, blob: &Blob) -> bool {
        let is_whole = self.store.verify(digest, blob);
        if !is_whole {
            self.log.warn(format_args!("the stored blob {digest} was damaged, and is removed"));
        }
        is_whole
    }

    async fn open_upstream(&self, digest: Digest, size: Option<u64>) -> Option<Source> {
        let upstream = self.upstream.as_ref()?;
        let size = size.or_else(|| upstream.noted_size(&digest));
        let open = async {
            let Some(reader) = upstream.client.open(digest, size).await? else { return Ok(None) };
            let size = reader.size().filter(|&size| self.check_size(size).is_ok());
            let copy = size.and_then(|size| Some((self.writer().ok()?, BlobId { digest, size })));
            let mut relay = Relay { reader, copy };
            if relay.reader.size().is_none_or(|size| size > MAX_PREFETCHED) {
                return Ok(Some(Source::Relayed(Box::new(relay))));
            }
            let mut bytes = Vec::new();
            while let Some(chunk) = relay.next(self).await? {
                bytes.extend_from_slice(&chunk);
            }
            Ok(Some(Source::Memory(bytes.into())))
        };
        upstream.read(open).await?
    }

    /// Streams the bytes of `source` that lie in `range`.
    pub(super) fn chunks(
        self: &Arc<Self>,
        source: Source,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes, Failure>> {
        let cache = Arc::clone(self);
        let whole = match source {
            Source::Stored(blob) => {
                let end = range.end.min(blob.size);
                let starts = (range.start..end).step_by(CHUNK_SIZE as usize);
                let read = move |start: u64| cache.read_range(&blob, start..end.min(start + CHUNK_SIZE));
                return stream::iter(starts).map(read).map_ok(Bytes::from).boxed();
            }
            Source::BeingChecked(blob, check) => {
                let mut left = range.end.min(blob.size).saturating_sub(range.start);
                let hold_the_last = move |chunk: Bytes| {
                    left -= chunk.len() as u64;
                    let check = (left == 0).then(|| check.clone());
                    async move {
                        if let Some(check) = check
                            && !check.await
                        {
                            return Err(Failure::Damaged);
                        }
                        Ok(chunk)
                    }
                };
                return self.chunks(Source::Stored(blob), range).and_then(hold_the_last).boxed();
            }
            Source::Memory(bytes) => stream::iter([Ok(bytes)]).boxed(),
            // It is read to its end whatever the range, since only then is it checked.
            Source::Relayed(relay) => stream::try_unfold((relay, cache), |(mut relay, cache)| async {
                let chunk = relay.next(&cache).await.map_err(|error| {
                    if let Some(upstream) = &cache.upstream {
                        upstream.report(&error);
                    }
                    Failure::Upstream
                })?;
                Ok(chunk.map(|chunk| (chunk, (relay, cache))))
            })
            .boxed(),
        };
        let mut position = 0;
        let clip = move |chunk: Bytes| {
            let within = |offset: u64| offset.saturating_sub(position).min(chunk.len() as u64) as usize;
            let clipped = chunk.slice(within(range.start)..within(range.end));
            position += chunk.len() as u64;
            clipped
        };
        whole.map_ok(clip).boxed()
    }

    pub(super) fn read_range(&self, blob: &Blob, range: Range<u64>) -> Result<Vec<u8>, Failure> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        blob.file.read_exact_at(&mut bytes, range.start).map_err(|error| self.disk_failure(&error))?;
        Ok(bytes)
    }

    /// Reads a blob into memory.
    pub(super) async fn read(self: &Arc<Self>, blob: BlobId) -> Result<Vec<u8>, Failure> {
        let limit = MAX_MESSAGE_SIZE as u64;
        if blob.size > limit {
            return Err(Failure::TooLarge { size: blob.size, limit });
        }
        let mut chunks = self.chunks(self.open(blob.digest, Some(blob.size)).await?, 0..blob.size);
        let mut bytes = Vec::new();
        while let Some(chunk) = chunks.try_next().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    /// Returns those of `blobs` that neither the store nor the upstream has. The others are renewed.
    pub(super) async fn missing(&self, mut blobs: Vec<BlobId>) -> Vec<BlobId> {
        let is_quick = blobs.len() <= FEW_BLOBS;
        let mut seen = HashSet::new();
        let mut sift = || blobs.retain(|&blob| seen.insert(blob) && !self.has(blob));
        if is_quick {
            sift()
        } else {
            block_in_place(sift)
        }
        match &self.upstream {
            Some(upstream) if !blobs.is_empty() => {
                upstream.read(upstream.client.missing(&blobs)).await.unwrap_or(blobs)
            }
            _ => blobs,
        }
    }
}
