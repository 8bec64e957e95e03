//! Bazel's strings are bytes, and the `starlark` crate's are Unicode. We bridge the two as Bazel's
//! own Java does: each character up to U+00FF stands for one byte.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// Turns each byte into one character. Text in this form is called wide.
pub(crate) fn widen(bytes: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(bytes) {
        Ok(text) if text.is_ascii() => Cow::Borrowed(text),
        _ => bytes.iter().copied().map(char::from).collect(),
    }
}

/// Undoes [`widen`]. A character above U+00FF is written as UTF-8.
pub(crate) fn narrow(wide: &str) -> Cow<'_, [u8]> {
    if wide.is_ascii() {
        return Cow::Borrowed(wide.as_bytes());
    }
    let mut bytes = Vec::with_capacity(wide.len());
    for character in wide.chars() {
        match u8::try_from(character) {
            Ok(byte) => bytes.push(byte),
            Err(_) => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    Cow::Owned(bytes)
}

/// Converts wide text for a message. Bytes that are not UTF-8 become U+FFFD.
pub(crate) fn readable(wide: &str) -> String {
    String::from_utf8_lossy(&narrow(wide)).into_owned()
}

/// Decodes wide text, or returns `None` if its bytes are not UTF-8.
pub(crate) fn unicode(wide: &str) -> Option<String> {
    String::from_utf8(narrow(wide).into_owned()).ok()
}

pub(crate) fn to_os_string(wide: &str) -> OsString {
    OsString::from_vec(narrow(wide).into_owned())
}

/// Any bytes, held as Starlark sees them. It displays as the text that they spell.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ByteText(String);

impl ByteText {
    pub(crate) fn from_wide(wide: &str) -> Self {
        Self(wide.to_owned())
    }

    pub(crate) fn as_wide(&self) -> &str {
        &self.0
    }

    pub(crate) fn to_path(&self) -> PathBuf {
        to_os_string(&self.0).into()
    }
}

impl From<&str> for ByteText {
    fn from(text: &str) -> Self {
        Self(widen(text.as_bytes()).into_owned())
    }
}

impl From<&Path> for ByteText {
    fn from(path: &Path) -> Self {
        Self(widen(path.as_os_str().as_bytes()).into_owned())
    }
}

impl fmt::Display for ByteText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&readable(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_survives() {
        let bytes: Vec<u8> = (0..=255).collect();
        assert_eq!(widen(&bytes).chars().count(), 256);
        assert_eq!(narrow(&widen(&bytes)), bytes);
        assert_eq!(ByteText::from("日本").to_string(), "日本");
    }
}
