//! The client's side of TLS: the certificate authorities that it trusts, and its own certificate.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustls::{ClientConfig, RootCertStore};

use super::java_trust_store;
use super::pem::{Certificates, Identity};
use super::settings::{Settings, SetupError};
use crate::report::Reporter;

const JAVA_TRUST_STORE: &str = "javax.net.ssl.trustStore";
/// This is the password of the JDK's own store, and so of most copies of it.
const USUAL_PASSWORD: &str = "changeit";

/// The authorities are read on first use, since reading them takes longer than a whole fetch from the cache.
#[derive(Clone)]
pub(crate) struct Tls(Arc<Shared>);

struct Shared {
    authorities: Authorities,
    identity: Option<Identity>,
    config: OnceLock<Result<Arc<ClientConfig>, SetupError>>,
}

#[derive(Clone)]
enum Authorities {
    /// Trusts those in `$SSL_CERT_FILE` and `$SSL_CERT_DIR`, or else the system's.
    System,
    /// Trusts those in a Java trust store, and the system's too, as a committed store often suits only some machines.
    Java {
        store: PathBuf,
        password: String,
        reporter: Reporter,
    },
    Only(Certificates),
}

impl Tls {
    pub(super) fn new(settings: &Settings, reporter: Reporter) -> Self {
        // `NONE` is Java's word for a store that is no file.
        let authorities = match settings.java_property(JAVA_TRUST_STORE).filter(|path| *path != "NONE") {
            Some(path) => {
                let password = settings.java_property("javax.net.ssl.trustStorePassword");
                let password = password.unwrap_or(USUAL_PASSWORD).to_owned();
                Authorities::Java { store: settings.workspace.join(path), password, reporter }
            }
            None => Authorities::System,
        };
        Self(Arc::new(Shared { authorities, identity: None, config: OnceLock::new() }))
    }

    /// Returns the setup for one server, which may have `authorities` of its own and ask for a client certificate.
    pub(crate) fn for_server(&self, authorities: Option<Certificates>, identity: Option<Identity>) -> Self {
        if authorities.is_none() && identity.is_none() {
            return self.clone();
        }
        let authorities = authorities.map_or_else(|| self.0.authorities.clone(), Authorities::Only);
        Self(Arc::new(Shared { authorities, identity, config: OnceLock::new() }))
    }

    pub(super) fn config(&self) -> Result<Arc<ClientConfig>, SetupError> {
        self.0.config.get_or_init(|| self.build().map(Arc::new)).clone()
    }

    /// Tells the user what to do about a certificate that is not trusted.
    pub(super) fn advice(&self) -> String {
        let by_variable = "$SSL_CERT_FILE can name the authorities to trust";
        match self.0.authorities {
            Authorities::System => by_variable.to_owned(),
            Authorities::Java { .. } => format!("besides those in -D{JAVA_TRUST_STORE}, {by_variable}"),
            Authorities::Only(_) => "check --tls_certificate".to_owned(),
        }
    }

    fn build(&self) -> Result<ClientConfig, SetupError> {
        let unusable = |error: rustls::Error| SetupError(format!("cannot set up TLS: {error}"));
        let builder = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_root_certificates(self.0.authorities.load()?);
        match &self.0.identity {
            Some(Identity { chain, key }) => {
                builder.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(unusable)
            }
            None => Ok(builder.with_no_client_auth()),
        }
    }
}

impl Authorities {
    fn load(&self) -> Result<RootCertStore, SetupError> {
        let mut roots = RootCertStore::empty();
        match self {
            Self::Only(certificates) => return Ok(certificates.as_roots()),
            Self::System => {}
            Self::Java { store, password, reporter } => match java_trust_store::read(store, password) {
                Ok(certificates) => _ = roots.add_parsable_certificates(certificates),
                Err(error) => reporter.warn(format!(
                    "going on without the authorities in -D{JAVA_TRUST_STORE}: {error}; \
                     $SSL_CERT_FILE can name a PEM file in its place"
                )),
            },
        }
        let found = rustls_native_certs::load_native_certs();
        roots.add_parsable_certificates(found.certs);
        if roots.is_empty() {
            let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
            return Err(SetupError(format!(
                "found no certificate authority to trust{cause}; install the system's CA certificates, \
                 or name a PEM file in $SSL_CERT_FILE"
            )));
        }
        Ok(roots)
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is far quicker to build")]
pub(crate) fn crypto_provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
