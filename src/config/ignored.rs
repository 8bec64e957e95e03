//! Finds the flags of Bazel that we ignore, though they can change a tree or where it comes from.

use super::BazelOptions;

/// The setting under which a flag changes nothing.
#[derive(Clone, Copy)]
enum Harmless {
    Switch(bool),
    Value(&'static str),
}

/// Each row has a flag's name without `experimental_`, its harmless setting, and what we do in spite of the flag.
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

/// One of those flags, with a setting that matters.
#[derive(Clone, Debug)]
pub(crate) struct IgnoredFlag {
    /// The name is as it was written, without the dashes.
    pub(crate) name: String,
    origin: Option<String>,
    instead: &'static str,
}

impl IgnoredFlag {
    /// Returns false for a remote downloader, which delivers the same bytes by another route.
    pub(crate) fn can_change_a_tree(&self) -> bool {
        !self.name.ends_with("remote_downloader")
    }

    /// Words the warning. It does not quote the flag's value, which may hold a secret.
    pub(crate) fn warning(&self) -> String {
        let place = self.origin.as_ref().map(|origin| format!("{origin}: ")).unwrap_or_default();
        format!("{place}--{} is ignored, so a result may differ from Bazel's: {}", self.name, self.instead)
    }
}

impl BazelOptions {
    pub(crate) fn ignored_flags(&self) -> Vec<IgnoredFlag> {
        let has_executor = self.flags.last("remote_executor").is_some_and(|url| !url.is_empty());
        let mut ignored = Vec::new();
        for (name, harmless, instead) in FLAGS {
            // Many projects allow remote execution for everyone, and name an executor only in their CI.
            if name == "repo_remote_exec" && !has_executor {
                continue;
            }
            let flags = if self.flags.last_use(name).is_some() { &self.flags } else { &self.startup };
            let Some(flag) = flags.last_use(name) else { continue };
            let is_harmless = match harmless {
                Harmless::Switch(on) => flags.switch(name) == Some(on),
                Harmless::Value(plain) => flag.value().is_some_and(|value| value == plain),
            };
            if !is_harmless {
                ignored.push(IgnoredFlag { name: flag.name.clone(), origin: flag.origin.clone(), instead });
            }
        }
        ignored
    }
}
