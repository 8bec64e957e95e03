//! Bazel's own command line: `[STARTUP OPTIONS] COMMAND [FLAGS AND TARGETS] [-- MORE]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::BazelFlags;
use super::bazel_flags::takes_next_word;
use super::spelling::split_at_equals;

/// If one of these comes first, Bazelisk runs other releases, adds flags, or does not run Bazel at all.
const BAZELISK_OPTIONS: [&str; 4] = ["--bisect", "--migrate", "--print_env", "--strict"];

/// These commands fetch what their targets need. Each is listed with the commands whose rc lines it inherits, in order.
const FETCHING_COMMANDS: [(&str, &[&str]); 12] = [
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
    /// This is empty if the line has no command.
    pub(super) command: String,
    /// These are the flags and targets before `--`.
    pub(crate) words: Vec<OsString>,
    /// These are the words after `--`.
    rest: Vec<OsString>,
}

impl BazelLine {
    pub(crate) fn read(arguments: &[OsString]) -> Self {
        let mut line = Self::default();
        let mut words = arguments.iter();
        while let Some(word) = words.next() {
            if !word.as_bytes().starts_with(b"-") {
                line.command = word.to_string_lossy().into_owned();
                break;
            }
            line.startup.push(word.clone());
            if takes_next_word(word) {
                line.startup.extend(words.next().cloned());
            }
        }
        line.words = words.by_ref().take_while(|word| *word != "--").cloned().collect();
        line.rest = words.cloned().collect();
        line
    }

    /// Tells whether the command is one that fetches. A flag may still forbid that.
    pub(crate) fn fetches(&self) -> bool {
        let is_bazelisk_option =
            |word: &OsString| BAZELISK_OPTIONS.iter().any(|name| split_at_equals(word).0 == *name);
        FETCHING_COMMANDS.iter().any(|(name, _)| *name == self.command)
            && !self.startup.first().is_some_and(is_bazelisk_option)
    }

    pub(crate) fn is_query(&self) -> bool {
        self.command.ends_with("query")
    }

    /// Returns the target patterns or the query. Only Bazel knows which flags take a value, so a few values may be
    /// among them.
    pub(crate) fn operands(&self) -> Vec<String> {
        let is_operand = |(index, word): &(usize, &OsString)| {
            let is_value = index.checked_sub(1).is_some_and(|before| takes_value(&self.words[before]));
            !word.as_bytes().starts_with(b"-") && !is_value
        };
        let operands =
            self.words.iter().enumerate().filter(is_operand).map(|(_, word)| word).chain(&self.rest);
        // All that follows the target of `run` is for its program.
        let count = if self.command == "run" { 1 } else { usize::MAX };
        operands.take(count).map(|word| word.to_string_lossy().into_owned()).collect()
    }

    /// Returns the repositories that `--repo` names, or none under `--force`, since Bazel then fetches them again
    /// anyway.
    pub(crate) fn named_repos(&self) -> Vec<String> {
        let flags = BazelFlags::of_command_line(&self.words);
        if flags.switch("force") == Some(true) {
            return Vec::new();
        }
        flags.values("repo").map(|name| name.to_string_lossy().into_owned()).collect()
    }
}

/// Tells whether the next word is this flag's value. Only the flags that are often written so are known.
fn takes_value(flag: &OsString) -> bool {
    const COMMON: [&str; 9] =
        ["-c", "-j", "--config", "--define", "--jobs", "--output", "--platforms", "--repo", "--repo_env"];
    takes_next_word(flag) || COMMON.iter().any(|name| flag == name)
}

/// Returns the commands whose rc lines `command` also applies, in order.
pub(super) fn inherited_by(command: &str) -> &'static [&'static str] {
    FETCHING_COMMANDS.iter().find(|(name, _)| *name == command).map_or(&[], |(_, inherited)| inherited)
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
