//! Certificates and keys in PEM files, for the clients and for the server.

use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::settings::SetupError;
use crate::text;

/// The list is never empty.
#[derive(Clone)]
pub(crate) struct Certificates(Vec<CertificateDer<'static>>);

/// A certificate chain and its private key, both in PEM.
#[derive(Clone, Debug)]
pub(crate) struct IdentityFiles {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

pub(crate) struct Identity {
    pub(crate) chain: Vec<CertificateDer<'static>>,
    pub(crate) key: PrivateKeyDer<'static>,
}

impl Certificates {
    pub(crate) fn read(path: &Path) -> Result<Self, SetupError> {
        match CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(parsed) if !parsed.is_empty() => Ok(Self(parsed)),
            _ => Err(malformed(path, "one or more certificates")),
        }
    }

    pub(crate) fn as_roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.0.iter().cloned());
        roots
    }
}

impl Identity {
    pub(crate) fn read(files: &IdentityFiles) -> Result<Self, SetupError> {
        let Certificates(chain) = Certificates::read(&files.certificate)?;
        // The parser's own message may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(read(&files.key)?.as_bytes())
            .map_err(|_| malformed(&files.key, "an unencrypted private key"))?;
        Ok(Self { chain, key })
    }
}

fn read(path: &Path) -> Result<String, SetupError> {
    text::read(path).map_err(|error| SetupError(error.to_string()))
}

fn malformed(path: &Path, expected: &str) -> SetupError {
    SetupError(format!("{}: expected {expected} in PEM format", path.display()))
}
