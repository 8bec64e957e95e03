//! The Bazel release that is emulated. How releases differ in resolving and fetching is data in this directory.
//! The formats of their markers are in `bazel/format.rs`.

mod features;
mod lock_format;
mod members;
mod series;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use indexmap::IndexMap;

pub(crate) use self::features::Feature;
pub(crate) use self::lock_format::{LockFormat, NoneAttribute, Spelling};
pub(crate) use self::series::{Levels, RepoRuleGroups, Series, ToolsDep};
use self::series::{NEWEST, SERIES};

/// The oldest major release that is emulated.
pub(crate) const OLDEST_MAJOR: u32 = SERIES[0].major;

/// A release of Bazel. It displays as `native.bazel_version` gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Release {
    numbers: [u32; 3],
    /// This follows the numbers, as `rc1` or `-pre.20250101.1` does.
    suffix: String,
    certainty: Certainty,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Certainty {
    None,
    /// It is named by a word such as `latest` or by a commit, so it may be any release.
    Floating,
    /// The major release is known, and the rest is assumed.
    Series,
    Exact,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is no Bazel release; write one such as 8.4.2, 8.x or latest")]
pub(crate) struct UnknownRelease(String);

impl Default for Release {
    fn default() -> Self {
        Self { numbers: NEWEST.assumed, suffix: String::new(), certainty: Certainty::None }
    }
}

impl Release {
    fn named(numbers: [u32; 3]) -> Self {
        Self { numbers, suffix: String::new(), certainty: Certainty::Series }
    }

    pub(crate) fn numbers(&self) -> [u32; 3] {
        self.numbers
    }

    /// Tells whether this is a later minor or major release than the last one that we know of its series.
    pub(crate) fn is_newer_than_known(&self) -> bool {
        self.numbers[..2] > self.series().assumed[..2]
    }

    pub(crate) fn is_supported(&self) -> bool {
        self.numbers[0] >= OLDEST_MAJOR
    }

    /// Returns the directory in which this release keeps its users' files by default, on the system `os`.
    pub(crate) fn output_root(
        &self,
        os: &str,
        home: Option<&Path>,
        cache_home: Option<PathBuf>,
    ) -> Option<PathBuf> {
        let is_macos = os == "macos";
        let follows_variable = if is_macos { Feature::CacheHomeOnMacos } else { Feature::CacheHomeOnLinux };
        match cache_home {
            Some(cache_home) if self.has(follows_variable) => Some(cache_home.join("bazel")),
            _ if !is_macos => Some(home?.join(".cache/bazel")),
            _ if self.has(Feature::OutputRootInLibrary) => Some(home?.join("Library/Caches/bazel")),
            _ => Some("/private/var/tmp".into()),
        }
    }

    pub(crate) fn is_exact(&self) -> bool {
        self.certainty == Certainty::Exact
    }

    /// Drops what a distribution's build adds to its label, such as `- (@non-git)` or `-homebrew`.
    pub(crate) fn without_build_note(&self) -> Self {
        let is_prerelease = ["rc", "-pre"].iter().any(|start| self.suffix.starts_with(start));
        let suffix = if is_prerelease { self.suffix.split(' ').next().unwrap_or_default() } else { "" };
        Self { suffix: suffix.trim_end_matches('-').to_owned(), ..*self }
    }

    /// Returns false for a release candidate or a pre-release.
    pub(crate) fn is_final(&self) -> bool {
        self.without_build_note().suffix.is_empty()
    }

    /// Tells whether the release `found` is one that the user may have meant by this, as 8.4.2 is for `8.x`.
    pub(crate) fn admits(&self, found: &Self) -> bool {
        if self.certainty == Certainty::Floating {
            return true;
        }
        let [lowest, highest] = self.bounds();
        (lowest..=highest).contains(&found.numbers)
            && (!self.is_exact() || self.without_build_note() == found.without_build_note())
    }

    /// Returns the lowest and the highest release that the user may have meant.
    pub(crate) fn bounds(&self) -> [[u32; 3]; 2] {
        let major = self.numbers[0];
        if self.certainty == Certainty::Exact {
            [self.numbers; 2]
        } else {
            [[major, 0, 0], [major, u32::MAX, 0]]
        }
    }

    pub(crate) fn series(&self) -> &'static Series {
        SERIES.iter().find(|series| self.numbers[0] <= series.major).unwrap_or(NEWEST)
    }

    pub(crate) fn tools_deps(&self) -> Vec<ToolsDep> {
        let series = self.series();
        let updates =
            series.tools_updates.iter().filter(|(since, _)| self.numbers >= *since).map(|(_, dep)| dep);
        let latest: IndexMap<_, _> =
            series.tools_deps.iter().chain(updates).map(|dep| (dep.name, *dep)).collect();
        latest.into_values().collect()
    }

    /// Tells whether the workspace or the user chose the release. If neither did, `@bazel_tools` brings in no modules.
    pub(crate) fn is_named(&self) -> bool {
        self.certainty != Certainty::None
    }

    pub(crate) fn has(&self, feature: Feature) -> bool {
        feature.releases().include(self.numbers)
    }

    /// Tells whether a Starlark type or global has a member. Returns `None` if the member is not in our tables, or if
    /// nobody chose a release.
    pub(crate) fn has_member(&self, owner: &str, member: &str) -> Option<bool> {
        let (_, releases) = members::of(owner).find(|(name, _)| *name == member)?;
        self.is_named().then(|| releases.include(self.numbers))
    }

    /// Returns the members of `owner` for which [`Self::has_member`] returns true.
    pub(crate) fn members(&self, owner: &str) -> impl Iterator<Item = &'static str> {
        let present =
            members::of(owner).filter(|(_, releases)| self.is_named() && releases.include(self.numbers));
        present.map(|(name, _)| name)
    }

    pub(crate) fn levels(&self) -> Levels {
        match (self.has(Feature::IgnoredLevels), self.has(Feature::LevelsOfNodeps)) {
            (true, _) => Levels::Ignored,
            (false, false) => Levels::OfDeps,
            (false, true) => Levels::OfDepsAndNodeps,
        }
    }

    /// Returns how many lines of a hunk's context may differ at each end.
    pub(crate) fn patch_fuzz(&self) -> usize {
        if self.has(Feature::PatchFuzz) { 2 } else { 0 }
    }
}

