//! One choice of roots and identity, in the form that each protocol's library takes.

use rustls::{ClientConfig, RootCertStore};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::download::crypto_provider;
use crate::remote::pem::{Certificates, PrivateKey};
use crate::remote::settings::{Connection, SetupError};

pub(crate) struct Tls {
    /// Without any, the system's.
    roots: Option<Certificates>,
    identity: Option<(Certificates, PrivateKey)>,
}

impl Tls {
    /// Reads the files that the user named. The system's roots are left for when they are needed.
    pub(crate) fn load(connection: &Connection) -> Result<Self, SetupError> {
        let roots = connection.tls_certificate.as_deref().map(Certificates::read).transpose()?;
        let identity = match &connection.tls_identity {
            Some(files) => Some((Certificates::read(&files.certificate)?, PrivateKey::read(&files.key)?)),
            None => None,
        };
        Ok(Self { roots, identity })
    }

    pub(super) fn for_grpc(&self) -> ClientTlsConfig {
        let config = match &self.roots {
            Some(roots) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&roots.text)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        match &self.identity {
            Some((chain, key)) => config.identity(Identity::from_pem(&chain.text, &key.text)),
            None => config,
        }
    }

    pub(super) fn for_http(&self, connection: &Connection) -> Result<ClientConfig, rustls::Error> {
        let mut roots = self.roots.as_ref().map_or_else(RootCertStore::empty, Certificates::as_roots);
        if self.roots.is_none() && connection.address.uses_tls() {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let builder = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        match &self.identity {
            Some((chain, key)) => builder.with_client_auth_cert(chain.parsed.clone(), key.parsed.clone_key()),
            None => Ok(builder.with_no_client_auth()),
        }
    }
}
