//! Accepts connections, and hands each request to its protocol.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{Request, Response, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tonic::body::Body;

use super::access::Access;
use super::cache::Cache;
use super::grpc::Grpc;
use super::http as http_protocol;
use super::origins::Origins;
use super::socket::{FileQueue, Socket};
use crate::interrupt::Interrupt;

/// How long a new connection may take to say something, and to agree on TLS.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an HTTP/1 connection may idle between requests.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const PING_INTERVAL: Duration = Duration::from_secs(120);
/// How long requests in progress may go on once the server is told to stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;

pub(super) struct Connections {
    cache: Arc<Cache>,
    access: Access,
    grpc: Grpc,
    tls: Option<TlsAcceptor>,
    protocols: Builder<TokioExecutor>,
}

impl Connections {
    pub(super) fn new(cache: Arc<Cache>, origins: Origins, access: Access, tls: Option<TlsAcceptor>) -> Self {
        let mut protocols = Builder::new(TokioExecutor::new());
        // `writev` keeps hyper from copying a body, on which `Socket` relies.
        protocols.http1().writev(true).timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
        protocols
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        Self { grpc: Grpc::new(Arc::clone(&cache), origins), cache, access, tls, protocols }
    }

    /// Serves until `interrupt`, and then lets the requests in progress end.
    pub(super) async fn accept(self: Arc<Self>, listener: TcpListener, interrupt: Interrupt) {
        let shutdown = GracefulShutdown::new();
        while interrupt.check().is_ok() {
            match timeout(Interrupt::POLL, listener.accept()).await {
                Ok(Ok((stream, _))) => {
                    tokio::spawn(Arc::clone(&self).greet(stream, shutdown.watcher(), interrupt.clone()));
                }
                // Most likely there are no file descriptors left, until a connection ends.
                Ok(Err(error)) => {
                    self.cache.log.warn(format_args!("cannot accept a connection: {error}"));
                    sleep(Interrupt::POLL).await;
                }
                Err(_) => {}
            }
        }
        drop(listener);
        _ = timeout(STOP_TIMEOUT, shutdown.shutdown()).await;
    }

    async fn greet(self: Arc<Self>, stream: TcpStream, watcher: Watcher, interrupt: Interrupt) {
        _ = stream.set_nodelay(true);
        if in_time(stream.readable(), &interrupt).await.is_none() {
            return;
        }
        let files = FileQueue::default();
        let socket = Socket::new(stream, files.clone());
        match &self.tls {
            None => self.serve(socket, Some(files), watcher).await,
            Some(tls) => {
                if let Some(Ok(stream)) = in_time(tls.accept(socket), &interrupt).await {
                    self.serve(stream, None, watcher).await;
                }
            }
        }
    }

    async fn serve<S>(self: Arc<Self>, stream: S, files: Option<FileQueue>, watcher: Watcher)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let this = Arc::clone(&self);
        let service = service_fn(move |request: Request<Incoming>| {
            let files = files.clone().filter(|_| request.version() <= Version::HTTP_11);
            let this = Arc::clone(&this);
            async move { Ok::<_, Infallible>(this.respond(request, files).await) }
        });
        // A connection that breaks is the client's to report.
        _ = watcher.watch(self.protocols.serve_connection(TokioIo::new(stream), service)).await;
    }

    async fn respond(&self, request: Request<Incoming>, files: Option<FileQueue>) -> Response<Body> {
        let content_type = request.headers().get(CONTENT_TYPE);
        if content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc")) {
            self.cache.metrics.grpc_requests.add(1);
            self.grpc.respond(&self.access, request).await
        } else {
            self.cache.metrics.http_requests.add(1);
            http_protocol::respond(&self.cache, &self.access, request, files).await
        }
    }
}

/// A client that has not asked for anything yet is not waited for when the server stops.
async fn in_time<T>(step: impl Future<Output = T>, interrupt: &Interrupt) -> Option<T> {
    tokio::select! {
        biased;
        result = timeout(HANDSHAKE_TIMEOUT, step) => result.ok(),
        () = async { while interrupt.check().is_ok() { sleep(Interrupt::POLL).await } } => None,
    }
}
