//! The files of `@bazel_tools`, which are part of the binary.

use crate::digest::{Digest, Fingerprint};

/// Each file's path within the repository, and its contents.
pub(crate) const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/rules.rs"));

pub(crate) fn file(path: &str) -> Option<&'static [u8]> {
    FILES.iter().find(|(name, _)| *name == path).map(|(_, contents)| *contents)
}

pub(crate) fn digest() -> Digest {
    let mut fingerprint = Fingerprint::new("bazel_tools");
    for (name, contents) in FILES {
        fingerprint.field(name).field(contents);
    }
    fingerprint.finish()
}
