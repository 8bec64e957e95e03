//! Recognises the command lines of `git_worker.bzl`, in Bazel's wording and in ours.

use std::ffi::OsString;
use std::path::Path;

use super::call::Call;

/// A call of git: `-c NAME=VALUE` any number of times, and then a subcommand with its words.
pub(super) struct CommandLine<'a> {
    pub(super) settings: &'a [OsString],
    pub(super) words: Vec<&'a str>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step<'a> {
    Fetch(Fetch<'a>),
    Reset,
    UpdateSubmodules { recursive: bool },
    Other,
}

/// A fetch from `origin`.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Fetch<'a> {
    pub(super) is_shallow: bool,
    /// This is set if the fetch leaves out files, for a sparse checkout.
    pub(super) is_partial: bool,
    pub(super) refspecs: Vec<&'a str>,
}

impl<'a> CommandLine<'a> {
    pub(super) fn of(call: &'a Call) -> Option<Self> {
        if Path::new(&call.program).file_name()? != "git" {
            return None;
        }
        let pairs = call.arguments.chunks_exact(2).take_while(|pair| pair[0] == "-c").count();
        let (settings, words) = call.arguments.split_at(2 * pairs);
        Some(Self { settings, words: words.iter().map(|word| word.to_str()).collect::<Option<_>>()? })
    }

    pub(super) fn step(&self) -> Step<'a> {
        match &self.words[..] {
            ["fetch", rest @ ..] => fetch(rest).map_or(Step::Other, Step::Fetch),
            ["reset" | "checkout", ..] => Step::Reset,
            ["submodule", "update", rest @ ..] => {
                Step::UpdateSubmodules { recursive: rest.contains(&"--recursive") }
            }
            _ => Step::Other,
        }
    }
}

/// Parses the arguments of `git fetch`. Returns `None` if an option might change the files of a commit.
fn fetch<'a>(words: &[&'a str]) -> Option<Fetch<'a>> {
    let (mut is_shallow, mut is_partial, mut names) = (false, false, Vec::new());
    for &word in words {
        match word.split_once('=').map_or(word, |(option, _)| option) {
            "--depth" | "--shallow-since" => is_shallow = true,
            "--filter" => is_partial = true,
            "--" => {}
            _ if word.starts_with('-') => return None,
            _ => names.push(word),
        }
    }
    match &names[..] {
        ["origin", refspecs @ ..] if !refspecs.is_empty() => {
            Some(Fetch { is_shallow, is_partial, refspecs: refspecs.to_vec() })
        }
        _ => None,
    }
}

/// Returns whether a call may apply a patch with git, as `patch_tool` and `patch_cmds` do through a shell.
pub(super) fn may_apply_patches(call: &Call) -> bool {
    let has = |wanted: &[&str]| {
        call.arguments.iter().chain([&call.program]).any(|text| {
            let text = text.to_string_lossy();
            text.split(|letter: char| !letter.is_alphanumeric()).any(|word| wanted.contains(&word))
        })
    };
    has(&["git"]) && has(&["apply", "am"])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(line: &str) -> Call {
        let mut words = line.split(' ').map(OsString::from);
        let program = words.next().unwrap();
        Call { program, arguments: words.collect(), variables: Default::default(), directory: "/".into() }
    }

    #[test]
    fn only_known_command_lines_are_taken_over() {
        let fetch = |is_shallow, is_partial, refspecs: &[&'static str]| {
            Step::Fetch(Fetch { is_shallow, is_partial, refspecs: refspecs.to_vec() })
        };
        for (line, step) in [
            ("git -c a=b fetch --depth=1 origin abc", fetch(true, false, &["abc"])),
            ("/bin/git fetch -- origin a:b c:d", fetch(false, false, &["a:b", "c:d"])),
            ("git fetch --shallow-since=2001 origin abc --filter=blob:none", fetch(true, true, &["abc"])),
            ("git fetch origin --upload-pack=x", Step::Other),
            ("git fetch elsewhere abc", Step::Other),
            ("git -c a=b -c c=d submodule update --recursive", Step::UpdateSubmodules { recursive: true }),
            // Bazel's first attempt at submodules, which git refuses.
            ("git -c --depth=1 protocol.file.allow=always submodule update", Step::Other),
        ] {
            assert_eq!(CommandLine::of(&call(line)).unwrap().step(), step, "{line}");
        }
        assert!(CommandLine::of(&call("bash -c git")).is_none());
    }
}
