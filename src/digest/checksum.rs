//! The checksums that rules ask for, in any algorithm that Bazel knows.

use std::fmt;
use std::io::{self, Read};
use std::str::FromStr;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::Digest as _;

use super::{Digest, drain};

/// The checksum algorithms that Bazel knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Algorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    Blake3,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 5] = [Self::Sha1, Self::Sha256, Self::Sha384, Self::Sha512, Self::Blake3];

    /// Returns the name that is used in an integrity string, and for the directory in the download cache.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
            Self::Blake3 => "blake3",
        }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name() == name)
    }

    pub(crate) fn byte_count(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 | Self::Blake3 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }
}

/// A hash together with its algorithm. It is written as a Subresource Integrity string.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Checksum {
    algorithm: Algorithm,
    bytes: Box<[u8]>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ChecksumError {
    #[error("invalid {} checksum {text:?}: it must be {} hex digits", algorithm.name(), algorithm.byte_count() * 2)]
    Hex { text: String, algorithm: Algorithm },
    #[error(
        "invalid integrity checksum {0:?}: it must be sha1, sha256, sha384, sha512 or blake3, \
         a dash, and the hash in base64"
    )]
    Integrity(String),
}

impl Checksum {
    pub(crate) fn of(algorithm: Algorithm, bytes: impl AsRef<[u8]>) -> Self {
        let mut hasher = ChecksumHasher::new(algorithm);
        hasher.update(bytes.as_ref());
        hasher.finish()
    }

    /// Returns the checksum and the length of all that `reader` yields.
    pub(crate) fn of_reader(algorithm: Algorithm, reader: impl Read) -> io::Result<(Self, u64)> {
        let mut hasher = ChecksumHasher::new(algorithm);
        let size = drain(reader, |chunk| hasher.update(chunk))?;
        Ok((hasher.finish(), size))
    }

    pub(crate) fn from_hex(algorithm: Algorithm, text: &str) -> Result<Self, ChecksumError> {
        faster_hex::hex_decode_vec(text.as_bytes())
            .ok()
            .and_then(|bytes| Self::from_bytes(algorithm, bytes))
            .ok_or_else(|| ChecksumError::Hex { text: text.to_owned(), algorithm })
    }

    /// Returns `None` if the algorithm's hashes have another length.
    pub(crate) fn from_bytes(algorithm: Algorithm, bytes: Vec<u8>) -> Option<Self> {
        (bytes.len() == algorithm.byte_count()).then(|| Self { algorithm, bytes: bytes.into() })
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn hex(&self) -> String {
        faster_hex::hex_string(&self.bytes)
    }

    pub(crate) fn as_sha256(&self) -> Option<Digest> {
        let bytes = (*self.bytes).try_into().ok()?;
        (self.algorithm == Algorithm::Sha256).then_some(Digest(bytes))
    }
}

impl From<Digest> for Checksum {
    fn from(digest: Digest) -> Self {
        Self { algorithm: Algorithm::Sha256, bytes: digest.0.into() }
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.algorithm.name(), BASE64.encode(&self.bytes))
    }
}

impl FromStr for Checksum {
    type Err = ChecksumError;

    fn from_str(text: &str) -> Result<Self, ChecksumError> {
        // Java's decoder, and so Bazel, does not insist on padding or on clean trailing bits.
        const LENIENT: base64::engine::GeneralPurpose = base64::engine::GeneralPurpose::new(
            &base64::alphabet::STANDARD,
            base64::engine::GeneralPurposeConfig::new()
                .with_decode_allow_trailing_bits(true)
                .with_decode_padding_mode(base64::engine::DecodePaddingMode::Indifferent),
        );
        text.split_once('-')
            .and_then(|(name, hash)| {
                Self::from_bytes(Algorithm::from_name(name)?, LENIENT.decode(hash).ok()?)
            })
            .ok_or_else(|| ChecksumError::Integrity(text.to_owned()))
    }
}

impl Serialize for Checksum {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Checksum {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// Computes a [`Checksum`] piece by piece.
pub(crate) enum ChecksumHasher {
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
    Sha384(sha2::Sha384),
    Sha512(sha2::Sha512),
    Blake3(Box<blake3::Hasher>),
}

impl ChecksumHasher {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Sha1 => Self::Sha1(Default::default()),
            Algorithm::Sha256 => Self::Sha256(Default::default()),
            Algorithm::Sha384 => Self::Sha384(Default::default()),
            Algorithm::Sha512 => Self::Sha512(Default::default()),
            Algorithm::Blake3 => Self::Blake3(Default::default()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha1(hasher) => hasher.update(bytes),
            Self::Sha256(hasher) => hasher.update(bytes),
            Self::Sha384(hasher) => hasher.update(bytes),
            Self::Sha512(hasher) => hasher.update(bytes),
            Self::Blake3(hasher) => _ = blake3::Hasher::update(hasher, bytes),
        }
    }

    pub(crate) fn finish(self) -> Checksum {
        let (algorithm, bytes) = match self {
            Self::Sha1(hasher) => (Algorithm::Sha1, hasher.finalize().to_vec()),
            Self::Sha256(hasher) => (Algorithm::Sha256, hasher.finalize().to_vec()),
            Self::Sha384(hasher) => (Algorithm::Sha384, hasher.finalize().to_vec()),
            Self::Sha512(hasher) => (Algorithm::Sha512, hasher.finalize().to_vec()),
            Self::Blake3(hasher) => {
                (Algorithm::Blake3, blake3::Hasher::finalize(&hasher).as_bytes().to_vec())
            }
        };
        Checksum { algorithm, bytes: bytes.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integrity_strings_round_trip() {
        let empty = "sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=";
        assert_eq!(Checksum::from(Digest::of("")).to_string(), empty);
        for algorithm in Algorithm::ALL {
            let checksum = Checksum::of(algorithm, "text");
            assert_eq!(checksum.to_string().parse::<Checksum>().unwrap(), checksum);
        }
        assert!(empty.replace("sha256", "sha512").parse::<Checksum>().is_err());
    }
}
