//! The server's side of TLS.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio_rustls::TlsAcceptor;

use super::settings::TlsSettings;
use crate::net::{Certificates, Identity, crypto_provider};
use crate::remote::SetupError;

pub(super) fn acceptor(settings: &TlsSettings) -> Result<TlsAcceptor, SetupError> {
    let unusable = |error: &dyn std::error::Error| SetupError::Tls(error.to_string());
    let provider = crypto_provider();
    let verifier = match &settings.client_roots {
        Some(path) => {
            let roots = Arc::new(Certificates::read(path)?.as_roots());
            let builder = WebPkiClientVerifier::builder_with_provider(roots, Arc::clone(&provider));
            builder.build().map_err(|error| unusable(&error))?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let Identity { chain, key } = Identity::read(&settings.identity)?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key))
        .map_err(|error| unusable(&error))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}
