//! Module versions and their order.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// `RELEASE[-PRERELEASE]`, without any `+BUILD`. The empty version, which overrides have, is the highest.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Version(String);

#[derive(Debug, thiserror::Error)]
#[error(
    "invalid version {0:?}: write parts of letters and digits with dots between, as in 1.2.3 or 2.0-rc.1"
)]
pub(super) struct InvalidVersion(String);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Part<'a> {
    Number(u64, &'a str),
    Word(&'a str),
}

fn parts(text: &str) -> impl Iterator<Item = Part<'_>> {
    let number = |part: &str| part.parse().ok().filter(|_| part.bytes().all(|byte| byte.is_ascii_digit()));
    text.split('.').map(move |part| number(part).map_or(Part::Word(part), |value| Part::Number(value, part)))
}

impl Version {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    fn split(&self) -> (&str, &str) {
        self.0.split_once('-').unwrap_or((&self.0, ""))
    }
}

impl FromStr for Version {
    type Err = InvalidVersion;

    fn from_str(text: &str) -> Result<Self, InvalidVersion> {
        let is_part = |part: &str| {
            !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let (version, build) = text.split_once('+').unwrap_or((text, "0"));
        let (release, prerelease) = version.split_once('-').unwrap_or((version, "0"));
        if text.is_empty() || [release, prerelease, build].iter().all(|list| list.split('.').all(is_part)) {
            Ok(Self(version.to_owned()))
        } else {
            Err(InvalidVersion(text.to_owned()))
        }
    }
}

impl Ord for Version {
    fn cmp(&self, other: &Self) -> Ordering {
        let ((release, prerelease), (other_release, other_prerelease)) = (self.split(), other.split());
        (self.is_empty().cmp(&other.is_empty()))
            .then_with(|| parts(release).cmp(parts(other_release)))
            .then_with(|| prerelease.is_empty().cmp(&other_prerelease.is_empty()))
            .then_with(|| parts(prerelease).cmp(parts(other_prerelease)))
    }
}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_empty() { "_" } else { &self.0 })
    }
}

/// A module at a version. The default is the root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct ModuleKey {
    pub(super) name: String,
    pub(super) version: Version,
}

impl ModuleKey {
    pub(super) fn unversioned(name: &str) -> Self {
        Self { name: name.to_owned(), version: Version::default() }
    }

    pub(super) fn is_root(&self) -> bool {
        self.name.is_empty()
    }
}

impl fmt::Display for ModuleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() {
            f.write_str("the root module")
        } else {
            write!(f, "{}@{}", self.name, self.version)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn versions_sort_as_in_bazel() {
        let order = [
            "1.0-1",
            "1.0-a",
            "1.0-a.1",
            "1.0",
            "1.0.0",
            "1.0.0.bcr.1",
            "1.9",
            "1.10",
            "1.a",
            "2024-07-02",
            "",
        ];
        let versions = order.map(|text| text.parse::<Version>().unwrap());
        assert!(versions.is_sorted_by(|lower, higher| lower < higher));
        assert_eq!("1.0+build".parse::<Version>().unwrap().as_str(), "1.0");
    }

    #[test]
    fn malformed_versions_are_refused() {
        for text in ["1..0", "-1", "1-", "1+", "1/2", "..", "1 "] {
            assert!(text.parse::<Version>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_order_is_total(texts in prop::collection::vec("[019a.+-]{0,6}", 0..30)) {
            let mut versions: Vec<Version> = texts.iter().filter_map(|text| text.parse().ok()).collect();
            versions.sort();
            for (index, lower) in versions.iter().enumerate() {
                for higher in &versions[index..] {
                    prop_assert_eq!(lower.cmp(higher), if lower == higher { Ordering::Equal } else { Ordering::Less });
                }
            }
        }
    }
}
