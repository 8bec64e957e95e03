//! Finds a download by its checksum: in the store, in the upstream, or at one of its URLs.
//!
//! A download is noted under its checksum and canonical ID in the records that `fetch` uses on a remote cache.
//! So what one teammate's repofetch uploads serves another's Bazel, and the other way round.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use http::HeaderMap;
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::time::timeout;
use tonic::Status;

use super::cache::Cache;
use super::compression::Compression;
use super::error::Failure;
use super::origins::Origins;
use super::settings::Rights;
use super::upload::Upload;
use crate::best_effort::best_effort;
use crate::digest::{Checksum, ChecksumHasher, Digest};
use crate::download::BlobName;
use crate::net::{Downgrade, Redirects, Target};
use crate::redact::redact;
use crate::remote::{BlobId, DownloadAction};
use crate::tasks::lock;

const MAX_DOWNLOADS: usize = 32;

/// What a client asks for.
pub(super) struct Asset {
    /// Each with the headers that the client would send there.
    pub(super) urls: Vec<(String, HeaderMap)>,
    pub(super) checksum: Option<Checksum>,
    pub(super) canonical_id: String,
    /// The rights of the client that asks.
    pub(super) rights: Rights,
}

/// A blob, and the URL that it came from unless it was in a cache.
type Fetched = Result<(BlobId, Option<String>), Status>;

pub(super) struct Assets {
    cache: Arc<Cache>,
    origins: Origins,
    downloads: Semaphore,
    /// Each download has a lock, so that of the clients that want it at the same time all but the first wait.
    locks: Mutex<HashMap<Digest, Weak<tokio::sync::Mutex<()>>>>,
}

impl Assets {
    pub(super) fn new(cache: Arc<Cache>, origins: Origins) -> Self {
        Self { cache, origins, downloads: Semaphore::new(MAX_DOWNLOADS), locks: Mutex::default() }
    }

    /// Finds or downloads an asset within `limit`, which is the request's `timeout`.
    ///
    /// A download with a checksum goes on when its caller gives up, so that the next call finds the blob.
    pub(super) async fn fetch(self: &Arc<Self>, asset: &Arc<Asset>, limit: Duration) -> Fetched {
        let Some(checksum) = asset.checksum.clone() else {
            return within(limit, self.download_any(asset)).await;
        };
        let name = BlobName::new(&checksum, &asset.canonical_id);
        let start = Instant::now();
        let guard = within(limit, async { Ok(self.lock_download(name.key()).await) }).await?;
        let (this, asset) = (Arc::clone(self), Arc::clone(asset));
        let task = tokio::spawn(async move {
            let _guard = guard;
            within(limit.saturating_sub(start.elapsed()), this.fetch_pinned(&asset, &name, &checksum)).await
        });
        task.await.map_err(|_| Status::internal("the download was cut off"))?
    }

    async fn fetch_pinned(&self, asset: &Asset, name: &BlobName, checksum: &Checksum) -> Fetched {
        // A new canonical ID is meant to catch a checksum that someone forgot to update, which only a download can do.
        // So if one is possible, a cached blob counts only with a record for this ID.
        let may_download = asset.urls.iter().any(|(url, _)| self.origins.target(url).is_some());
        let needs_record = may_download && !asset.canonical_id.is_empty();
        let known =
            if needs_record { self.recorded(name, checksum).await } else { self.find(checksum).await };
        if let Some(blob) = known {
            return Ok((blob, None));
        }
        let (blob, url) = self.download_any(asset).await?;
        for name in BlobName::all(checksum, &asset.canonical_id) {
            best_effort("record a download", self.record(&name, blob, asset.rights).await);
        }
        Ok((blob, url))
    }

    async fn lock_download(&self, key: Digest) -> OwnedMutexGuard<()> {
        let mutex = {
            let mut locks = lock(&self.locks);
            locks.retain(|_, mutex| mutex.strong_count() > 0);
            let mutex = locks.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(key, Arc::downgrade(&mutex));
            mutex
        };
        mutex.lock_owned().await
    }

    /// Finds any blob with this checksum, whatever its canonical ID.
    async fn find(&self, checksum: &Checksum) -> Option<BlobId> {
        if let Some(digest) = checksum.as_sha256()
            && let Some(size) = self.cache.open(digest, None).await.ok().and_then(|source| source.size())
        {
            return Some(BlobId { digest, size });
        }
        if let Some(blob) = self.recorded(&BlobName::new(checksum, ""), checksum).await {
            return Some(blob);
        }
        let upstream = self.cache.upstream.as_ref()?;
        upstream
            .read(upstream.client.find_by_checksum(checksum))
            .await?
            .filter(|blob| may_match(blob, checksum))
    }

