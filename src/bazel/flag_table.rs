//! The Starlark flags of a release with their defaults, under the keys that its hashes use.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use super::java_class::Class;
use crate::installation::Installation;
use crate::release::Release;

/// The tables of the releases that are run in tests, oldest first. A test writes them from the real programs.
const TABLES: [([u32; 3], &str); 3] = [
    ([7, 7, 1], include_str!("flag_tables/7.7.1.json")),
    ([8, 7, 0], include_str!("flag_tables/8.7.0.json")),
    ([9, 0, 0], include_str!("flag_tables/9.0.0.json")),
];

/// This flag is on by default, though its key has the sign for off.
pub(super) const BYTE_STRINGS: &str = "internal_bazel_only_utf_8_byte_strings";

pub(super) const AUTOLOADS: &str = "incompatible_autoload_externally";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum FlagValue {
    Flag(bool),
    Number(i64),
    Text(String),
    /// The names are sorted, and each is there once.
    Names(Vec<String>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct StarlarkFlags(pub(super) BTreeMap<String, FlagValue>);

impl FlagValue {
    /// Makes a sorted list of the names, without empty or repeated ones.
    pub(super) fn names<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let mut names: Vec<_> = names.filter(|name| !name.is_empty()).map(str::to_owned).collect();
        names.sort_unstable();
        names.dedup();
        Self::Names(names)
    }
}

/// Returns the keys that are no booleans in any release, with defaults that the class does not show plainly.
fn others(autoloads: FlagValue) -> [(&'static str, FlagValue); 14] {
    let none = || FlagValue::Names(Vec::new());
    [
        (AUTOLOADS, autoloads),
        ("experimental_builtins_bzl_path", FlagValue::Text("%bundled%".to_owned())),
        ("experimental_builtins_injection_override", none()),
        ("experimental_starlark_types", none()),
        ("incompatible_disable_transitions_on", none()),
        ("incompatible_enforce_starlark_utf8", FlagValue::Text("WARNING".to_owned())),
        ("max_computation_steps", FlagValue::Number(0)),
        ("nested_set_depth_limit", FlagValue::Number(3500)),
        ("repositories_without_autoloads", none()),
        // The rest come with Bazel 10. That they are off by default is a guess, which the probe checks.
        ("bzl_file_size_limit_allowlist", none()),
        ("max_bzl_file_size", FlagValue::Number(0)),
        ("nested_set_count_limit", FlagValue::Number(0)),
        ("nested_set_count_limit_allowlist", none()),
        ("soft_max_bzl_file_size", FlagValue::Number(0)),
    ]
}

impl StarlarkFlags {
    /// Returns the table of just this release, if we have it.
    pub(super) fn listed(release: &Release) -> Option<Self> {
        // All of 7.7 has one set of flags.
        let is_listed = |(numbers, _): &([u32; 3], _)| match release.numbers() {
            [7, 7, _] => numbers[0] == 7,
            other => *numbers == other,
        };
        TABLES.iter().any(is_listed).then(|| Self::of_series(release))
    }

    /// Returns the newest table whose major release is not later than this one. Before Bazel 7 the result is empty.
    pub(super) fn of_series(release: &Release) -> Self {
        let table = TABLES.iter().rfind(|([major, ..], _)| *major <= release.numbers()[0]);
        table.and_then(|(_, json)| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    /// Reads the table from the program. `None` means that it does not declare its flags as we expect.
    pub(super) fn read(bazel: &Installation) -> io::Result<Option<Self>> {
        let class = bazel.server_files(&["/semantics/BuildLanguageOptions.class".to_owned()])?;
        Ok(class.first().and_then(|class| Self::from_class(class)))
    }

    /// Builds the table from the class that declares the flags, in which a boolean's key has its default as a sign.
    fn from_class(class: &[u8]) -> Option<Self> {
        let class = Class::read(class)?;
        let booleans = class.strings_before_a_field().filter_map(|string| {
            let key = string.strip_prefix(['+', '-'])?;
            Some((key.to_owned(), FlagValue::Flag(string.starts_with('+') || key == BYTE_STRINGS)))
        });
        let autoloads = class.texts().find(|text| text.contains("@rules_python,") && !text.contains(' '));
        let others = others(FlagValue::names(autoloads.into_iter().flat_map(|list| list.split(','))));
        let others = others.into_iter().filter(|(key, _)| class.texts().any(|text| text == *key));
        Some(Self(others.map(|(key, default)| (key.to_owned(), default)).chain(booleans).collect()))
    }
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::path::{Path, PathBuf};

    use super::*;

    #[test]
    #[ignore = "needs real Bazel"]
    fn the_tables_are_those_of_the_real_programs() {
        let by_default = || env::home_dir().unwrap().join(".cache/repofetch-tests/bazel");
        let releases = env::var_os("BAZEL_RELEASES").map_or_else(by_default, PathBuf::from);
        for ([major, minor, patch], json) in TABLES {
            let name = format!("{major}.{minor}.{patch}");
            let install = releases.join(&name).join("install");
            let bazel = Installation::open(&install, &install).expect("run `scripts/install-bazel`");
            let read = serde_json::to_string_pretty(&StarlarkFlags::read(&bazel).unwrap()).unwrap() + "\n";
            if env::var_os("REPOFETCH_RECORD").is_some() {
                let tables = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/bazel/flag_tables");
                std::fs::write(tables.join(format!("{name}.json")), read).unwrap();
            } else {
                assert_eq!(read, json, "set REPOFETCH_RECORD=1 to write the table of {name} anew");
            }
        }
    }
}
