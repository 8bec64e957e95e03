//! Visits the `Directory` messages below a root.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::Directory;
use prost::Message;

use super::cache::Cache;
use super::error::Failure;
use crate::remote::BlobId;

/// The walk goes breadth first, and visits each distinct directory once. It skips those that the cache lacks.
pub(super) struct Walk {
    cache: Arc<Cache>,
    pending: VecDeque<BlobId>,
    seen: HashSet<BlobId>,
}

impl Walk {
    pub(super) fn new(cache: Arc<Cache>, root: BlobId) -> Self {
        Self { cache, pending: [root].into(), seen: [root].into() }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Directory>, Failure> {
        while let Some(blob) = self.pending.pop_front() {
            let directory = match self.cache.read(blob).await {
                Err(Failure::NotFound) => continue,
                bytes => Directory::decode(&*bytes?),
            };
            let directory =
                directory.map_err(|_| Failure::invalid(format_args!("{blob} is not a Directory")))?;
            for child in &directory.directories {
                let child = BlobId::from_api(child.digest.as_ref())?;
                if self.seen.insert(child) {
                    self.pending.push_back(child);
                }
            }
            return Ok(Some(directory));
        }
        Ok(None)
    }

    /// Returns every directory that was met, whether the cache had it or not.
    pub(super) fn into_seen(self) -> HashSet<BlobId> {
        self.seen
    }
}
