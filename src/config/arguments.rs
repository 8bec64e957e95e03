//! Turns the command line and the rc files into the words that clap parses.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Command, Parser};

use super::bazel_line::BazelLine;
use super::places::Places;
use super::rc::{Applied, Coverage, RcFiles, Reader};
use super::spelling::{Flag, FlagTable, Setting, is_on, last_value, split_at_equals};
use super::{Invocation, RunBazel, Usage, hints};

/// This is clap's id for the operand that takes repositories. Each of its words is a list with commas.
pub(crate) const REPOS: &str = "repos";

/// All words after this subcommand are for Bazel.
const LAUNCHER: &str = "bazel";

/// These subcommands prepare something for Bazel, so they may run it to learn its release.
const FOR_BAZEL: [&str; 5] = ["prewarm", "vendor", "bazelrc", "learn", "doctor"];

/// What `repofetch bazel` adds to the parsing of its own flags.
pub(crate) struct Launcher<'a> {
    pub(crate) line: &'a BazelLine,
    /// This takes the value of `--bazel`, and returns the program that the launcher is about to run.
    pub(crate) program: &'a dyn Fn(Option<&Path>) -> Option<PathBuf>,
    pub(crate) run_bazel: RunBazel,
}

/// Who the words are parsed for.
#[derive(Clone, Copy)]
pub(super) enum Caller<'a> {
    Subcommand,
    Launcher(&'a Launcher<'a>),
    Library(RunBazel),
}

/// Parses the words after the program's name. A request for help comes back as a [`clap::Error`].
pub(crate) fn parse<P: Parser>(words: Vec<OsString>) -> anyhow::Result<(P, Invocation)> {
    parse_as(words, Caller::Subcommand)
}

/// Returns the index of the subcommand in `words`, if the subcommand is `bazel`.
pub(crate) fn place_of_launcher<P: Parser>(words: &[OsString]) -> Option<usize> {
    if !words.iter().any(|word| word == LAUNCHER) {
        return None;
    }
    let mut line = CommandLine::default();
    let (_, leading_flags) = line.read_subcommands(&P::command(), &mut words.iter().cloned()).ok()?;
    (line.subcommands == [LAUNCHER]).then_some(leading_flags.len())
}

/// Parses our flags before `bazel`, together with those of Bazel's flags after it that we obey too.
pub(crate) fn parse_launch<P: Parser>(
    own: &[OsString],
    launcher: &Launcher,
) -> anyhow::Result<(P, Invocation)> {
    parse_as([own, &[LAUNCHER.into()]].concat(), Caller::Launcher(launcher))
}

pub(super) fn parse_as<P: Parser>(words: Vec<OsString>, caller: Caller) -> anyhow::Result<(P, Invocation)> {
    let mut root = P::command();
    let mut line = CommandLine::default();
    let table = line.read(&root, words).map_err(Usage::error)?;
    let places = Places::find(last_value(&line.flags, "workspace").map(Path::new))?;
    let (coverage, bazel_line, run_bazel) = match caller {
        Caller::Subcommand if line.is_for_bazel() => (Coverage::Whole, None, RunBazel::IfNeeded),
        Caller::Subcommand => (Coverage::Whole, None, RunBazel::Never),
        Caller::Launcher(launcher) => (Coverage::Whole, Some(launcher.line), launcher.run_bazel),
        Caller::Library(run_bazel) => (Coverage::Part, None, run_bazel),
    };
    let reader = match (&table, line.subcommands.first().map(String::as_str)) {
        (None, _) | (_, None | Some("completions" | "man")) => None,
        // A broken rc file must not stand in the way of help.
        _ if line.asks_for_help() => None,
        (Some(table), Some(subcommand)) => {
            Some(Reader { root: &root, coverage, subcommand, table, bazel_line })
        }
    };
    let apply = |places: &Places, release| match reader {
        Some(reader) => RcFiles::apply(reader, line.flags.clone(), places, release),
        None => Ok(Applied { ours: line.flags.clone(), ..Applied::default() }),
    };
    // The rc files are first read without a release, since they may name the Bazel. If some lines depend on its
    // release, the files are read again below.
    let applied = apply(&places, None)?;
    let mut invocation = Invocation::new(places, applied, run_bazel);
    if let Caller::Launcher(launcher) = caller {
        match (launcher.program)(invocation.search.program.as_deref()) {
            Some(program) => invocation.search.program = Some(program),
            None => invocation.search.bypasses_bazelisk = true,
        }
    }
    if invocation.applied.depends_on_release {
        invocation.applied = apply(&invocation.places, Some(invocation.release()))?;
    }
    invocation.configs =
        line.flags.iter().filter(|flag| flag.name == "config").map(Flag::word_for_bazel).collect();
    let flags = &invocation.applied.ours;
    match root.try_get_matches_from_mut(line.words(flags)) {
        Ok(mut matches) => Ok((P::from_arg_matches_mut(&mut matches)?, invocation)),
        Err(error) => Err(line.blame_rc_file(&mut root, flags).unwrap_or_else(|| error.into())),
    }
}

