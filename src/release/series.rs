//! What is fixed for a whole major release of Bazel, and what `@bazel_tools` depends on in each.

/// A dependency of `@bazel_tools`.
#[derive(Clone, Copy)]
pub(crate) struct ToolsDep {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    /// A dependency without a repository name raises the version of a module that others use, but does not bring it in.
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
    /// All rules of a module share `_repo_rules`.
    One,
    /// Each rule has its own group: `_repo_rules`, `_repo_rules2` and so on.
    Numbered,
    /// Each group is named after its rule.
    Named,
}

/// The dependencies whose compatibility levels must agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Levels {
    Ignored,
    OfDeps,
    OfDepsAndNodeps,
}

/// One major release.
pub(crate) struct Series {
    pub(super) major: u32,
    /// A version such as `7` or `7.x` stands for this release.
    pub(super) assumed: [u32; 3],
    pub(crate) plus_in_names: bool,
    pub(crate) repo_rule_groups: RepoRuleGroups,
    pub(crate) reads_workspace_file: bool,
    pub(crate) has_local_config_platform: bool,
    /// The dependencies of `@bazel_tools` in its first release.
    pub(super) tools_deps: &'static [ToolsDep],
    /// Later releases raised or added these dependencies, as their lock files show.
    pub(super) tools_updates: &'static [([u32; 3], ToolsDep)],
}

/// The oldest series comes first. A release outside the table is treated as the nearest one in it.
pub(super) const SERIES: [Series; 3] = [
    Series {
        major: 7,
        assumed: [7, 7, 1],
        plus_in_names: false,
        repo_rule_groups: RepoRuleGroups::One,
        reads_workspace_file: true,
        has_local_config_platform: true,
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
        assumed: [8, 9, 0],
        plus_in_names: true,
        repo_rule_groups: RepoRuleGroups::Numbered,
        reads_workspace_file: false,
        has_local_config_platform: true,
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
        assumed: [9, 3, 3],
        plus_in_names: true,
        repo_rule_groups: RepoRuleGroups::Named,
        reads_workspace_file: false,
        has_local_config_platform: false,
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

pub(super) const NEWEST: &Series = &SERIES[SERIES.len() - 1];