    /// Returns the blob that the record for `name` leads to.
    async fn recorded(&self, name: &BlobName, checksum: &Checksum) -> Option<BlobId> {
        let action = DownloadAction::of(name).id();
        let result = self.cache.result(action.digest, Some(action.size)).await.ok()?;
        let blob = DownloadAction::download_in(&result).filter(|blob| may_match(blob, checksum))?;
        // Opening it finds damage while there is still a URL to turn to.
        self.cache.open(blob.digest, Some(blob.size)).await.ok().map(|_| blob)
    }

    /// Writes the record that leads from `name` to `blob`. It goes to the upstream only if the client may write.
    async fn record(&self, name: &BlobName, blob: BlobId, rights: Rights) -> Result<(), Failure> {
        let (action, result) = (DownloadAction::of(name), DownloadAction::result(blob));
        let BlobId { digest, size } = action.id();
        if rights < Rights::Write {
            return self.cache.store_result(digest, &result).await;
        }
        for message in action.messages().map_err(Failure::invalid)? {
            let id = BlobId::of(&message);
            let mut upload = Upload::begin(&self.cache, id, Compression::Identity).await?;
            upload.receive(message).await?;
            upload.finish().await?;
        }
        self.cache.put_result(digest, Some(size), &result).await
    }

    /// Tries each allowed URL in turn. If all fail, a wrong checksum is reported before any other failure.
    async fn download_any(&self, asset: &Asset) -> Fetched {
        let mut failure =
            Status::not_found("it is not in the cache, and --fetch_from allows none of its URLs");
        for (url, headers) in &asset.urls {
            let Some(target) = self.origins.target(url) else { continue };
            let shown = redact(target.without_query());
            match self.download(target, headers, asset).await {
                Ok(blob) => return Ok((blob, Some(url.clone()))),
                Err(_) if failure.code() == WRONG_CHECKSUM => {}
                Err(status) => failure = Status::new(status.code(), format!("{shown}: {}", status.message())),
            }
        }
        Err(failure)
    }

    async fn download(&self, target: Target, headers: &HeaderMap, asset: &Asset) -> Result<BlobId, Status> {
        let checksum = asset.checksum.as_ref();
        if checksum.is_none() && asset.rights < Rights::Write {
            return Err(Status::permission_denied("a download without a checksum needs the right to write"));
        }
        let _permit = self.downloads.acquire().await;
        let redirects = Redirects::from(target, Downgrade::for_checksum(checksum));
        let mut download = self.origins.open(redirects, headers).await?;
        self.cache.check_size(download.announced_size().unwrap_or_default())?;
        let mut writer = self.cache.writer()?;
        let other = checksum.filter(|checksum| checksum.as_sha256().is_none());
        let mut hasher = other.map(|checksum| ChecksumHasher::new(checksum.algorithm()));
        while let Some(chunk) = download.next().await? {
            self.cache.check_size(writer.written() + chunk.len() as u64)?;
            self.cache.write(&mut writer, &chunk).await?;
            if let Some(hasher) = &mut hasher {
                hasher.update(&chunk);
            }
        }
        let blob = BlobId { digest: writer.digest(), size: writer.written() };
        let actual = hasher.map_or_else(|| blob.digest.into(), ChecksumHasher::finish);
        match checksum {
            Some(wanted) if *wanted != actual => {
                return Err(Status::new(
                    WRONG_CHECKSUM,
                    format!("the checksum is {actual}, and should be {wanted}"),
                ));
            }
            Some(_) if asset.rights == Rights::Write => self.cache.commit(writer, blob).await?,
            // Without a checksum, nobody else can ask for it.
            _ => self.cache.commit_locally(writer, blob)?,
        }
        Ok(blob)
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    timeout(limit, work).await.map_err(|_| Status::deadline_exceeded("the timeout has passed"))?
}

/// The Remote Asset API prescribes this code.
const WRONG_CHECKSUM: tonic::Code = tonic::Code::Aborted;

/// Returns false only if `checksum` is another SHA-256. Other algorithms are left to the client, which verifies.
fn may_match(blob: &BlobId, checksum: &Checksum) -> bool {
    checksum.as_sha256().is_none_or(|digest| digest == blob.digest)
}
