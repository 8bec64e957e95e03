//! HPre: the hash of all that is known about a fetch before it runs.

use std::sync::Arc;

use indexmap::IndexMap;

use super::Recorded;
use crate::digest::{Digest, Fingerprint};

/// Raise it when the same inputs would now give another tree, as after a fix to unpacking.
const FORMAT: usize = 1;

#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub(crate) digest: Digest,
    parts: Vec<(String, Digest)>,
    code: Arc<[Recorded]>,
}

pub(crate) struct KeyBuilder {
    fingerprint: Fingerprint,
    parts: Vec<(String, Digest)>,
    code: Arc<[Recorded]>,
}

impl KeyBuilder {
    pub(crate) fn new(purpose: &str) -> Self {
        let mut fingerprint = Fingerprint::new(purpose);
        fingerprint.count(FORMAT);
        Self { fingerprint, parts: Vec::new(), code: Arc::default() }
    }

    /// `name` is how `explain` speaks of the part.
    pub(crate) fn part(&mut self, name: &str, value: Digest) -> &mut Self {
        self.fingerprint.field(name).field(value.0);
        self.parts.push((name.to_owned(), value));
        self
    }

    /// The `.bzl` files, whose `digest` covers all of their `inputs`.
    pub(crate) fn code(&mut self, digest: &Digest, inputs: &Arc<[Recorded]>) {
        self.fingerprint.field("code").field(digest.0);
        self.code = Arc::clone(inputs);
    }

    pub(crate) fn finish(self) -> Key {
        Key { digest: self.fingerprint.finish(), parts: self.parts, code: self.code }
    }
}

impl Key {
    /// A few digits of each part's hash, which is enough to see that it changed.
    pub(crate) fn outline(&self) -> IndexMap<String, String> {
        let code = self.code.iter().map(|recorded| (recorded.input.to_string(), recorded.value));
        self.parts.iter().cloned().chain(code).map(|(name, value)| (name, format!("{value:.8}"))).collect()
    }
}
