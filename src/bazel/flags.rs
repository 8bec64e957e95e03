//! The values that Bazel's command line and rc files give its Starlark flags, which enter every hash.

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::Obstacle;
use super::flag_table::{BYTE_STRINGS, FlagValue, StarlarkFlags};
use crate::config::{BazelFlag, BazelFlags, BazelOptions, Options, bazel_boolean};
use crate::digest::JavaFingerprint;
use crate::installation::Installation;

/// These flags have a key that is not their name. The old names of flags are here too.
const KEYS: [(&str, &str); 7] = [
    ("experimental_allow_tags_propagation", "incompatible_allow_tags_propagation"),
    ("experimental_enable_bzlmod", "enable_bzlmod"),
    ("experimental_starlark_types_allowed_paths", "experimental_starlark_types"),
    ("incompatible_merge_fixed_and_default_shell_env", "experimental_merge_fixed_and_default_shell_env"),
    ("incompatible_use_cc_configure_from_rules_cc", "incompatible_use_cc_configure_from_rules"),
    ("internal_starlark_flag_test_canary", "print_test_marker"),
    ("internal_starlark_utf_8_byte_strings", BYTE_STRINGS),
];

/// With another value, these make Bazel run rules or describe them in ways that we do not follow.
const NOT_FOLLOWED: [&str; 7] = [
    "experimental_builtins_bzl_path",
    "experimental_builtins_injection_override",
    "experimental_sibling_repository_layout",
    "incompatible_no_implicit_watch_label",
    "incompatible_unambiguous_label_stringification",
    "incompatible_use_cc_configure_from_rules",
    BYTE_STRINGS,
];

pub(super) struct Flags<'a> {
    table: &'a StarlarkFlags,
    /// The flags that differ from their defaults, by key.
    changes: BTreeMap<&'a str, FlagValue>,
}

/// Lists the flags and settings that keep this Bazel from being given trees. Of the Starlark flags it names only the
/// first, and none if the release has yet to be probed.
pub(crate) fn obstacles_in_flags(bazel: &Installation, options: &Options) -> Vec<Obstacle> {
    let mut obstacles = obstacles_in_any_release(&options.bazel);
    if let Ok(dialect) = super::probe::dialect(bazel, options, None)
        && let Err(obstacle) = Flags::read(&dialect.flags, &options.bazel.flags)
        && obstacles.iter().all(|other| other.to_string() != obstacle.to_string())
    {
        obstacles.push(obstacle);
    }
    obstacles
}

/// Lists the flags and settings that keep trees from Bazel whatever its table of Starlark flags is.
fn obstacles_in_any_release(bazel: &BazelOptions) -> Vec<Obstacle> {
    let ignored = bazel.ignored_flags().into_iter().filter(|flag| flag.can_change_a_tree());
    let mut obstacles = Vec::from_iter(ignored.map(|flag| Obstacle::Flag(flag.name)));
    // Earlier releases do not hash the CPU, so they would take toolchains that were chosen for ours.
    let cpu = bazel.target.installation.as_ref().ok().and_then(|bazel| bazel.cpu_on_macos());
    obstacles.extend(cpu.filter(|cpu| *cpu != std::env::consts::ARCH).map(Obstacle::OtherCpu));
    if bazel.other_digest_function().is_some() {
        obstacles.push(Obstacle::Flag("digest_function".to_owned()));
    }
    if bazel.uses_remote_contents_cache() && bazel.flags.switch("remote_upload_local_results") != Some(false)
    {
        obstacles.push(Obstacle::RemoteContentsCache);
    }
    obstacles
}

/// Picks out the flags that enter Bazel's hashes, each as one word. A boolean flag with a malformed value is left out.
pub(super) fn starlark_flags_among(flags: &BazelFlags, table: &StarlarkFlags) -> Vec<OsString> {
    let word = |flag: &BazelFlag| match entry_of(&flag.name, table) {
        Some((_, FlagValue::Flag(_))) => Some(format!("--{}={}", flag.name, flag.boolean()?).into()),
        Some(_) => Some(flag.word()),
        None => entry_of(flag.name.strip_prefix("no")?, table).map(|_| format!("--{}", flag.name).into()),
    };
    flags.iter().filter_map(word).collect()
}

/// Returns the key and the default of the flag `name`, if it is a Starlark flag.
fn entry_of<'a>(name: &str, table: &'a StarlarkFlags) -> Option<(&'a String, &'a FlagValue)> {
    let key = KEYS.iter().find(|(flag, _)| *flag == name).map_or(name, |(_, key)| key);
    table.0.get_key_value(key)
}

impl<'a> Flags<'a> {
    /// Reads the flags of a build, and refuses those under which Bazel must not be given trees.
    pub(super) fn of_build(table: &'a StarlarkFlags, bazel: &BazelOptions) -> Result<Self, Obstacle> {
        match obstacles_in_any_release(bazel).into_iter().next() {
            Some(obstacle) => Err(obstacle),
            None => Self::read(table, &bazel.flags),
        }
    }

    /// Reads the Starlark flags among `flags`. It fails for a malformed value, and for a change that we do not follow.
    pub(super) fn read(table: &'a StarlarkFlags, flags: &BazelFlags) -> Result<Self, Obstacle> {
        let entry = |name: &str| entry_of(name, table);
        let mut changes = BTreeMap::new();
        for flag in flags.iter() {
            let name = flag.name.as_str();
            let (key, value) = match (entry(name), name.strip_prefix("no").and_then(entry)) {
                (Some((key, FlagValue::Flag(_))), _) => (key, flag.boolean().map(FlagValue::Flag)),
                (Some((key, default)), _) => {
                    (key, flag.value().and_then(|value| parse_value(key, default, &value.to_string_lossy())))
                }
                (None, Some((key, default))) => (key, parse_value(key, default, "false")),
                (None, None) => continue,
            };
            changes.insert(key.as_str(), value.ok_or_else(|| Obstacle::Flag(name.to_owned()))?);
        }
        changes.retain(|key, value| table.0.get(*key) != Some(value));
        match changes.keys().find(|key| NOT_FOLLOWED.contains(key)) {
            Some(key) => Err(Obstacle::Flag(
                KEYS.iter().find(|(_, its)| its == key).map_or(*key, |(name, _)| name).to_owned(),
            )),
            None => Ok(Self { table, changes }),
        }
    }

