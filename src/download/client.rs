//! HTTP clients that know the proxies and the system's certificate authorities.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use reqwest::{Client, NoProxy, Proxy, redirect};
use url::Url;

use super::{Error, Settings};

/// One client for `http` and one for `https`, each made on first use: reading the system's
/// certificates takes longer than a whole fetch from the cache. They follow no redirects.
pub(crate) struct HttpClients {
    plain: Route,
    secure: Route,
    no_proxy: String,
    connect_timeout: Duration,
}

struct Route {
    /// The name and the value of the variable that names a proxy.
    proxy: Option<(String, String)>,
    client: OnceLock<Result<Client, Error>>,
}

impl HttpClients {
    pub(crate) fn new(settings: &Settings) -> Self {
        let variable = |name: &str| {
            [name.to_owned(), name.to_uppercase()].into_iter().find_map(|name| {
                let value = settings.variable(&name)?.to_string_lossy().trim().to_owned();
                Some((name, value))
            })
        };
        let route = |name| Route { proxy: variable(name), client: OnceLock::new() };
        Self {
            plain: route("http_proxy"),
            secure: route("https_proxy"),
            no_proxy: variable("no_proxy").map(|(_, hosts)| hosts).unwrap_or_default(),
            connect_timeout: settings.connect_timeout(),
        }
    }

    pub(crate) fn for_url(&self, url: &Url) -> Result<&Client, Error> {
        let route = if is_secure(url) { &self.secure } else { &self.plain };
        route.client.get_or_init(|| self.build(route, url)).as_ref().map_err(Error::clone)
    }

    fn build(&self, route: &Route, url: &Url) -> Result<Client, Error> {
        let unusable =
            |error: &dyn std::error::Error| Error::Settings(format!("cannot set up HTTP: {error}"));
        let proxy = route.proxy.as_ref().map(|(name, value)| parse_proxy(name, value)).transpose()?;
        let needs_roots = is_secure(url) || proxy.as_ref().is_some_and(is_secure);
        let roots = if needs_roots { system_roots()? } else { rustls::RootCertStore::empty() };
        let tls = rustls::ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| unusable(&error))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        // HTTP/1.1, as in Bazel: each transfer has a connection, and so a TCP window, of its own.
        let mut builder = Client::builder()
            .http1_only()
            .http1_title_case_headers()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("repofetch/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .connect_timeout(self.connect_timeout)
            .no_proxy();
        // `NoProxy` does not apply `*` to IP addresses.
        if let Some(proxy) = proxy.filter(|_| self.no_proxy != "*") {
            let proxy = Proxy::all(proxy).map_err(|error| unusable(&error.without_url()))?;
            builder = builder.proxy(proxy.no_proxy(NoProxy::from_string(&self.no_proxy)));
        }
        builder.build().map_err(|error| unusable(&error))
    }
}

fn is_secure(url: &Url) -> bool {
    url.scheme() == "https"
}

fn parse_proxy(variable: &str, value: &str) -> Result<Url, Error> {
    let with_scheme = if value.contains("://") { value.to_owned() } else { format!("http://{value}") };
    // The message leaves the value out, since it may hold a password.
    Url::parse(&with_scheme).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
        Error::Settings(format!("${variable} must have the form [http[s]://][user:password@]host[:port]"))
    })
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is far quicker to build")]
pub(crate) fn crypto_provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificates in `$SSL_CERT_FILE` and `$SSL_CERT_DIR`, or else the system's.
fn system_roots() -> Result<rustls::RootCertStore, Error> {
    let found = rustls_native_certs::load_native_certs();
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        return Err(Error::Settings(format!(
            "found no certificate authority to trust{cause}; install the system's CA certificates, \
             or name a PEM file in $SSL_CERT_FILE"
        )));
    }
    Ok(roots)
}
