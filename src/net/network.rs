//! The network settings of one run, and the state that all its requests share.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderValue;
use tokio::runtime::{Builder, Runtime};
use url::Url;

use super::connect::Connector;
use super::helpers::CredentialHelpers;
use super::login::basic;
use super::netrc::Netrc;
use super::proxy::Proxies;
use super::settings::{Settings, SetupError};
use super::target::is_loopback;
use super::tls::Tls;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::tasks::core_count;

/// The runtime's threads only move and hash bytes, so a few keep up with any network.
const MAX_THREADS: usize = 4;

/// This reads no file and starts no thread until it is used, since a fetch from the cache needs none of it.
pub(crate) struct Network {
    settings: Settings,
    proxies: Arc<Proxies>,
    tls: Tls,
    helpers: CredentialHelpers,
    netrc: OnceLock<Netrc>,
    runtime: OnceLock<io::Result<Runtime>>,
    reporter: Reporter,
}

impl Network {
    pub(crate) fn new(
        settings: Settings,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, SetupError> {
        Ok(Self {
            proxies: Arc::new(Proxies::new(&settings)),
            tls: Tls::new(&settings, reporter.clone()),
            helpers: CredentialHelpers::new(&settings, reporter.clone(), interrupt)?,
            netrc: OnceLock::new(),
            runtime: OnceLock::new(),
            settings,
            reporter,
        })
    }

    /// Makes connections through the user's proxies, trusting the user's authorities.
    pub(crate) fn connector(&self, timeout: Duration) -> Connector {
        Connector::new(Arc::clone(&self.proxies), self.tls.clone(), timeout)
    }

    pub(crate) fn tls(&self) -> &Tls {
        &self.tls
    }

    pub(crate) fn helpers(&self) -> &CredentialHelpers {
        &self.helpers
    }

    /// Returns the `Authorization` header that the user's netrc file gives for the host of `url`.
    pub(crate) fn netrc_login(&self, url: &Url) -> Option<HeaderValue> {
        let (name, password) = self.netrc().login(url.host_str()?)?;
        basic(crate::byte_text::narrow(&format!("{name}:{password}")))
    }

    /// Like [`Self::netrc_login`], but ignores the entry `default`, and requires TLS or loopback. It is for a server
    /// that a file in the checkout may have named.
    pub(crate) fn strict_netrc_login(&self, url: &Url) -> Option<HeaderValue> {
        let host = url.host_str()?;
        let is_private = url.scheme() == "https" || is_loopback(host);
        if is_private && self.netrc().names(host) { self.netrc_login(url) } else { None }
    }

    fn netrc(&self) -> &Netrc {
        self.netrc.get_or_init(|| Netrc::load(&self.settings, &self.reporter))
    }

    /// Returns the runtime on which blocking callers run their requests. The first call starts it.
    pub(crate) fn runtime(&self) -> Result<&Runtime, SetupError> {
        let runtime = self.runtime.get_or_init(|| {
            let threads = core_count().clamp(2, MAX_THREADS);
            Builder::new_multi_thread().worker_threads(threads).thread_name("network").enable_all().build()
        });
        runtime.as_ref().map_err(|error| SetupError(format!("cannot start the network's threads: {error}")))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // A plain drop would wait for name lookups, which cannot be cancelled.
        if let Some(Ok(runtime)) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guarded_login_needs_an_entry_of_its_own_and_a_private_way() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "machine a.test login ann machine localhost login ann default login guest")
            .unwrap();
        let settings = Settings { env: [("NETRC".into(), file.path().into())].into(), ..Settings::default() };
        let network = Network::new(settings, Reporter::silent(), Interrupt::default()).unwrap();
        let urls = ["https://a.test", "http://localhost", "http://a.test", "https://b.test"];
        let is_sent = urls.map(|url| network.strict_netrc_login(&url.parse().unwrap()).is_some());
        assert_eq!(is_sent, [true, true, false, false]);
    }
}
