//! Hashes: the SHA-256 that names things in the cache, and the checksums that rules ask for.

mod checksum;
mod java;

use std::fmt;
use std::io::{self, Read};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::Digest as _;

pub(crate) use self::checksum::{Algorithm, Checksum, ChecksumError, ChecksumHasher};
pub(crate) use self::java::JavaFingerprint;

/// A SHA-256 hash. It is written as 64 lowercase hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Digest(pub(crate) [u8; 32]);

impl Digest {
    pub(crate) fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    /// Returns the hash and the length of all that `reader` yields.
    pub(crate) fn of_reader(reader: impl Read) -> io::Result<(Self, u64)> {
        let mut hasher = Sha256::default();
        let size = drain(reader, |chunk| hasher.update(chunk))?;
        Ok((hasher.finish(), size))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(faster_hex::hex_encode(&self.0, &mut [0; 64]).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = ChecksumError;

    fn from_str(text: &str) -> Result<Self, ChecksumError> {
        faster_hex::hex_decode_array(text.as_bytes())
            .map(Self)
            .map_err(|_| ChecksumError::Hex { text: text.to_owned(), algorithm: Algorithm::Sha256 })
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// Computes a [`Digest`] piece by piece.
#[derive(Clone, Default)]
pub(crate) struct Sha256(sha2::Sha256);

impl Sha256 {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub(crate) fn finish(self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

/// Hashes a list of fields. Each carries its length, so that no two lists give the same bytes.
#[derive(Clone)]
pub(crate) struct Fingerprint(Sha256);

impl Fingerprint {
    /// `purpose` keeps apart the fingerprints of different kinds of thing.
    pub(crate) fn new(purpose: &str) -> Self {
        let mut fingerprint = Self(Sha256::default());
        fingerprint.field(purpose);
        fingerprint
    }

    pub(crate) fn field(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.count(bytes.len());
        self.0.update(bytes);
        self
    }

    /// Adds the length of a nested list, so that its end is unambiguous.
    pub(crate) fn count(&mut self, count: usize) -> &mut Self {
        self.0.update(&(count as u64).to_le_bytes());
        self
    }

    pub(crate) fn finish(&self) -> Digest {
        self.0.clone().finish()
    }
}

/// Reads `reader` to its end, passes each chunk to `consume`, and returns the number of bytes.
fn drain(mut reader: impl Read, mut consume: impl FnMut(&[u8])) -> io::Result<u64> {
    let mut buffer = [0; 64 * 1024];
    let mut total = 0;
    loop {
        match reader.read(&mut buffer) {
            Ok(0) => return Ok(total),
            Ok(count) => {
                consume(&buffer[..count]);
                total += count as u64;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_do_not_run_together() {
        let of = |a: &str, b: &str| Fingerprint::new("test").field(a).field(b).finish();
        assert_ne!(of("ab", "c"), of("a", "bc"));
    }
}
