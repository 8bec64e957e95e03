//! Makes connections: straight, through an HTTP proxy or through SOCKS, and with TLS on top.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, StatusCode, Uri};
use http_body_util::Empty;
use hyper_util::client::legacy::connect::dns::{GaiAddrs, GaiResolver, Name};
use hyper_util::client::legacy::connect::proxy::{SocksV4, SocksV5};
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::progress::{Metered, Progress};
use super::proxy::{Proxies, Proxy, ProxyKind, bare_host, is_secure};
use super::retry::{Failure, Retry, cause_of, root_cause};
use super::tls::Tls;

/// TCP keepalives stop a firewall from dropping an idle connection, and reveal it if one has.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The protocol that a connection will carry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Http1,
    /// No proxy forwards HTTP/2, so it always goes through a tunnel.
    Http2,
}

#[derive(Clone)]
pub(crate) struct Connector {
    pub(super) proxies: Arc<Proxies>,
    proxy_tls: Tls,
    tls: Tls,
    progress: Arc<Progress>,
    timeout: Duration,
}

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

impl Connector {
    pub(super) fn new(proxies: Arc<Proxies>, tls: Tls, timeout: Duration) -> Self {
        Self { proxies, proxy_tls: tls.clone(), tls, progress: Arc::default(), timeout }
    }

    /// Uses `tls` for servers. A proxy is still verified by the usual authorities, and sees no client certificate.
    pub(crate) fn with_tls(self, tls: Tls) -> Self {
        Self { tls, ..self }
    }

    pub(crate) fn without_proxies(&self) -> Self {
        Self { proxies: Arc::default(), ..self.clone() }
    }

    /// Returns the progress of all connections that this connector and its clones make.
    pub(crate) fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Returns a service for hyper or tonic. It connects to `fixed` if that is given, and else to the requested URI.
    pub(crate) fn service(&self, protocol: Protocol, fixed: Option<Uri>) -> ConnectService {
        ConnectService { connector: self.clone(), protocol, fixed }
    }

    async fn connect(&self, uri: &Uri, protocol: Protocol) -> Result<Socket, Failure> {
        let proxy = self.proxies.for_uri(uri)?;
        let is_forwarded = protocol == Protocol::Http1 && proxy.is_some_and(|proxy| proxy.forwards(uri));
        let open = async {
            let stream = match proxy {
                None => {
                    self.metered(self.tcp().call(uri.clone()).await.map_err(|error| connect_failure(&error))?)
                }
                Some(proxy) if is_forwarded => self.connect_to_proxy(proxy).await?,
                Some(proxy) if proxy.kind == ProxyKind::Http => {
                    tunnel(self.connect_to_proxy(proxy).await?, proxy, uri).await?
                }
                Some(proxy) => self.socks(proxy, uri).await?,
            };
            add_tls(stream, uri, &self.tls, protocol).await
        };
        let stream = tokio::time::timeout(self.timeout, open).await.map_err(|_| {
            let through = proxy.map(|proxy| format!(" through {proxy}")).unwrap_or_default();
            let reason = format!("cannot connect{through}: timed out after {:.1?}", self.timeout);
            Failure::new(Retry::Unreachable, reason)
        })??;
        Ok(Socket { stream: TokioIo::new(stream), is_forwarded })
    }

    fn tcp(&self) -> HttpConnector<DnsResolver> {
        let mut tcp = HttpConnector::new_with_resolver(DnsResolver);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        // hyper divides this among the host's addresses, so that a dead one does not hide the others.
        tcp.set_connect_timeout(Some(self.timeout));
        tcp
    }

    fn metered(&self, stream: TokioIo<TcpStream>) -> Box<dyn Stream> {
        Box::new(Metered { stream: stream.into_inner(), progress: Arc::clone(&self.progress) })
    }

    async fn connect_to_proxy(&self, proxy: &Proxy) -> Result<Box<dyn Stream>, Failure> {
        let connect_to_proxy = async {
            let stream =
                self.tcp().call(proxy.address.clone()).await.map_err(|error| connect_failure(&error))?;
            add_tls(self.metered(stream), &proxy.address, &self.proxy_tls, Protocol::Http1).await
        };
        connect_to_proxy.await.map_err(|failure| at_proxy(proxy, failure))
    }

