//! The cache behind this one. Its failures are misses, and after one it is left alone for a while.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::log::Log;
use super::metrics::Metrics;
use super::settings::{UpstreamSettings, UpstreamWrites};
use crate::digest::Digest;
use crate::net::Network;
use crate::remote::{Address, BlobId, Client, Error, Server, SetupError};
use crate::tasks::lock;

const PAUSE: Duration = Duration::from_secs(10);
/// Between one and two times this many sizes are remembered.
const SIZES_PER_GENERATION: usize = 100_000;

pub(super) struct Upstream {
    pub(super) client: Client,
    pub(super) writes: UpstreamWrites,
    address: Address,
    /// An upstream that refuses writes may still be good to read from.
    reads_paused_until: Mutex<Instant>,
    writes_paused_until: Mutex<Instant>,
    /// The sizes of recent blobs, in a newer generation and an older. HTTP names a blob by its hash alone, and gRPC
    /// needs the size.
    sizes: Mutex<[HashMap<Digest, u64>; 2]>,
    log: Log,
    metrics: Arc<Metrics>,
}

impl Upstream {
    pub(super) fn new(
        settings: UpstreamSettings,
        network: Arc<Network>,
        log: Log,
        metrics: Arc<Metrics>,
    ) -> Result<Self, SetupError> {
        let UpstreamSettings { connection, writes } = settings;
        Ok(Self {
            client: Client::new(Server::new(connection.clone(), network)?)?,
            writes,
            address: connection.address,
            reads_paused_until: Mutex::new(Instant::now()),
            writes_paused_until: Mutex::new(Instant::now()),
            sizes: Mutex::default(),
            log,
            metrics,
        })
    }

    pub(super) async fn read<T>(&self, requests: impl Future<Output = Result<T, Error>>) -> Option<T> {
        self.unless_paused(&self.reads_paused_until, requests).await
    }

    pub(super) async fn write<T>(&self, requests: impl Future<Output = Result<T, Error>>) -> Option<T> {
        self.unless_paused(&self.writes_paused_until, requests).await
    }

    async fn unless_paused<T>(
        &self,
        paused_until: &Mutex<Instant>,
        requests: impl Future<Output = Result<T, Error>>,
    ) -> Option<T> {
        if *lock(paused_until) > Instant::now() {
            return None;
        }
        // The future is boxed, or every request's future would be as large as the largest of these.
        let result = Box::pin(requests).await.inspect_err(|error| {
            if error.is_lasting() {
                *lock(paused_until) = Instant::now() + PAUSE;
            }
            self.report(error);
        });
        result.ok()
    }

    pub(super) fn report(&self, error: &Error) {
        self.metrics.upstream_errors.add(1);
        self.log.warn(format_args!("the upstream cache {} {error}", self.address));
    }

    pub(super) fn note_sizes(&self, blobs: impl IntoIterator<Item = BlobId>) {
        let [newer, older] = &mut *lock(&self.sizes);
        for BlobId { digest, size } in blobs {
            if newer.len() >= SIZES_PER_GENERATION {
                *older = std::mem::take(newer);
            }
            newer.insert(digest, size);
        }
    }

    pub(super) fn noted_size(&self, digest: &Digest) -> Option<u64> {
        lock(&self.sizes).iter().find_map(|sizes| sizes.get(digest).copied())
    }
}
