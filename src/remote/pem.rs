//! Certificates and keys in PEM files, for the clients and for the server.

use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::settings::SetupError;
use crate::text;

/// A file that has been read, and that holds what it is meant to.
pub(crate) struct Pem<T> {
    pub(super) text: String,
    pub(crate) parsed: T,
}

pub(crate) type Certificates = Pem<Vec<CertificateDer<'static>>>;
pub(crate) type PrivateKey = Pem<PrivateKeyDer<'static>>;

impl Certificates {
    pub(crate) fn read(path: &Path) -> Result<Self, SetupError> {
        let text = text::read(path)?;
        match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(parsed) if !parsed.is_empty() => Ok(Self { text, parsed }),
            _ => Err(malformed(path, "expected one or more certificates in PEM format")),
        }
    }

    pub(crate) fn as_roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.parsed.iter().cloned());
        roots
    }
}

impl PrivateKey {
    pub(crate) fn read(path: &Path) -> Result<Self, SetupError> {
        let text = text::read(path)?;
        // The parser's own message may quote a line of the key.
        let parsed = PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| malformed(path, "expected an unencrypted private key in PEM format"))?;
        Ok(Self { text, parsed })
    }
}

fn malformed(path: &Path, problem: &'static str) -> SetupError {
    SetupError::Pem { path: path.to_owned(), problem }
}