    async fn socks(&self, proxy: &Proxy, uri: &Uri) -> Result<Box<dyn Stream>, Failure> {
        /// hyper-util does not export this type by name.
        type SocksError = <SocksV5<HttpConnector<DnsResolver>> as Service<Uri>>::Error;
        let address = proxy.address.clone();
        let tcp = self.tcp();
        let stream = match (proxy.kind, proxy.login.clone()) {
            (ProxyKind::Socks5, Some((name, password))) => {
                SocksV5::new(address, tcp).with_auth(name, password).call(uri.clone()).await
            }
            (ProxyKind::Socks5, None) => SocksV5::new(address, tcp).call(uri.clone()).await,
            (kind, _) => {
                SocksV4::new(address, tcp).local_dns(kind == ProxyKind::Socks4).call(uri.clone()).await
            }
        };
        stream.map(|stream| self.metered(stream)).map_err(|error| {
            let failure = match error {
                SocksError::Inner(error) => connect_failure(&error),
                SocksError::Io(error) => connect_failure(&error),
                refusal => Failure::permanent(refusal),
            };
            at_proxy(proxy, failure)
        })
    }
}

/// Asks an HTTP proxy for a tunnel to `uri`. hyper-util's `Tunnel` does not tell with which status a proxy refused, and
/// the user needs that.
async fn tunnel(stream: Box<dyn Stream>, proxy: &Proxy, uri: &Uri) -> Result<Box<dyn Stream>, Failure> {
    let broken = |error: hyper::Error| at_proxy(proxy, connect_failure(&error));
    let port = uri.port_u16().unwrap_or(if is_secure(uri) { 443 } else { 80 });
    let server = format!("{}:{port}", uri.host().unwrap_or_default());
    let mut request = Request::connect(&server).header(HOST, &server);
    if let Some(login) = proxy.authorization() {
        request = request.header(PROXY_AUTHORIZATION, login);
    }
    let request = request.body(Empty::<Bytes>::new()).map_err(Failure::permanent)?;
    let mut builder = hyper::client::conn::http1::Builder::new();
    let (mut sender, connection) =
        builder.title_case_headers(true).handshake(TokioIo::new(stream)).await.map_err(broken)?;
    tokio::spawn(connection.with_upgrades());
    let response = sender.send_request(request).await.map_err(broken)?;
    match response.status() {
        status if status.is_success() => {
            Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(broken)?)))
        }
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(proxy.refused_login()),
        status => Err(Failure::new(Retry::Unreachable, format!("cannot connect: {proxy} answered {status}"))),
    }
}

/// Adds TLS, if `uri` asks for it.
async fn add_tls(
    stream: Box<dyn Stream>,
    uri: &Uri,
    tls: &Tls,
    protocol: Protocol,
) -> Result<Box<dyn Stream>, Failure> {
    if !is_secure(uri) {
        return Ok(stream);
    }
    let name = ServerName::try_from(bare_host(uri).to_owned()).map_err(Failure::permanent)?;
    let mut config = tls.config().map_err(Failure::permanent)?;
    if protocol == Protocol::Http2 {
        Arc::make_mut(&mut config).alpn_protocols = vec![b"h2".to_vec()];
    }
    match TlsConnector::from(config).connect(name, stream).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(match cause_of(&error) {
            Some(rustls::Error::InvalidCertificate(_)) => {
                Failure::permanent(format!("{error}; {}", tls.advice()))
            }
            _ => connect_failure(&error),
        }),
    }
}

fn connect_failure(error: &(dyn std::error::Error + 'static)) -> Failure {
    let other = || Failure::new(Retry::Unreachable, format!("cannot connect: {}", root_cause(error)));
    cause_of(error).cloned().unwrap_or_else(other)
}

fn at_proxy(proxy: &Proxy, failure: Failure) -> Failure {
    Failure::new(failure.retry, format!("{failure}, at {proxy}"))
}

/// The system's resolver, with errors that can be told from those of connecting.
#[derive(Clone)]
struct DnsResolver;

impl Service<Name> for DnsResolver {
    type Response = GaiAddrs;
    type Error = Failure;
    type Future = BoxFuture<'static, Result<GaiAddrs, Failure>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let unknown = |error| Failure::new(Retry::UnknownHost, format!("unknown host: {error}"));
        GaiResolver::new().call(name).map(move |addresses| addresses.map_err(unknown)).boxed()
    }
}

#[derive(Clone)]
pub(crate) struct ConnectService {
    connector: Connector,
    protocol: Protocol,
    fixed: Option<Uri>,
}

impl Service<Uri> for ConnectService {
    type Response = Socket;
    type Error = Failure;
    type Future = BoxFuture<'static, Result<Socket, Failure>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let Self { connector, protocol, fixed } = self.clone();
        async move { connector.connect(&fixed.unwrap_or(uri), protocol).await }.boxed()
    }
}

/// A connection, in the form that hyper takes.
pub(crate) struct Socket {
    stream: TokioIo<Box<dyn Stream>>,
    /// If a proxy forwards the requests, they must carry whole URLs.
    is_forwarded: bool,
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.is_forwarded)
    }
}

impl hyper::rt::Read for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: hyper::rt::ReadBufCursor<'_>,
    ) -> Poll<std::io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl hyper::rt::Write for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
