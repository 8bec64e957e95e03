//! The Bazel release that is emulated, and all that differs from one release to the next.

use std::fmt;
use std::str::FromStr;

use indexmap::IndexMap;

/// A dependency of `@bazel_tools`.
#[derive(Clone, Copy)]
pub(crate) struct ToolsDep {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    /// `None` raises the version of a module that others use, but does not bring it in.
    pub(crate) repo_name: Option<&'static str>,
}

const fn dep(name: &'static str, version: &'static str) -> ToolsDep {
    ToolsDep { name, version, repo_name: Some(name) }
}

const fn aliased(name: &'static str, version: &'static str, alias: &'static str) -> ToolsDep {
    ToolsDep { name, version, repo_name: Some(alias) }
}

const fn nodep(name: &'static str, version: &'static str) -> ToolsDep {
    ToolsDep { name, version, repo_name: None }
}

/// What the repositories of `use_repo_rule` are grouped under in canonical names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RepoRuleGroups {
    /// `_repo_rules` for all rules of a module.
    One,
    /// `_repo_rules`, `_repo_rules2` and so on, one for each rule.
    Numbered,
    /// The rule's name.
    Named,
}

/// Whose compatibility levels must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Levels {
    Ignored,
    OfDeps,
    OfDepsAndNodeps,
}

/// One major release.
pub(crate) struct Series {
    major: u32,
    /// What `7`, `7.x` and the like stand for.
    assumed: [u32; 3],
    /// Each `lockFileVersion`, with the release to assume for it.
    lock_formats: &'static [(u32, [u32; 3])],
    /// The first minor release in which compatibility levels count for nothing.
    levels_end: u32,
    /// The first minor release whose patches may leave out context.
    fuzz_begins: u32,
    pub(crate) plus_in_names: bool,
    pub(crate) repo_rule_groups: RepoRuleGroups,
    pub(crate) reads_workspace_file: bool,
    pub(crate) has_local_config_platform: bool,
    pub(crate) has_legacy_globals: bool,
    /// The dependencies of `@bazel_tools` in its first release.
    tools_deps: &'static [ToolsDep],
    /// Each that a later release raised or added, as the lock files of that release show.
    tools_updates: &'static [([u32; 3], ToolsDep)],
}

const NEVER: u32 = u32::MAX;

/// Oldest first. A release outside the table is treated as the nearest in it.
const SERIES: [Series; 3] = [
    Series {
        major: 7,
        assumed: [7, 7, 1],
        lock_formats: &[(3, [7, 0, 2]), (6, [7, 1, 2]), (11, [7, 4, 1]), (13, [7, 7, 1])],
        levels_end: NEVER,
        fuzz_begins: NEVER,
        plus_in_names: false,
        repo_rule_groups: RepoRuleGroups::One,
        reads_workspace_file: true,
        has_local_config_platform: true,
        has_legacy_globals: false,
        tools_deps: &[
            dep("rules_cc", "0.0.9"),
            dep("rules_java", "7.6.5"),
            dep("rules_license", "0.0.3"),
            dep("rules_proto", "4.0.0"),
            dep("rules_python", "0.22.1"),
            dep("buildozer", "7.1.2"),
            dep("platforms", "0.0.9"),
            aliased("protobuf", "3.19.6", "com_google_protobuf"),
            dep("zlib", "1.3.1.bcr.3"),
            aliased("apple_support", "1.5.0", "build_bazel_apple_support"),
        ],
        tools_updates: &[
            ([7, 6, 2], dep("rules_cc", "0.0.11")),
            ([7, 6, 2], aliased("apple_support", "1.23.1", "build_bazel_apple_support")),
        ],
    },
    Series {
        major: 8,
        assumed: [8, 5, 0],
        lock_formats: &[(16, [8, 0, 1]), (18, [8, 4, 2]), (24, [8, 5, 0])],
        levels_end: 6,
        fuzz_begins: NEVER,
        plus_in_names: true,
        repo_rule_groups: RepoRuleGroups::Numbered,
        reads_workspace_file: false,
        has_local_config_platform: true,
        has_legacy_globals: true,
        tools_deps: &[
            dep("rules_license", "1.0.0"),
            dep("buildozer", "7.1.2"),
            dep("platforms", "0.0.10"),
            dep("zlib", "1.3.1.bcr.3"),
            dep("rules_proto", "7.0.2"),
            dep("bazel_features", "1.21.0"),
            aliased("protobuf", "29.0", "com_google_protobuf"),
            dep("rules_java", "8.6.1"),
            dep("rules_cc", "0.0.16"),
            dep("rules_python", "0.40.0"),
            dep("rules_shell", "0.2.0"),
        ],
        tools_updates: &[
            ([8, 2, 0], dep("rules_cc", "0.0.17")),
            ([8, 2, 0], dep("rules_java", "8.11.0")),
            ([8, 3, 0], dep("bazel_features", "1.30.0")),
            ([8, 3, 0], dep("platforms", "0.0.11")),
            ([8, 3, 0], dep("rules_cc", "0.1.1")),
            ([8, 3, 0], dep("rules_java", "8.12.0")),
            ([8, 3, 0], dep("zlib", "1.3.1.bcr.5")),
            ([8, 4, 0], dep("rules_java", "8.14.0")),
            ([8, 4, 2], nodep("apple_support", "1.23.1")),
        ],
    },
    Series {
        major: 9,
        assumed: [9, 1, 0],
        lock_formats: &[(26, [9, 0, 0]), (28, [9, 2, 0])],
        levels_end: 1,
        fuzz_begins: 1,
        plus_in_names: true,
        repo_rule_groups: RepoRuleGroups::Named,
        reads_workspace_file: false,
        has_local_config_platform: false,
        has_legacy_globals: true,
        tools_deps: &[
            dep("rules_license", "1.0.0"),
            dep("buildozer", "8.2.1"),
            dep("platforms", "1.0.0"),
            dep("zlib", "1.3.1.bcr.5"),
            nodep("bazel_features", "1.30.0"),
            aliased("protobuf", "33.4", "com_google_protobuf"),
            dep("rules_java", "9.0.3"),
            dep("rules_cc", "0.2.14"),
            dep("rules_python", "1.7.0"),
            dep("rules_shell", "0.6.1"),
            nodep("apple_support", "1.24.2"),
            nodep("rules_apple", "4.1.0"),
            nodep("rules_swift", "3.1.2"),
            nodep("abseil-cpp", "20250814.1"),
        ],
        tools_updates: &[
            ([9, 1, 0], nodep("bazel_features", "1.42.1")),
            ([9, 1, 0], dep("buildozer", "8.5.1")),
            ([9, 1, 0], dep("rules_cc", "0.2.17")),
            ([9, 1, 0], dep("rules_java", "9.1.0")),
        ],
    },
];

