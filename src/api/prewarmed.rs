//! The result of prewarming.

use super::Error;
use crate::ops::prewarm::Warmed;

/// What prewarming did, and what it left. Repositories have their canonical names, without `@@`.
#[derive(Debug)]
pub struct Prewarmed {
    shared: Vec<String>,
    not_shared: Vec<(String, String)>,
    unknown: Vec<String>,
    failures: Vec<(String, Error)>,
}

impl Prewarmed {
    pub(super) fn new(warmed: Warmed) -> Self {
        let bare = |name: &str| name.trim_start_matches('@').to_owned();
        Self {
            shared: warmed.shared.iter().map(|name| name.as_str().to_owned()).collect(),
            not_shared: warmed.not_shared.into_iter().map(|one| (bare(&one.name), one.reason)).collect(),
            unknown: warmed.unknown,
            failures: warmed
                .failures
                .into_iter()
                .map(|(name, error)| (bare(&name), Error::new(error)))
                .collect(),
        }
    }

    /// The repositories that are in the cache now.
    pub fn shared(&self) -> impl Iterator<Item = &str> {
        self.shared.iter().map(String::as_str)
    }

    /// The repositories that were made but are not in the cache, each with the reason.
    pub fn not_shared(&self) -> impl Iterator<Item = (&str, &str)> {
        self.not_shared.iter().map(|(name, reason)| (name.as_str(), reason.as_str()))
    }

    /// The entries of `repofetch.repos` that name nothing.
    pub fn unknown(&self) -> impl Iterator<Item = &str> {
        self.unknown.iter().map(String::as_str)
    }

    /// The repositories and extensions that failed, each with its error.
    pub fn failures(&self) -> impl Iterator<Item = (&str, &Error)> {
        self.failures.iter().map(|(name, error)| (name.as_str(), error))
    }
}
