//! One remote: how it is reached, and the credentials that are its own.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use tokio::task::spawn_blocking;

use crate::net::{Certificates, Connector, Identity, Network, Renewal, is_loopback};
use crate::remote::error::Error;
use crate::remote::settings::{Address, Connection, SetupError};

#[derive(Clone)]
pub(crate) struct Server {
    pub(super) connection: Connection,
    /// This connector has the server's authorities and client certificate.
    pub(super) connector: Connector,
    /// This one is for the hosts that the server redirects to. Traffic on either counts as the server's progress.
    pub(super) elsewhere: Connector,
    network: Arc<Network>,
}

impl Server {
    /// Reads the files that the user named, and makes no connection.
    pub(crate) fn new(connection: Connection, network: Arc<Network>) -> Result<Self, SetupError> {
        let authorities = connection.tls_certificate.as_deref().map(Certificates::read).transpose()?;
        let identity = connection.tls_identity.as_ref().map(Identity::read).transpose()?;
        let elsewhere = network.connector(connection.timeout);
        let connector = elsewhere.clone().with_tls(network.tls().for_server(authorities, identity));
        Ok(Self { connection, connector, elsewhere, network })
    }

    pub(crate) fn address(&self) -> &Address {
        &self.connection.address
    }

    /// Returns the connector for gRPC. It bypasses proxies if credentials go to loopback without TLS, since a proxy
    /// would see them. The HTTP client does the same for each request.
    pub(super) fn grpc_connector(&self) -> Connector {
        let url = &self.address().url;
        let has_credentials =
            || self.network.helpers().covers(url) || !self.headers(&HeaderMap::new()).is_empty();
        if url.scheme() == "http" && url.host_str().is_some_and(is_loopback) && has_credentials() {
            return self.connector.without_proxies();
        }
        self.connector.clone()
    }

    /// Returns the headers from the server's credential helper. They are empty if it has none.
    pub(super) async fn helper_headers(&self) -> Result<HeaderMap, Error> {
        if !self.network.helpers().covers(&self.address().url) {
            return Ok(HeaderMap::new());
        }
        let network = Arc::clone(&self.network);
        let url = self.address().for_helpers();
        let ask = move || {
            let headers = network.helpers().headers(&url).unwrap_or_default();
            network.helpers().require_answer(&url).map(|()| headers)
        };
        Ok(spawn_blocking(ask).await.map_err(std::io::Error::from)??)
    }

    /// Runs the credential helper again, and returns whether its headers differ from the `refused` ones.
    pub(super) async fn renew(&self, refused: HeaderMap, renewal: Renewal) -> bool {
        let network = Arc::clone(&self.network);
        let url = self.address().for_helpers();
        network.helpers().covers(&url)
            && spawn_blocking(move || network.helpers().renew(&url, &refused, renewal)).await.unwrap_or(false)
    }

    /// Returns the headers for a request. A flag's header wins over a helper's of the same name, and that over the
    /// URL's login. The netrc file serves if neither the helper nor the URL gives anything.
    pub(super) fn headers(&self, from_helper: &HeaderMap) -> HeaderMap {
        let Connection { address, headers: from_flags, .. } = &self.connection;
        let from_netrc =
            || if from_helper.is_empty() { self.network.strict_netrc_login(&address.url) } else { None };
        let login = address.authorization.clone().or_else(from_netrc);
        let mut headers: HeaderMap = login.map(|value| (AUTHORIZATION, value)).into_iter().collect();
        headers.extend(from_helper.clone());
        headers.extend(from_flags.clone());
        headers
    }
}