#[derive(Default)]
struct CommandLine {
    /// This is the path to the subcommand, such as `["cache", "gc"]`.
    subcommands: Vec<String>,
    flags: Vec<Flag>,
    /// These are the operands, and any unknown words, which clap will refuse.
    others: Vec<OsString>,
}

impl CommandLine {
    /// Sorts the words into subcommands, flags and others. Returns the table of the subcommand's flags, if there is a
    /// subcommand.
    fn read(&mut self, root: &Command, words: Vec<OsString>) -> Result<Option<FlagTable>, String> {
        let mut words = words.into_iter();
        let (command, leading_flags) = self.read_subcommands(root, &mut words)?;
        let mut words = leading_flags.into_iter().chain(words);
        let Some(command) = command else {
            self.others.extend(words);
            return Ok(None);
        };
        let table = FlagTable::new(root, command);
        let joins_repos = table.has_operand(REPOS);
        while let Some(word) = words.next() {
            let is_repo = |word: &OsString| word.as_bytes().starts_with(b"@");
            match self.others.last_mut() {
                // clap spends microseconds on each word, and there may be thousands.
                Some(list) if joins_repos && is_repo(&word) && is_repo(list) => {
                    list.extend([",".as_ref(), &*word])
                }
                _ if word == "--" => self.others.extend([word].into_iter().chain(&mut words)),
                _ => match table.read(&word, &mut words)? {
                    Some(flag) => self.flags.push(flag),
                    None => {
                        let written = split_at_equals(&word).0.to_string_lossy();
                        if let Some(hint) = hints::for_flag(&written, table.names()) {
                            return Err(hint);
                        }
                        self.others.push(word);
                    }
                },
            }
        }
        Ok(Some(table))
    }

    /// Reads up to the last subcommand. Returns that, and the flags in front of it, which stand where Bazel has its
    /// startup options.
    fn read_subcommands<'c>(
        &mut self,
        root: &'c Command,
        words: &mut dyn Iterator<Item = OsString>,
    ) -> Result<(Option<&'c Command>, Vec<OsString>), String> {
        let mut parent = root;
        let mut leading_flags = Vec::new();
        let mut table = None;
        while let Some(word) = words.next() {
            if let Some(command) = parent.find_subcommand(&word) {
                self.subcommands.push(command.get_name().to_owned());
                if !command.has_subcommands() {
                    return Ok((Some(command), leading_flags));
                }
                parent = command;
                continue;
            }
            leading_flags.push(word.clone());
            if !word.as_bytes().starts_with(b"-") {
                if self.subcommands.is_empty()
                    && let Some(hint) = hints::for_command(&word.to_string_lossy())
                {
                    return Err(hint);
                }
                break;
            }
            if !word.as_bytes().contains(&b'=') {
                let mut value = (&mut *words).inspect(|value| leading_flags.push(value.clone()));
                table.get_or_insert_with(|| FlagTable::of_fetch(root)).read(&word, &mut value)?;
            }
        }
        Ok((None, leading_flags))
    }

    fn is_for_bazel(&self) -> bool {
        self.subcommands.first().is_some_and(|name| FOR_BAZEL.contains(&name.as_str()))
            || self.flags.iter().any(|flag| flag.name == "keep_workspace")
    }

    fn asks_for_help(&self) -> bool {
        self.others.iter().take_while(|word| *word != "--").any(|word| word == "-h" || word == "--help")
    }

    fn words(&self, flags: &[Flag]) -> Vec<OsString> {
        let in_force =
            flags.iter().filter(|flag| flag.setting != Setting::Switch(true) || is_on(flags, &flag.name));
        let names = ["repofetch"].into_iter().chain(self.subcommands.iter().map(String::as_str));
        names
            .map(OsString::from)
            .chain(in_force.filter_map(Flag::word))
            .chain(self.others.iter().cloned())
            .collect()
    }

    /// Returns an error that names the line, if an rc file gave a value that clap refuses.
    fn blame_rc_file(&self, root: &mut Command, flags: &[Flag]) -> Option<anyhow::Error> {
        let bare = Self { subcommands: self.subcommands.clone(), ..Self::default() };
        flags.iter().find_map(|flag| {
            let origin = flag.origin.as_ref()?;
            let error = root.try_get_matches_from_mut(bare.words(std::slice::from_ref(flag))).err()?;
            let message = error.to_string();
            let problem = message.split("\n\n").next()?.trim_start_matches("error: ");
            matches!(
                error.kind(),
                ErrorKind::InvalidValue | ErrorKind::ValueValidation | ErrorKind::InvalidUtf8
            )
            .then(|| origin.error(problem))
        })
    }
}
