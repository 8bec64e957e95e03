//! The result of prewarming.

use super::Error;
use crate::ops::hand_over::Handed;
use crate::ops::prewarm::Warmed;

/// What prewarming did, and what it left. Repositories have their canonical names, without `@@`.
#[derive(Debug)]
pub struct Prewarmed {
    shared: Vec<String>,
    not_shared: Vec<(String, String)>,
    unknown: Vec<String>,
    failures: Vec<(String, Error)>,
    given_to_bazel: Vec<String>,
    left_to_bazel: Vec<(String, String)>,
}

impl Prewarmed {
    pub(super) fn new(warmed: Warmed, handed: &Handed) -> Self {
        let bare = |name: &str| name.trim_start_matches('@').to_owned();
        let left_to_bazel = match &handed.deliveries {
            Ok(deliveries) => (deliveries.iter())
                .filter_map(|(name, one)| {
                    Some((name.as_str().to_owned(), one.result.as_ref().err()?.to_string()))
                })
                .collect(),
            Err(obstacle) => {
                let made = warmed
                    .shared
                    .iter()
                    .map(|name| name.as_str())
                    .chain(warmed.not_shared.iter().map(|one| &*one.name));
                made.map(|name| (bare(name), obstacle.to_string())).collect()
            }
        };
        Self {
            given_to_bazel: handed.done().into_keys().map(|name| name.as_str().to_owned()).collect(),
            left_to_bazel,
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

    /// The repositories that Bazel will find done.
    pub fn given_to_bazel(&self) -> impl Iterator<Item = &str> {
        self.given_to_bazel.iter().map(String::as_str)
    }

    /// The repositories that were made, but whose rules Bazel will run again, each with the reason.
    pub fn left_to_bazel(&self) -> impl Iterator<Item = (&str, &str)> {
        self.left_to_bazel.iter().map(|(name, reason)| (name.as_str(), reason.as_str()))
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
