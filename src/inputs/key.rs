//! HPre: the hash of all that is known about a fetch before it runs.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Environment, Recorded};
use crate::digest::{Digest, Fingerprint};

/// Raise it when the same inputs would now give another tree, as after a fix to unpacking.
const FORMAT: usize = 1;

/// What the part for a declared variable is called, before the variable's name.
const VARIABLE: &str = "variable ";

/// In an outline, this stands before the name of a part whose value is spelt out.
const VALUE: &str = "=";

#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub(crate) digest: Digest,
    parts: Vec<(String, Digest)>,
    values: Vec<(String, String)>,
    code: Arc<[Recorded]>,
}

/// A few digits of the hash of each part of a key, which is enough to see that it changed.
///
/// Every hit reads one and hardly any looks into it, so it stays JSON until then.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outline(Box<RawValue>);

pub(crate) struct KeyBuilder {
    fingerprint: Fingerprint,
    parts: Vec<(String, Digest)>,
    values: Vec<(String, String)>,
    code: Arc<[Recorded]>,
}

impl KeyBuilder {
    pub(crate) fn new(purpose: &str) -> Self {
        let mut fingerprint = Fingerprint::new(purpose);
        fingerprint.count(FORMAT);
        Self { fingerprint, parts: Vec::new(), values: Vec::new(), code: Arc::default() }
    }

    /// `name` is how `explain` speaks of the part.
    pub(crate) fn part(&mut self, name: &str, value: Digest) -> &mut Self {
        self.fingerprint.field(name).field(value.0);
        self.parts.push((name.to_owned(), value));
        self
    }

    /// Keeps a part's value for `explain`. It is stored in the cache, so it must be no secret.
    pub(crate) fn show(&mut self, name: &str, value: String) {
        self.values.push((format!("{VALUE}{name}"), value));
    }

    pub(crate) fn variable(&mut self, name: &str, environment: &Environment) {
        self.part(&format!("{VARIABLE}{name}"), environment.variable_digest(name));
    }

    /// The `.bzl` files, whose `digest` covers all of their `inputs`.
    pub(crate) fn code(&mut self, digest: &Digest, inputs: &Arc<[Recorded]>) {
        self.fingerprint.field("code").field(digest.0);
        self.code = Arc::clone(inputs);
    }

    pub(crate) fn finish(self) -> Key {
        Key { digest: self.fingerprint.finish(), parts: self.parts, values: self.values, code: self.code }
    }
}

impl Key {
    pub(crate) fn outline(&self) -> Outline {
        let code = self.code.iter().map(|recorded| (recorded.input.to_string(), recorded.value));
        let parts = self.parts.iter().cloned().chain(code);
        let parts = parts.map(|(name, value)| (name, format!("{value:.8}")));
        let parts: IndexMap<_, _> = parts.chain(self.values.iter().cloned()).collect();
        Outline(serde_json::value::to_raw_value(&parts).unwrap_or_default())
    }
}

impl Outline {
    /// By the names that `explain` gives them.
    pub(crate) fn parts(&self) -> IndexMap<String, String> {
        self.read().into_iter().filter(|(name, _)| !name.starts_with(VALUE)).collect()
    }

    /// The value of a part, if it was one to keep.
    pub(crate) fn value(&self, part: &str) -> Option<String> {
        self.read().swap_remove(&format!("{VALUE}{part}"))
    }

    fn read(&self) -> IndexMap<String, String> {
        serde_json::from_str(self.0.get()).unwrap_or_default()
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = String> {
        self.parts().into_keys().filter_map(|part| Some(part.strip_prefix(VARIABLE)?.to_owned()))
    }
}
