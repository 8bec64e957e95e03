//! Downloads from the hosts that the operator allows. The server lends them none of its own credentials.

use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use tokio::time::timeout;
use tonic::{Code, Status};
use url::Url;

use crate::net::{self, HttpClient, Network, Redirects, Response, Target};

/// How long a host may send nothing.
const TIMEOUT: Duration = Duration::from_secs(60);

/// `HOST`, `HOST:PORT` or `*.DOMAIN`. Without a port it covers only the default ports of HTTP and HTTPS.
#[derive(Clone, Debug)]
pub(crate) struct AllowedHost {
    host: String,
    has_subdomains: bool,
    port: Option<u16>,
}

pub(super) struct Origins {
    allowed: Vec<AllowedHost>,
    client: HttpClient,
}

/// The body of a reply.
pub(super) struct Download(Response);

impl FromStr for AllowedHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = text.strip_prefix("*.").unwrap_or(text);
        let (host, port) = match rest.rsplit_once(':').map(|(host, port)| (host, port.parse())) {
            Some((host, Ok(port))) => (host, Some(port)),
            _ => (rest, None),
        };
        let host = net::parse_host(host).ok_or("expected HOST, HOST:PORT or *.DOMAIN, such as github.com")?;
        Ok(Self { host, has_subdomains: rest != text, port })
    }
}

impl AllowedHost {
    fn covers(&self, url: &Url) -> bool {
        let is_host =
            |host| host == self.host || self.has_subdomains && net::is_within_domain(host, &self.host);
        let is_port = if self.port.is_some() { url.port_or_known_default() } else { url.port() } == self.port;
        matches!(url.scheme(), "http" | "https") && url.host_str().is_some_and(is_host) && is_port
    }
}

impl Origins {
    pub(super) fn new(allowed: Vec<AllowedHost>, network: &Network) -> Self {
        Self { allowed, client: HttpClient::new(&network.connector(TIMEOUT)) }
    }

    /// Parses `url`. Returns `None` unless its host is allowed.
    pub(super) fn target(&self, url: &str) -> Option<Target> {
        Some(Target::new(url, url.parse().ok().filter(|url| self.allows(url))?))
    }

    fn allows(&self, url: &Url) -> bool {
        self.allowed.iter().any(|host| host.covers(url))
    }

    /// Sends a `GET`, and follows redirects among allowed hosts. The client's `headers` stay with the first origin.
    pub(super) async fn open(
        &self,
        mut redirects: Redirects,
        headers: &HeaderMap,
    ) -> Result<Download, Status> {
        loop {
            let mut headers = redirects.headers_to_forward(headers);
            headers.extend(redirects.login());
            let response =
                with_timeout(self.client.send(Method::GET, redirects.hop(), headers, Default::default()))
                    .await?;
            if !redirects.follow(&response).map_err(|failure| Status::not_found(failure.reason))? {
                return match response.status() {
                    StatusCode::OK => Ok(Download(response)),
                    status => Err(Status::new(code_of(status), format!("the answer was {status}"))),
                };
            }
            if !self.allows(redirects.hop().url()) {
                let origin = redirects.hop().url().origin().ascii_serialization();
                return Err(Status::permission_denied(format!(
                    "it leads to {origin}, which --fetch_from does not allow"
                )));
            }
        }
    }
}

impl Download {
    pub(super) fn announced_size(&self) -> Option<u64> {
        net::text_of(self.0.headers(), http::header::CONTENT_LENGTH).parse().ok()
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        with_timeout(net::next_chunk(&mut self.0)).await
    }
}

async fn with_timeout<T>(step: impl Future<Output = Result<T, net::Failure>>) -> Result<T, Status> {
    timeout(TIMEOUT, step)
        .await
        .map_err(|_| Status::deadline_exceeded("the host stalled"))?
        .map_err(|failure| Status::unavailable(failure.reason))
}

fn code_of(status: StatusCode) -> Code {
    match status.as_u16() {
        401 | 403 => Code::PermissionDenied,
        408 | 429 | 500.. => Code::Unavailable,
        _ => Code::NotFound,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_covers_only_what_it_names() {
        for (pattern, url, is_covered) in [
            ("Example.test", "https://example.test/f", true),
            ("example.test", "http://example.test:80/f", true),
            ("example.test", "https://example.test:8443/f", false),
            ("example.test", "https://a.example.test/f", false),
            ("example.test", "https://example.test@other.test/f", false),
            ("example.test", "ftp://example.test/f", false),
            ("example.test:443", "https://example.test/f", true),
            ("example.test:443", "http://example.test/f", false),
            ("*.example.test", "https://a.b.example.test/f", true),
            ("*.example.test", "https://badexample.test/f", false),
            ("[::1]:8", "http://[::1]:8/f", true),
        ] {
            let host: AllowedHost = pattern.parse().unwrap();
            assert_eq!(host.covers(&url.parse().unwrap()), is_covered, "{pattern} {url}");
        }
        for wrong in ["", "*", "https://example.test", "example.test/path", "example.test:port"] {
            assert!(wrong.parse::<AllowedHost>().is_err(), "{wrong}");
        }
    }
}
