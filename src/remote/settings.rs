//! Where a remote is, and how to talk to it.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use url::{Position, Url};

use crate::gate::Uploads;
use crate::net::{self, IdentityFiles, take_login};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) connection: Connection,
    pub(crate) uploads: Uploads,
    /// Whether a large tree goes up file by file, as well as whole.
    pub(crate) uploads_files: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Connection {
    pub(crate) address: Address,
    /// Only gRPC uses this. Over HTTP, an instance is part of the URL.
    pub(crate) instance_name: String,
    pub(crate) headers: HeaderMap,
    /// Roots to trust in place of the system's.
    pub(crate) tls_certificate: Option<PathBuf>,
    pub(crate) tls_identity: Option<IdentityFiles>,
    /// How long a remote that has never answered is waited for.
    pub(crate) connect_timeout: Duration,
    /// How long a request waits while the remote as a whole makes no progress.
    pub(crate) timeout: Duration,
    pub(crate) retries: u32,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SetupError {
    /// The message does not quote the address, which may hold a password.
    #[error("{0}; expected grpc[s]://HOST[:PORT] or http[s]://HOST[:PORT][/PATH]")]
    Address(String),
    #[error(transparent)]
    Network(#[from] net::SetupError),
    #[error("cannot set up TLS: {0}")]
    Tls(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Grpc,
    Http,
}

/// A remote's URL. It displays without credentials.
#[derive(Clone, Debug)]
pub(crate) struct Address {
    pub(super) protocol: Protocol,
    /// The scheme is `http` or `https` for either protocol. The URL has no credentials, and ends in a slash.
    pub(super) url: Url,
    /// This comes from the user and password in the URL.
    pub(super) authorization: Option<HeaderValue>,
}

impl Address {
    /// Returns whether host, port and use of TLS are the same. One port may speak both protocols.
    pub(crate) fn is_same_server(&self, other: &Self) -> bool {
        self.url.origin() == other.url.origin()
    }

    /// Returns the URL that a credential helper is asked about. For gRPC, Bazel names a service under `https`, with TLS
    /// or without.
    pub(super) fn for_helpers(&self) -> Url {
        const SERVICE: &str = "build.bazel.remote.execution.v2.ActionCache";
        let server = &self.url[Position::BeforeHost..Position::AfterPort];
        match (self.protocol, format!("https://{server}/{SERVICE}").parse()) {
            (Protocol::Grpc, Ok(url)) => url,
            _ => self.url.clone(),
        }
    }
}

impl FromStr for Address {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        let invalid = |problem: &str| SetupError::Address(problem.to_owned());
        // Bazel, too, takes an address without a scheme for gRPC over TLS.
        let (scheme, rest) = text.split_once("://").unwrap_or(("grpcs", text));
        let (protocol, scheme) = match scheme.to_ascii_lowercase().as_str() {
            "grpc" => (Protocol::Grpc, "http"),
            "grpcs" => (Protocol::Grpc, "https"),
            "http" => (Protocol::Http, "http"),
            "https" => (Protocol::Http, "https"),
            _ => return Err(invalid("unknown scheme")),
        };
        if rest.starts_with(['/', '.']) {
            return Err(invalid("no host"));
        }
        let mut url =
            Url::parse(&format!("{scheme}://{rest}")).map_err(|error| invalid(&error.to_string()))?;
        if url.query().is_some() || url.fragment().is_some() {
            return Err(invalid("a query or fragment is not allowed"));
        }
        if protocol == Protocol::Grpc && url.path() != "/" {
            return Err(invalid("a gRPC address has no path (use --remote_instance_name)"));
        }
        let authorization = take_login(&mut url);
        url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
        Ok(Self { protocol, url, authorization })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = self.url.as_str().trim_end_matches('/');
        match self.protocol {
            Protocol::Http => f.write_str(url),
            Protocol::Grpc => f.write_str(&url.replacen("http", "grpc", 1)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_keeps_its_password_to_itself() {
        let address: Address = "https://me:p%40ss@cache.test/team/".parse().unwrap();
        assert_eq!(address.to_string(), "https://cache.test/team");
        assert_eq!(address.authorization.as_ref().unwrap(), "Basic bWU6cEBzcw==");
        assert!(!format!("{address:?}").contains("bWU6"));
        for text in
            ["ftp://me:secret@h", "grpc://me:secret@h/path", "http://h/?secret", "http://me:secret@", "/x"]
        {
            assert!(!text.parse::<Address>().unwrap_err().to_string().contains("secret"));
        }
    }

    #[test]
    fn no_scheme_means_grpc_over_tls() {
        assert_eq!("cache.test:9092".parse::<Address>().unwrap().to_string(), "grpcs://cache.test:9092");
    }
}
