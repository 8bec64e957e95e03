//! Accepts connections, and hands each request to its protocol.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tonic::body::Body;

use super::cache::Cache;
use super::credentials::Credentials;
use super::exchange::Exchange;
use super::grpc::Grpc;
use super::http as http_protocol;
use super::origins::Origins;
use super::socket::Socket;
use crate::best_effort::best_effort;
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
    credentials: Arc<Credentials>,
    grpc: Grpc,
    protocols: Builder<TokioExecutor>,
}

impl Connections {
    pub(super) fn new(cache: Arc<Cache>, origins: Origins, credentials: Arc<Credentials>) -> Self {
        let mut protocols = Builder::new(TokioExecutor::new());
        protocols.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
        protocols
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        Self { grpc: Grpc::new(Arc::clone(&cache), origins), cache, credentials, protocols }
    }

    /// Serves until `interrupt`, and then lets the requests in progress end.
    pub(super) async fn accept(self: Arc<Self>, listener: TcpListener, interrupt: Interrupt) {
        let shutdown = GracefulShutdown::new();
        while interrupt.check().is_ok() {
            match timeout(Interrupt::POLL, listener.accept()).await {
                Ok(Ok((stream, peer))) => {
                    tokio::spawn(Arc::clone(&self).start_connection(
                        stream,
                        peer,
                        shutdown.watcher(),
                        interrupt.clone(),
                    ));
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
        best_effort("finish the requests in progress", timeout(STOP_TIMEOUT, shutdown.shutdown()).await);
    }

    /// Waits for the client's first bytes, agrees on TLS if that is on, and serves the connection.
    async fn start_connection(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        watcher: Watcher,
        interrupt: Interrupt,
    ) {
        best_effort("set TCP_NODELAY", stream.set_nodelay(true));
        // A probe that only connects has nothing to say, and is not worth a line in the log.
        if !matches!(with_timeout(stream.peek(&mut [0]), &interrupt).await, Some(Ok(1..))) {
            return;
        }
        let socket = Socket::new(stream);
        let Some(tls) = self.credentials.current().tls.clone() else {
            return self.serve(socket, peer, watcher).await;
        };
        match with_timeout(tls.accept(socket), &interrupt).await {
            Some(Ok(stream)) => self.serve(stream, peer, watcher).await,
            Some(Err(error)) => {
                self.cache.metrics.failed_handshakes.add(1);
                self.cache.log.refusal(format_args!("refused a TLS handshake from {peer}: {error}"));
            }
            None => {}
        }
    }

    async fn serve<S>(self: Arc<Self>, stream: S, peer: SocketAddr, watcher: Watcher)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let this = Arc::clone(&self);
        let service = service_fn(move |request: Request<Incoming>| {
            let this = Arc::clone(&this);
            async move { Ok::<_, Infallible>(this.respond(request, peer).await) }
        });
        let served = watcher.watch(self.protocols.serve_connection(TokioIo::new(stream), service)).await;
        best_effort(format_args!("serve {peer} to the end"), served);
    }

    async fn respond(&self, request: Request<Incoming>, peer: SocketAddr) -> Response<Body> {
        let exchange = Exchange::begin(&request, peer);
        let loaded = self.credentials.current();
        let response = if exchange.is_grpc() {
            self.cache.metrics.grpc_requests.add(1);
            self.grpc.respond(&loaded.access, request).await
        } else {
            self.cache.metrics.http_requests.add(1);
            http_protocol::respond(&self.cache, &loaded.access, request).await
        };
        exchange.end(&response, &self.cache.metrics, &self.cache.log);
        response
    }
}

/// Awaits a step of a handshake. Returns `None` if it times out, or if the server is told to stop meanwhile.
async fn with_timeout<T>(step: impl Future<Output = T>, interrupt: &Interrupt) -> Option<T> {
    tokio::select! {
        biased;
        result = timeout(HANDSHAKE_TIMEOUT, step) => result.ok(),
        () = async { while interrupt.check().is_ok() { sleep(Interrupt::POLL).await } } => None,
    }
}
