//! The flags that Bazel is given, including those that we ignore. They are taken apart once, here.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::spelling::split_at_equals;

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

/// Flags with these endings hand their value to another program, so the value may look like a flag.
const FORWARDING_SUFFIXES: [&str; 6] = ["opt", "opts", "_arg", "_args", "_flag", "_under"];

/// Bazel needs these startup options to start at all, or to find the files that it has already unpacked.
const NEEDED_TO_START: [&str; 4] = ["server_javabase", "install_base", "output_user_root", "host_jvm_args"];

/// Either Bazel's startup options or the flags of its command, in the order in which they apply.
#[derive(Clone, Debug, Default)]
pub(crate) struct BazelFlags(Vec<BazelFlag>);

/// One use of a flag.
#[derive(Clone, Debug)]
pub(crate) struct BazelFlag {
    /// The name is as it was written, without the dashes, so it may start with `no` or `experimental_`.
    pub(crate) name: String,
    value: Value,
    /// The rc file and line, unless the flag was on the command line.
    pub(crate) origin: Option<String>,
}

#[derive(Clone, Debug)]
enum Value {
    Absent,
    AfterEquals(OsString),
    /// Only Bazel knows which flags take a value. After a switch, this word is a target.
    NextWord(OsString),
}

impl BazelFlags {
    /// Reads words, each with the place where it was written. Targets and one-letter flags are dropped.
    pub(super) fn read(words: impl IntoIterator<Item = (OsString, Option<String>)>) -> Self {
        let mut words = words.into_iter().take_while(|(word, _)| word != "--").peekable();
        let mut flags = Vec::new();
        while let Some((word, origin)) = words.next() {
            let (written, value) = split_at_equals(&word);
            let Some(name) = written.to_str().and_then(|name| name.strip_prefix("--")) else { continue };
            let may_be_value =
                |next: &OsString| takes_next_word(&word) || !next.as_bytes().starts_with(b"--");
            let value = match value {
                Some(value) => Value::AfterEquals(value.to_owned()),
                None => match words.next_if(|(next, _)| may_be_value(next)) {
                    Some((next, _)) => Value::NextWord(next),
                    None => Value::Absent,
                },
            };
            flags.push(BazelFlag { name: name.to_owned(), value, origin });
        }
        Self(flags)
    }

    pub(crate) fn of_command_line(words: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self::read(words.into_iter().map(|word| (word.into(), None)))
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &BazelFlag> {
        self.0.iter()
    }

    /// Returns each value that is given to the flag `name`, which may be written with `experimental_`.
    pub(crate) fn values(&self, name: &str) -> impl DoubleEndedIterator<Item = &OsStr> {
        self.iter().filter(move |flag| is_spelling_of(&flag.name, name)).filter_map(BazelFlag::value)
    }

    pub(crate) fn last(&self, name: &str) -> Option<&OsStr> {
        self.values(name).next_back()
    }

    /// Returns the last setting of a switch, or `None` if it is never set.
    pub(crate) fn switch(&self, name: &str) -> Option<bool> {
        let flag = self.last_use(name)?;
        if is_spelling_of(&flag.name, name) { flag.boolean() } else { Some(false) }
    }

    /// Returns the last use of a flag in any spelling, `--noNAME` included.
    pub(crate) fn last_use(&self, name: &str) -> Option<&BazelFlag> {
        self.iter().rfind(|flag| {
            is_spelling_of(&flag.name, name)
                || flag.name.strip_prefix("no").is_some_and(|positive| is_spelling_of(positive, name))
        })
    }

    /// Returns the Java properties that these startup options set, in order.
    pub(crate) fn java_properties(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> {
        self.values("host_jvm_args").filter_map(|word| word.to_str()?.strip_prefix("-D")?.split_once('='))
    }

    /// Returns those of these startup options that a run of Bazel on our behalf needs too.
    pub(crate) fn needed_to_start(&self) -> Vec<OsString> {
        self.iter()
            .filter(|flag| NEEDED_TO_START.contains(&flag.name.as_str()))
            .map(BazelFlag::word)
            .collect()
    }
}

impl BazelFlag {
    /// Returns the value, on the assumption that this flag takes one.
    pub(crate) fn value(&self) -> Option<&OsStr> {
        match &self.value {
            Value::Absent => None,
            Value::AfterEquals(value) | Value::NextWord(value) => Some(value),
        }
    }

    /// Returns the setting, on the assumption that this flag is a switch. A malformed one gives `None`.
    pub(crate) fn boolean(&self) -> Option<bool> {
        match &self.value {
            Value::AfterEquals(value) => bazel_boolean(value.to_str()?),
            Value::Absent | Value::NextWord(_) => Some(true),
        }
    }

    /// Spells the flag and its value as one word.
    pub(crate) fn word(&self) -> OsString {
        let mut word = OsString::from(format!("--{}", self.name));
        if let Some(value) = self.value() {
            word.extend([OsStr::new("="), value]);
        }
        word
    }
}

pub(crate) fn bazel_boolean(text: &str) -> Option<bool> {
    match &*text.to_lowercase() {
        "true" | "t" | "yes" | "y" | "1" => Some(true),
        "false" | "f" | "no" | "n" | "0" => Some(false),
        _ => None,
    }
}

fn is_spelling_of(written: &str, name: &str) -> bool {
    written == name || written.strip_prefix("experimental_") == Some(name)
}

/// Tells whether the word after this one is surely its value, even if that looks like a flag.
pub(super) fn takes_next_word(word: &OsStr) -> bool {
    let Some(word) = word.to_str().filter(|word| word.starts_with("--") && !word.contains('=')) else {
        return false;
    };
    // A flag that Starlark defines is named by a label, and takes a value only after `=`.
    let is_starlark_flag = word.contains(['/', '@', ':']);
    let is_negated = word.starts_with("--no");
    STARTUP_WITH_VALUE.contains(&word)
        || (!is_starlark_flag && !is_negated && FORWARDING_SUFFIXES.iter().any(|end| word.ends_with(end)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> BazelFlags {
        BazelFlags::of_command_line(line.split(' '))
    }

    #[test]
    fn every_spelling_gives_the_same_answer() {
        for line in ["--a=x", "--a x", "--a=y //b -k --experimental_a x", "--//:my_flag --a=x -- --a=y"] {
            assert_eq!(read(line).last("a"), Some("x".as_ref()), "{line}");
        }
        for line in ["--noa", "--a=No", "--a --noexperimental_a //b", "--a=0 --copt --a"] {
            assert_eq!(read(line).switch("a"), Some(false), "{line}");
        }
        assert_eq!(read("--noa --a //b").switch("a"), Some(true));
        assert_eq!(read("--b").switch("a"), None);
    }

    #[test]
    fn a_startup_option_of_two_words_is_passed_on_as_one() {
        let startup =
            read("--server_javabase /jdk --batch --host_jvm_args --add-opens=a --host_jvm_args -Db=c");
        assert_eq!(
            startup.needed_to_start(),
            ["--server_javabase=/jdk", "--host_jvm_args=--add-opens=a", "--host_jvm_args=-Db=c"]
        );
        assert_eq!(Vec::from_iter(startup.java_properties()), [("b", "c")]);
    }
}
