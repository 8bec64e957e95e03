//! The certificates in a Java trust store, which is in JKS or in PKCS #12 format.
//!
//! The crates for these formats bring some fifty others, for keys and attributes that are of no use here.
//! A store's checksum is not verified: it is the user's own file, as a PEM file is.

use std::io;
use std::path::Path;

use bytes::Buf;
use der::asn1::{AnyRef, ObjectIdentifier};
use der::{Decode, Encode, Reader, SliceReader};
use rustls::pki_types::CertificateDer;

use crate::text;

const MAX_SIZE: u64 = 64 << 20;

const JKS_MAGIC: [u8; 4] = [0xFE, 0xED, 0xFE, 0xED];
const JKS_KEY: u32 = 1;
const JKS_CERTIFICATE: u32 = 2;

const ENCRYPTED_DATA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.7.6");
const CERTIFICATE_BAG: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.12.10.1.3");

// These are paths for `descend`, named after the fields that they lead to.
const AUTHENTICATED_SAFE: &[usize] = &[1, 1, 0, 0];
const SAFE_CONTENTS: &[usize] = &[1, 0, 0];
const ENCRYPTED_CONTENT_INFO: &[usize] = &[1, 0, 1];
const ENCRYPTION_ALGORITHM: &[usize] = &[1];
const ENCRYPTED_CONTENT: &[usize] = &[2];
const CERT_VALUE: &[usize] = &[1, 0, 1, 0];

type Certificates = Vec<CertificateDer<'static>>;

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("is neither a JKS nor a PKCS #12 file")]
    Malformed,
    #[error("is encrypted with a cipher other than AES, as Java 11 and older do")]
    OldCipher,
    #[error("does not open with -Djavax.net.ssl.trustStorePassword")]
    Password,
}

impl From<der::Error> for Problem {
    fn from(_: der::Error) -> Self {
        Self::Malformed
    }
}

pub(super) fn read(path: &Path, password: &str) -> io::Result<Certificates> {
    parse(&text::read_bytes(path, MAX_SIZE)?, password)
        .map_err(|problem| io::Error::other(format!("{} {problem}", path.display())))
}

fn parse(bytes: &[u8], password: &str) -> Result<Certificates, Problem> {
    match bytes.strip_prefix(&JKS_MAGIC) {
        Some(rest) => from_jks(rest).ok_or(Problem::Malformed),
        None => from_pkcs12(bytes, password),
    }
}

fn from_jks(mut rest: &[u8]) -> Option<Certificates> {
    fn text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = rest.try_get_u16().ok()?;
        rest.split_off(..length.into())
    }
    fn block<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = rest.try_get_u32().ok()?;
        rest.split_off(..length.try_into().ok()?)
    }
    let (version, entries) = (rest.try_get_u32().ok()?, rest.try_get_u32().ok()?);
    let mut certificates = Vec::new();
    for _ in 0..entries {
        let kind = rest.try_get_u32().ok()?;
        let _alias = text(&mut rest)?;
        let _date = rest.try_get_u64().ok()?;
        let chain_length = match kind {
            JKS_KEY => block(&mut rest).and_then(|_key| rest.try_get_u32().ok())?,
            JKS_CERTIFICATE => 1,
            _ => return None,
        };
        for index in 0..chain_length {
            if version > 1 {
                text(&mut rest)?;
            }
            let certificate = block(&mut rest)?;
            // Of a key's chain, Java trusts only the key's own certificate.
            if index == 0 {
                certificates.push(certificate.to_vec().into());
            }
        }
    }
    Some(certificates)
}

/// The structures are those of RFC 7292, sections 4 and 4.2.
fn from_pkcs12(bytes: &[u8], password: &str) -> Result<Certificates, Problem> {
    let authenticated_safe = descend(AnyRef::from_der(bytes)?, AUTHENTICATED_SAFE)?;
    let mut certificates = Vec::new();
    for content in children(authenticated_safe)? {
        let decrypted;
        let bags = if is_of_type(content, ENCRYPTED_DATA)? {
            let encrypted = descend(content, ENCRYPTED_CONTENT_INFO)?;
            let scheme = descend(encrypted, ENCRYPTION_ALGORITHM)?.to_der()?;
            let scheme = pkcs5::EncryptionScheme::try_from(&scheme[..]).map_err(|_| Problem::OldCipher)?;
            let scheme = scheme.pbes2().ok_or(Problem::OldCipher)?;
            let ciphertext = descend(encrypted, ENCRYPTED_CONTENT)?.value();
            decrypted = scheme.decrypt(password, ciphertext).map_err(|_| Problem::Password)?;
            AnyRef::from_der(&decrypted).map_err(|_| Problem::Password)?
        } else {
            descend(content, SAFE_CONTENTS)?
        };
        for bag in children(bags)? {
            if is_of_type(bag, CERTIFICATE_BAG)? {
                certificates.push(descend(bag, CERT_VALUE)?.value().to_vec().into());
            }
        }
    }
    Ok(certificates)
}

/// Returns the values within a sequence, an explicit tag, or a string of bytes that wraps them.
fn children(parent: AnyRef<'_>) -> Result<Vec<AnyRef<'_>>, Problem> {
    let mut reader = SliceReader::new(parent.value())?;
    let mut children = Vec::new();
    while !reader.is_finished() {
        children.push(AnyRef::decode(&mut reader)?);
    }
    Ok(children)
}

/// Returns the nested value that `path` leads to. Each index picks one of the [`children`].
fn descend<'a>(value: AnyRef<'a>, path: &[usize]) -> Result<AnyRef<'a>, Problem> {
    path.iter()
        .try_fold(value, |value, &index| children(value)?.get(index).copied().ok_or(Problem::Malformed))
}

fn is_of_type(sequence: AnyRef<'_>, kind: ObjectIdentifier) -> Result<bool, Problem> {
    Ok(descend(sequence, &[0])?.value() == kind.as_bytes())
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) {
    _ = parse(bytes, "sesame");
}

#[cfg(test)]
mod tests {
    use rustls::pki_types::pem::PemObject;

    use super::*;

    fn sample(name: &str) -> Vec<u8> {
        fs_err::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/trust-stores").join(name)).unwrap()
    }

    #[test]
    fn reads_what_keytool_writes() {
        let authority = CertificateDer::from_pem_slice(&sample("authority.pem")).unwrap();
        for name in ["store.jks", "aes.p12", "plain.p12"] {
            assert_eq!(parse(&sample(name), "sesame").unwrap(), std::slice::from_ref(&authority), "{name}");
        }
        assert!(matches!(parse(&sample("aes.p12"), "wrong"), Err(Problem::Password)));
        assert!(matches!(parse(&sample("rc2.p12"), "sesame"), Err(Problem::OldCipher)));
        assert!(matches!(parse(&sample("authority.pem"), ""), Err(Problem::Malformed)));
    }

    #[test]
    fn a_store_that_is_cut_short_is_refused() {
        // A JKS file ends in a checksum.
        for (bytes, trailer) in [(sample("store.jks"), 20), (sample("plain.p12"), 0)] {
            for length in 0..bytes.len() - trailer {
                assert!(matches!(parse(&bytes[..length], ""), Err(Problem::Malformed)));
            }
        }
    }
}
