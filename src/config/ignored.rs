//! The flags of Bazel's that are passed over, though they can change a tree or where it comes from.

use std::ffi::OsString;

use super::BazelOptions;
use super::spelling::{parse_boolean, split_at_equals};

/// The setting under which a flag changes nothing.
#[derive(Clone, Copy)]
enum Harmless {
    Switch(bool),
    Value(&'static str),
}

/// Each flag's name without `experimental_`, and what happens in spite of it.
const FLAGS: [(&str, Harmless, &str); 10] = [
    ("remote_downloader", Harmless::Value(""), "downloads go straight to their URLs"),
    ("repo_remote_exec", Harmless::Switch(false), "rules run their programs on this machine"),
    ("repository_ctx_execute_wasm", Harmless::Switch(false), "rules find no execute_wasm"),
    ("resolved_file_instead_of_workspace", Harmless::Value(""), "the WORKSPACE file is read"),
    ("sibling_repository_layout", Harmless::Switch(false), "a label's workspace_root starts with external/"),
    ("package_path", Harmless::Value("%workspace%"), "labels lead into the workspace"),
    ("invocation_policy", Harmless::Value(""), "only rc files and the command line set flags"),
    (
        "incompatible_unambiguous_label_stringification",
        Harmless::Switch(true),
        "str(label) names the repository",
    ),
    ("incompatible_enable_deprecated_label_apis", Harmless::Switch(true), "labels keep their old members"),
    ("internal_starlark_utf_8_byte_strings", Harmless::Switch(true), "strings are bytes"),
];

/// One warning for each of those flags that is in force. It quotes no value, which may hold a secret.
pub(super) fn warnings(bazel: &BazelOptions) -> Vec<String> {
    let words: Vec<_> = bazel.words.startup.iter().chain(&bazel.words.flags).collect();
    let in_force = |name: &str, harmless| {
        let mut uses = words.iter().enumerate().rev();
        let last = uses.find_map(|(place, word)| read(name, harmless, word, words.get(place + 1).copied()));
        last.filter(|(_, is_harmless)| !is_harmless).map(|(written, _)| written)
    };
    // Many projects allow remote execution for everyone, and name an executor only in their CI.
    let has_executor = in_force("remote_executor", Harmless::Value("")).is_some();
    let flags = FLAGS.iter().filter(|(name, ..)| has_executor || *name != "repo_remote_exec");
    let flags = flags.filter_map(|(name, harmless, instead)| Some((in_force(name, *harmless)?, *instead)));
    let warning =
        |(written, instead)| format!("{written} is ignored, so a result may differ from Bazel's: {instead}");
    flags.map(warning).collect()
}

/// If `word` sets the flag `name`: how it is spelt, and whether the setting is harmless.
fn read<'a>(
    name: &str,
    harmless: Harmless,
    word: &'a OsString,
    next: Option<&OsString>,
) -> Option<(&'a str, bool)> {
    let (written, value) = split_at_equals(word);
    let written = written.to_str()?;
    let is_it = |bare: &str| bare.strip_prefix("experimental_").unwrap_or(bare) == name;
    let is_harmless = match harmless {
        Harmless::Switch(on) if written.strip_prefix("--no").is_some_and(is_it) => !on,
        _ if !written.strip_prefix("--").is_some_and(is_it) => return None,
        Harmless::Switch(on) => value.map_or(Some(true), parse_boolean) == Some(on),
        Harmless::Value(plain) => value.or(next.map(OsString::as_os_str)).is_some_and(|value| value == plain),
    };
    Some((written, is_harmless))
}
