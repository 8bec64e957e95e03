//! Sends one HTTP request. Its caller follows redirects, with [`super::Redirects`].

use std::io;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{ACCEPT, PROXY_AUTHORIZATION};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connect::{ConnectService, Connector, Protocol};
use super::proxy::{Proxies, is_secure};
use super::retry::Failure;
use super::target::{Target, is_loopback};
use crate::redact::redact;

pub(crate) const USER_AGENT: &str = concat!("repofetch/", env!("CARGO_PKG_VERSION"));

/// The default body is empty.
pub(crate) type RequestBody = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Response = http::Response<Incoming>;

/// This client speaks HTTP/1.1, as Bazel does, so each transfer has its own connection and TCP window.
///
/// It is built on hyper, since reqwest normalises every URL, and cannot lend its proxies to gRPC.
pub(crate) struct HttpClient {
    client: Client<ConnectService, RequestBody>,
    /// This one uses no proxy.
    direct: Client<ConnectService, RequestBody>,
    proxies: Arc<Proxies>,
}

impl HttpClient {
    pub(crate) fn new(connector: &Connector) -> Self {
        let client = |connector: &Connector| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .http1_title_case_headers(true)
                .build(connector.service(Protocol::Http1, None))
        };
        let direct = client(&connector.without_proxies());
        Self { client: client(connector), direct, proxies: Arc::clone(&connector.proxies) }
    }

    /// Sends a request with `headers`, and does not add the target's login. Any status is `Ok` but a proxy's 407.
    pub(crate) async fn send(
        &self,
        method: Method,
        target: &Target,
        mut headers: HeaderMap,
        body: RequestBody,
    ) -> Result<Response, Failure> {
        let uri = target.uri()?;
        // Credentials may go to loopback without TLS, but a proxy would then see them in the clear.
        let bypasses_proxy = !is_secure(&uri)
            && uri.host().is_some_and(is_loopback)
            && headers.values().any(HeaderValue::is_sensitive);
        let (client, proxy) = if bypasses_proxy {
            (&self.direct, None)
        } else {
            (&self.client, self.proxies.for_uri(&uri)?.filter(|proxy| proxy.forwards(&uri)))
        };
        if let Some(login) = proxy.and_then(|proxy| proxy.authorization()) {
            headers.insert(PROXY_AUTHORIZATION, login);
        }
        headers.entry(http::header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
        headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
        let mut request = Request::new(body);
        *request.method_mut() = method.clone();
        *request.uri_mut() = uri;
        *request.headers_mut() = headers;

        let start = Instant::now();
        let response = client.request(request).await.map_err(|error| Failure::of_transport(&error));
        // No query is logged, since nobody can tell which of its values are secret.
        let url = || redact(target.without_query());
        let elapsed = start.elapsed();
        match &response {
            Ok(response) => {
                tracing::debug!(%method, url = url(), status = response.status().as_u16(), ?elapsed, "request")
            }
            Err(failure) => tracing::debug!(%method, url = url(), %failure, ?elapsed, "request failed"),
        }
        match (response?, proxy) {
            (response, Some(proxy)) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(proxy.refused_login())
            }
            (response, _) => Ok(response),
        }
    }
}

/// Returns the next chunk of a response's body, or `None` at its end.
pub(crate) async fn next_chunk(response: &mut Response) -> Result<Option<Bytes>, Failure> {
    while let Some(frame) = response.frame().await {
        if let Ok(chunk) = frame.map_err(|error| Failure::of_transport(&error))?.into_data() {
            return Ok(Some(chunk));
        }
    }
    Ok(None)
}

/// Returns a header's value, which is empty if the header is absent or is not text.
pub(crate) fn text_of(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