    pub(super) fn is_on(&self, key: &str) -> bool {
        self.changes.get(key).or_else(|| self.table.0.get(key)) == Some(&FlagValue::Flag(true))
    }

    /// Returns Java's hash code of the map of changed flags, which earlier releases put in their hashes.
    pub(super) fn hash_code(&self) -> i32 {
        let entry = |(key, value): (&&str, &FlagValue)| {
            // A key has the sign of its default, which is the opposite of a changed value.
            let sign = match value {
                FlagValue::Flag(true) => "-",
                FlagValue::Flag(false) => "+",
                _ => "",
            };
            java_string_hash(&format!("{sign}{key}")) ^ java_hash_code(value)
        };
        // Java counts as a change whatever differs from its key's sign.
        let always =
            self.table.0.contains_key(BYTE_STRINGS).then(|| entry((&BYTE_STRINGS, &FlagValue::Flag(true))));
        self.changes.iter().map(entry).chain(always).fold(0, i32::wrapping_add)
    }

    /// Returns the digest of the values of all flags, which later releases put in their hashes.
    pub(super) fn digest(&self) -> [u8; 32] {
        let (mut on, mut others) = (Vec::new(), Vec::new());
        for (key, default) in &self.table.0 {
            match self.changes.get(key.as_str()).unwrap_or(default) {
                FlagValue::Flag(is_on) => on.extend(is_on.then_some(key)),
                FlagValue::Number(number) => others.push((key, number.to_string())),
                FlagValue::Text(text) => others.push((key, text.clone())),
                FlagValue::Names(names) => others.push((key, format!("[{}]", names.join(", ")))),
            }
        }
        let mut fingerprint = JavaFingerprint::default();
        fingerprint.texts(on).count(others.len());
        others.iter().fold(&mut fingerprint, |all, (key, value)| all.text(key).text(value)).finish().0
    }
}

/// Parses a flag's text as a value of the same type as its default.
fn parse_value(key: &str, default: &FlagValue, text: &str) -> Option<FlagValue> {
    Some(match default {
        FlagValue::Flag(_) => FlagValue::Flag(bazel_boolean(text)?),
        FlagValue::Number(_) => FlagValue::Number(text.parse().ok()?),
        FlagValue::Names(_) => FlagValue::names(text.split(',')),
        FlagValue::Text(_) if key == "incompatible_enforce_starlark_utf8" => {
            FlagValue::Text(match bazel_boolean(text) {
                Some(true) => "ERROR".to_owned(),
                Some(false) => "OFF".to_owned(),
                None => text.to_uppercase(),
            })
        }
        FlagValue::Text(_) => FlagValue::Text(text.to_owned()),
    })
}

/// Returns what Java's `hashCode` gives for a value.
fn java_hash_code(value: &FlagValue) -> i32 {
    match value {
        FlagValue::Flag(true) => 1231,
        FlagValue::Flag(false) => 1237,
        FlagValue::Number(number) => (number ^ (number >> 32)) as i32,
        FlagValue::Text(text) => java_string_hash(text),
        FlagValue::Names(names) => combine(1, names.iter().map(|name| java_string_hash(name))),
    }
}

/// Returns what Java's `String.hashCode` gives for the text as Bazel holds it, with one character for each byte.
fn java_string_hash(text: &str) -> i32 {
    combine(0, text.bytes().map(i32::from))
}

/// Combines hash codes as Java's strings and lists do.
fn combine(start: i32, codes: impl Iterator<Item = i32>) -> i32 {
    codes.fold(start, |total, code| total.wrapping_mul(31).wrapping_add(code))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read<'a>(table: &'a StarlarkFlags, line: &str) -> Result<Flags<'a>, Obstacle> {
        Flags::read(table, &BazelFlags::of_command_line(line.split(' ')))
    }

    #[test]
    fn every_spelling_of_a_value_counts_and_the_last_wins() {
        let table = StarlarkFlags::of_series(&"8.7.0".parse().unwrap());
        let digest = |line| read(&table, line).unwrap().digest();
        let changed = digest("--noincompatible_no_attr_license --max_computation_steps=7");
        assert_eq!(digest("--max_computation_steps 7 -k --incompatible_no_attr_license=No"), changed);
        assert_ne!(digest("--jobs=4"), changed);
        assert_eq!(
            digest("--noenable_bzlmod --experimental_enable_bzlmod -- --enable_workspace"),
            digest("-k")
        );
    }

    #[test]
    fn a_flag_that_is_not_followed_is_named() {
        let table = StarlarkFlags::of_series(&"9.0.0".parse().unwrap());
        let refusal =
            |line| read(&table, line).err().map(|obstacle| obstacle.to_string()).unwrap_or_default();
        assert!(refusal("--nointernal_starlark_utf_8_byte_strings").contains("--internal_starlark_utf_8"));
        assert!(refusal("--check_bzl_visibility=perhaps").contains("--check_bzl_visibility"));
        assert_eq!(refusal("--noexperimental_sibling_repository_layout"), "");
    }
}
