//! Hashes values as Bazel's own fingerprints do: numbers as varints, and strings after their length.

use super::{Digest, Sha256};
use crate::byte_text::widen;

#[derive(Default)]
pub(crate) struct JavaFingerprint(Sha256);

impl JavaFingerprint {
    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(bytes);
        self
    }

    pub(crate) fn number(&mut self, number: i64) -> &mut Self {
        let mut bytes = Vec::new();
        prost::encoding::encode_varint(number.cast_unsigned(), &mut bytes);
        self.bytes(&bytes)
    }

    pub(crate) fn count(&mut self, count: usize) -> &mut Self {
        self.number(count.try_into().unwrap_or(i64::MAX))
    }

    /// Adds a Java string that has exactly these characters.
    pub(crate) fn string(&mut self, string: &str) -> &mut Self {
        self.count(string.len()).bytes(string.as_bytes())
    }

    /// Adds text that Bazel holds as one character for each byte.
    pub(crate) fn text(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.string(&widen(text.as_ref()))
    }

    /// Adds the number of texts, and then each of them.
    pub(crate) fn texts<T: AsRef<[u8]>>(&mut self, texts: impl IntoIterator<Item = T>) -> &mut Self {
        let texts = Vec::from_iter(texts);
        self.count(texts.len());
        texts.into_iter().fold(self, Self::text)
    }

    pub(crate) fn finish(&self) -> Digest {
        self.0.clone().finish()
    }
}
