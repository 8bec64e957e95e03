//! A cache server: Bazel's HTTP protocol and the gRPC cache services on one port, over one directory.
//!
//! [`connections`] hands each request to [`http`] or [`grpc`], and both work through one [`Cache`]. Files are read and
//! written on the runtime's own threads, since the page cache answers sooner than another thread would wake. Only
//! eviction, large hashes and work on many files go to blocking threads.

mod access;
mod assets;
mod cache;
mod compression;
mod connections;
mod credentials;
mod error;
mod evicted;
mod exchange;
mod grpc;
mod http;
mod log;
mod metrics;
mod origins;
mod range;
mod reading;
mod results;
mod resumable;
mod settings;
mod socket;
mod tls;
mod upload;
mod upstream;
mod walk;
mod write_back;

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;

use self::cache::{Cache, MAX_WAITING_FOR_ROOM};
use self::connections::Connections;
use self::credentials::Credentials;
pub(crate) use self::error::StartError;
use self::evicted::Evicted;
use self::log::Log;
use self::metrics::Metrics;
pub(crate) use self::origins::AllowedHost;
use self::origins::Origins;
use self::resumable::Resumable;
pub(crate) use self::settings::{
    AccessSettings, Rights, Settings, TlsSettings, UpstreamSettings, UpstreamWrites,
};
use self::upstream::Upstream;
use crate::best_effort::best_effort;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::store::blobs::BlobStore;

/// A server that has its port and has scanned its store. It takes over SIGHUP, to read its credentials again.
pub(crate) struct Server {
    listener: TcpListener,
    address: SocketAddr,
    connections: Arc<Connections>,
    interrupt: Interrupt,
    runtime: Runtime,
}

impl Server {
    pub(crate) fn start(
        mut settings: Settings,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, StartError> {
        // Each connection is an open file, and so is each blob in transit.
        best_effort("raise the limit on open files", rlimit::increase_nofile_limit(u64::MAX));
        let credentials = Arc::new(Credentials::load(std::mem::take(&mut settings.access))?);
        let runtime = Runtime::new()?;
        let cannot_listen = |cause| StartError::Listen { address: settings.listen, cause };
        let listener = runtime.block_on(TcpListener::bind(settings.listen)).map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;
        if credentials.current().access.is_read_only() {
            reporter.warn(
                "this cache takes no writes; give --write_token_file, \
                 or --allow_anonymous_writes if anyone who reaches it may write",
            );
        }
        let connections = {
            let _context = runtime.enter();
            let hangup = signal(SignalKind::hangup())?;
            runtime.spawn(Arc::clone(&credentials).keep_current(hangup, reporter.clone()));
            let origins = Origins::new(settings.allowed_hosts.clone(), &settings.network);
            let cache = open_cache(settings, Log::new(reporter), &interrupt)?;
            Arc::new(Connections::new(cache, origins, credentials))
        };
        Ok(Self { listener, address, connections, interrupt, runtime })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until the interrupt, and then lets the requests in progress end.
    pub(crate) fn run(self) {
        let accepting = self.runtime.spawn(self.connections.accept(self.listener, self.interrupt));
        best_effort("accept connections", self.runtime.block_on(accepting));
        self.runtime.shutdown_timeout(Interrupt::POLL * 20);
    }
}

fn open_cache(settings: Settings, log: Log, interrupt: &Interrupt) -> Result<Arc<Cache>, StartError> {
    let metrics = Arc::<Metrics>::default();
    let connect =
        |upstream| Upstream::new(upstream, Arc::clone(&settings.network), log.clone(), Arc::clone(&metrics));
    let upstream = settings.upstream.map(connect).transpose()?;
    let uploads_on_eviction =
        upstream.as_ref().is_some_and(|upstream| upstream.writes == UpstreamWrites::OnEviction);
    let evicted = Evicted::default();
    let hook = uploads_on_eviction.then(|| evicted.hook());
    let cache = Arc::new(Cache {
        store: BlobStore::open(settings.dir, settings.max_size, hook, interrupt)?,
        max_blob_size: settings.max_blob_size,
        upstream,
        evicted,
        checks: Default::default(),
        resumable: Resumable::start(),
        eviction_waiters: Semaphore::new(MAX_WAITING_FOR_ROOM),
        metrics,
        log,
    });
    if uploads_on_eviction {
        let for_task = Arc::clone(&cache);
        cache.evicted.start(move |batch| write_back::upload(Arc::clone(&for_task), batch));
    }
    Ok(cache)
}
