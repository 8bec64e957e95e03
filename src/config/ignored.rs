//! The flags of Bazel's that are passed over, though they can change a tree or where it comes from.

use std::ffi::OsString;

use super::BazelWords;
use super::spelling::{parse_boolean, split_at_equals};

/// The setting under which a flag changes nothing.
#[derive(Clone, Copy)]
enum Harmless {
    Switch(bool),
    Value(&'static str),
}

/// Each flag's name without `experimental_`, and what happens in spite of it.
const FLAGS: [(&str, Harmless, &str); 11] = [
    ("remote_downloader", Harmless::Value(""), "downloads go straight to their URLs"),
    ("repo_remote_exec", Harmless::Switch(false), "rules run their programs on this machine"),
    ("repository_ctx_execute_wasm", Harmless::Switch(false), "rules find no execute_wasm"),
    ("resolved_file_instead_of_workspace", Harmless::Value(""), "the WORKSPACE file is read"),
    ("sibling_repository_layout", Harmless::Switch(false), "a label's workspace_root starts with external/"),
    ("package_path", Harmless::Value("%workspace%"), "labels lead into the workspace"),
    ("deleted_packages", Harmless::Value(""), "every package counts"),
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
pub(super) fn warnings(words: &BazelWords) -> Vec<String> {
    let words: Vec<_> = words.startup.iter().chain(&words.flags).collect();
    let warning = |(name, harmless, instead): &(&str, Harmless, &str)| {
        let uses = words.iter().enumerate().rev();
        let (written, is_harmless) = uses
            .filter_map(|(place, word)| read(name, *harmless, word, words.get(place + 1).copied()))
            .next()?;
        (!is_harmless)
            .then(|| format!("{written} is ignored, so a result may differ from Bazel's: {instead}"))
    };
    FLAGS.iter().filter_map(warning).collect()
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