/// Returns the members that a Starlark global has in any release.
pub(crate) fn members_in_any(owner: &str) -> impl Iterator<Item = &'static str> {
    members::of(owner).map(|(name, _)| name)
}

impl FromStr for Release {
    type Err = UnknownRelease;

    /// Accepts what Bazelisk accepts in `.bazelversion`, including a fork's name in front.
    fn from_str(text: &str) -> Result<Self, UnknownRelease> {
        let version = text.rsplit('/').next().unwrap_or(text).trim();
        let is_commit = version.len() == 40 && version.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_commit || ["latest", "last_", "rolling"].iter().any(|word| version.starts_with(word)) {
            return Ok(Self { certainty: Certainty::Floating, ..Self::default() });
        }
        let end = version.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(version.len());
        let (digits, suffix) = version.split_at(end);
        let numbers: Result<Vec<u32>, _> = digits.trim_end_matches('.').split('.').map(str::parse).collect();
        match (numbers.as_deref(), suffix) {
            (Ok(&[major, minor, patch]), _) => Ok(Self {
                numbers: [major, minor, patch],
                suffix: suffix.to_owned(),
                certainty: Certainty::Exact,
            }),
            (Ok(&[major, minor]), "" | "x" | "*") => Ok(Self::named([major, minor, 0])),
            (Ok(&[major]), "" | "x" | "*") => {
                let series = SERIES.iter().find(|series| series.major == major);
                Ok(Self::named(series.map_or([major, 0, 0], |series| series.assumed)))
            }
            _ => Err(UnknownRelease(text.chars().take(100).collect())),
        }
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.numbers;
        write!(f, "{major}.{minor}.{patch}{}", self.suffix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_bazelisk_reads() {
        for (text, version) in
            [("8.4.2", "8.4.2"), ("7.x", "7.7.1"), ("fork/9.0.0rc3", "9.0.0rc3"), ("latest-1", "9.3.3")]
        {
            assert_eq!(text.parse::<Release>().unwrap().to_string(), version);
        }
        assert!("eight".parse::<Release>().is_err());
    }

    #[test]
    fn the_output_root_follows_the_system_and_the_release() {
        let root = |release: &str, os, cache_home: Option<&str>| {
            let release: Release = release.parse().unwrap();
            release.output_root(os, Some("/home".as_ref()), cache_home.map(Into::into)).unwrap()
        };
        for (release, os, cache_home, expected) in [
            ("8.3.0", "macos", Some("/x"), "/private/var/tmp"),
            ("8.4.0", "macos", Some("/x"), "/x/bazel"),
            ("8.9.0", "macos", None, "/private/var/tmp"),
            ("9.0.0", "macos", None, "/home/Library/Caches/bazel"),
            ("7.1.0", "linux", Some("/x"), "/home/.cache/bazel"),
            ("7.2.0", "linux", Some("/x"), "/x/bazel"),
        ] {
            assert_eq!(root(release, os, cache_home), Path::new(expected), "{release} on {os}");
        }
    }

    #[test]
    fn behaviour_follows_the_minor_release() {
        let levels = |text: &str| text.parse::<Release>().unwrap().levels() != Levels::Ignored;
        assert_eq!(
            ["6.5.0", "8.5.1", "8.6.0", "9.0.0", "10.0.0"].map(levels),
            [true, true, false, true, false]
        );
        let has_it =
            |text: &str| text.parse::<Release>().unwrap().has_member("repository_ctx", "original_name");
        assert_eq!(
            ["7.6.1", "7.7.0", "8.0.1", "8.1.0", "9.0.0"].map(has_it),
            [false, true, false, true, true].map(Some)
        );
    }
}
