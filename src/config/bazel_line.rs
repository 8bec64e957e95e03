//! Bazel's own command line: `[STARTUP OPTIONS] COMMAND [FLAGS AND TARGETS] [-- MORE]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::spelling::{parse_boolean, split_at_equals};

/// The startup options whose value may be a word of its own.
const STARTUP_WITH_VALUE: [&str; 21] = [
    "--bazelrc",
    "--command_port",
    "--connect_timeout_secs",
    "--digest_function",
    "--experimental_cgroup_parent",
    "--extra_classpath",
    "--failure_detail_out",
    "--host_javabase",
    "--host_jvm_args",
    "--host_jvm_profile",
    "--install_base",
    "--invocation_policy",
    "--io_nice_level",
    "--local_startup_timeout_secs",
    "--macos_qos_class",
    "--max_idle_secs",
    "--output_base",
    "--output_user_root",
    "--server_javabase",
    "--server_jvm_out",
    "--unix_digest_hash_attribute_name",
];

/// With one of these in front, Bazelisk runs other Bazels, other flags, or nothing.
const OF_BAZELISK: [&str; 4] = ["--bisect", "--migrate", "--print_env", "--strict"];

/// The commands that fetch what targets need, and the commands whose rc lines each also applies, in order.
const FETCHING: [(&str, &[&str]); 12] = [
    ("aquery", &["build"]),
    ("build", &[]),
    ("coverage", &["build", "test"]),
    ("cquery", &["build", "test"]),
    ("fetch", &["build", "test"]),
    ("mobile-install", &["build"]),
    ("print_action", &["build"]),
    ("query", &[]),
    ("run", &["build"]),
    ("sync", &[]),
    ("test", &["build"]),
    ("vendor", &["build", "test"]),
];

#[derive(Clone, Debug, Default)]
pub(crate) struct BazelLine {
    pub(crate) startup: Vec<OsString>,
    /// Empty if there is none.
    pub(super) command: String,
    /// Flags and targets, up to `--`.
    pub(super) words: Vec<OsString>,
}

impl BazelLine {
    pub(crate) fn read(arguments: &[OsString]) -> Self {
        let (mut line, mut words) = (Self::default(), arguments.iter());
        while let Some(word) = words.next() {
            if !word.as_bytes().starts_with(b"-") {
                line.command = word.to_string_lossy().into_owned();
                break;
            }
            line.startup.push(word.clone());
            if STARTUP_WITH_VALUE.iter().any(|name| word == name) {
                line.startup.extend(words.next().cloned());
            }
        }
        line.words = words.take_while(|word| *word != "--").cloned().collect();
        line
    }

    /// Whether the command is one that fetches. A flag may still forbid that.
    pub(crate) fn fetches(&self) -> bool {
        let is_bazelisks = |word: &OsString| OF_BAZELISK.iter().any(|name| split_at_equals(word).0 == *name);
        FETCHING.iter().any(|(name, _)| *name == self.command)
            && !self.startup.first().is_some_and(is_bazelisks)
    }

    /// The repositories that `--repo` names, unless `--force` has Bazel make them anew.
    pub(crate) fn named_repos(&self) -> Vec<String> {
        let (mut names, mut words) = (Vec::new(), self.words.iter());
        while let Some((flag, value)) = words.next().map(|word| split_at_equals(word)) {
            if flag == "--repo" {
                names.extend(value.or_else(|| Some(words.next()?)).map(|name| name.to_string_lossy().into()));
            }
        }
        if switch_in(&self.words, "force") == Some(true) { Vec::new() } else { names }
    }
}

/// The commands whose rc lines `command` also applies, in order.
pub(super) fn inherited_by(command: &str) -> &'static [&'static str] {
    FETCHING.iter().find(|(name, _)| *name == command).map_or(&[], |(_, inherited)| inherited)
}

/// The last setting of one of Bazel's switches among `words`.
pub(crate) fn switch_in(words: &[OsString], name: &str) -> Option<bool> {
    words.iter().rev().find_map(|word| {
        let (written, value) = split_at_equals(word);
        match written.to_str()?.strip_prefix("--")? {
            written if written == name => value.map_or(Some(true), parse_boolean),
            written => (written.strip_prefix("no") == Some(name)).then_some(false),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> BazelLine {
        BazelLine::read(&line.split(' ').map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn finds_the_command_among_values_that_look_like_one() {
        let line = read("--output_base test --batch run --config x //a -- --config y");
        assert_eq!((line.startup.len(), line.command.as_str()), (3, "run"));
        assert_eq!(line.words, ["--config", "x", "//a"]);
        for idle in ["", "--version", "info build", "--output_base build", "--migrate build", "mod graph"] {
            assert!(!read(idle).fetches(), "{idle}");
        }
    }
}