const NEWEST: &Series = &SERIES[SERIES.len() - 1];

/// A release of Bazel. It displays as `native.bazel_version` gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Release {
    numbers: [u32; 3],
    /// Such as `rc1` or `-pre.20250101.1`.
    suffix: String,
    certainty: Certainty,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Certainty {
    None,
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

    /// The release that writes this `lockFileVersion`, or else the last one before it.
    pub(crate) fn from_lock_format(format: u32) -> Option<Self> {
        let formats = SERIES.iter().flat_map(|series| series.lock_formats);
        formats.rev().find(|(known, _)| *known <= format).map(|(_, numbers)| Self::named(*numbers))
    }

    pub(crate) fn numbers(&self) -> [u32; 3] {
        self.numbers
    }

    /// The lowest and the highest release that the user may have meant.
    pub(crate) fn bounds(&self) -> [[u32; 3]; 2] {
        let major = self.numbers[0];
        if self.certainty == Certainty::Exact {
            [self.numbers; 2]
        } else {
            [[major, 0, 0], [major, NEVER, 0]]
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

    /// Whether the workspace or the user chose it. If not, `@bazel_tools` brings in no modules.
    pub(crate) fn is_named(&self) -> bool {
        self.certainty != Certainty::None
    }

    pub(crate) fn levels(&self) -> Levels {
        match (self.reaches(self.series().levels_end), self.numbers >= [8, 5, 0]) {
            (true, _) => Levels::Ignored,
            (false, false) => Levels::OfDeps,
            (false, true) => Levels::OfDepsAndNodeps,
        }
    }

    /// How many lines of a hunk's context may differ at each end.
    pub(crate) fn patch_fuzz(&self) -> usize {
        if self.reaches(self.series().fuzz_begins) { 2 } else { 0 }
    }

    fn reaches(&self, minor: u32) -> bool {
        self.numbers >= [self.series().major, minor, 0]
    }
}

impl FromStr for Release {
    type Err = UnknownRelease;

    /// Takes what Bazelisk takes in `.bazelversion`, a fork's name in front included.
    fn from_str(text: &str) -> Result<Self, UnknownRelease> {
        let version = text.rsplit('/').next().unwrap_or(text).trim();
        let is_commit = version.len() == 40 && version.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_commit || ["latest", "last_", "rolling"].iter().any(|word| version.starts_with(word)) {
            return Ok(Self::named(NEWEST.assumed));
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
            _ => Err(UnknownRelease(text.to_owned())),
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
            [("8.4.2", "8.4.2"), ("7.x", "7.7.1"), ("fork/9.0.0rc3", "9.0.0rc3"), ("latest-1", "9.1.0")]
        {
            assert_eq!(text.parse::<Release>().unwrap().to_string(), version);
        }
        assert!("eight".parse::<Release>().is_err());
    }

    #[test]
    fn behaviour_follows_the_minor_release() {
        let levels = |text: &str| text.parse::<Release>().unwrap().levels() != Levels::Ignored;
        assert_eq!(
            ["6.5.0", "8.5.1", "8.6.0", "9.0.0", "10.0.0"].map(levels),
            [true, true, false, true, false]
        );
        assert_eq!(Release::from_lock_format(18).unwrap().numbers()[0], 8);
    }
}
