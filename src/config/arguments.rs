//! Turns the command line and the rc files into the words that clap parses.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Command, Parser};

use super::bazel_line::BazelLine;
use super::places::Places;
use super::rc::{Coverage, RcFiles, Reader};
use super::spelling::{Flag, FlagTable, Setting, is_on, split_at_equals};
use super::{BazelWords, Invocation, Usage, hints};

/// The id of the operand that takes repositories, each word a list with commas.
pub(crate) const REPOS: &str = "repos";

/// The subcommand whose words are all Bazel's.
const LAUNCHER: &str = "bazel";

/// Parses the words after the program's name. A request for help comes back as a [`clap::Error`].
pub(crate) fn parse<P: Parser>(words: Vec<OsString>) -> anyhow::Result<(P, Invocation)> {
    parse_as(words, Coverage::Whole, None)
}

/// Where the subcommand stands among `words`, if it is `bazel`.
pub(crate) fn place_of_launcher<P: Parser>(words: &[OsString]) -> Option<usize> {
    words.iter().position(|word| word == LAUNCHER)?;
    let mut line = CommandLine::default();
    let (_, early) = line.read_subcommands(&P::command(), &mut words.iter().cloned()).ok()?;
    (line.subcommands == [LAUNCHER]).then_some(early.len())
}

/// Parses the flags before `bazel`, with those after it that we heed too.
pub(crate) fn parse_launch<P: Parser>(
    own: &[OsString],
    bazels: &BazelLine,
) -> anyhow::Result<(P, Invocation)> {
    parse_as([own, &[LAUNCHER.into()]].concat(), Coverage::Whole, Some(bazels))
}

pub(super) fn parse_as<P: Parser>(
    words: Vec<OsString>,
    coverage: Coverage,
    bazels: Option<&BazelLine>,
) -> anyhow::Result<(P, Invocation)> {
    let (mut root, mut bazel_words) = (P::command(), BazelWords::default());
    let mut line = CommandLine::default();
    let table = line.read(&root, words).map_err(Usage::error)?;
    let workspace = line.flags.iter().rev().find_map(|flag| flag.value_of("workspace"));
    let places = Places::find(workspace.map(Path::new))?;
    // A broken rc file must not stand in the way of help.
    if let (Some(table), Some(subcommand)) = (&table, line.subcommands.first())
        && !["completions", "man"].contains(&subcommand.as_str())
        && !line.asks_for_help()
    {
        let reader = Reader { root: &root, coverage, subcommand, table, bazels };
        (line.flags, bazel_words) = RcFiles::apply(reader, std::mem::take(&mut line.flags), &places)?;
    }
    match root.try_get_matches_from_mut(line.words(&line.flags)) {
        Ok(mut matches) => Ok((
            P::from_arg_matches_mut(&mut matches)?,
            Invocation { places, bazel_words, flags: line.flags },
        )),
        Err(error) => Err(line.blame_rc_file(&mut root).unwrap_or_else(|| error.into())),
    }
}

#[derive(Default)]
struct CommandLine {
    /// Such as `cache`, `gc`.
    subcommands: Vec<String>,
    flags: Vec<Flag>,
    /// Operands, and whatever is left for clap to refuse.
    others: Vec<OsString>,
}

impl CommandLine {
    /// Returns the subcommand's flags, if there is a subcommand.
    fn read(&mut self, root: &Command, words: Vec<OsString>) -> Result<Option<FlagTable>, String> {
        let mut words = words.into_iter();
        let (command, early) = self.read_subcommands(root, &mut words)?;
        let mut words = early.into_iter().chain(words);
        let Some(command) = command else {
            self.others.extend(words);
            return Ok(None);
        };
        let table = FlagTable::new(root, &command);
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
                        hints::for_flag(&written, table.names()).map_or(Ok(()), Err)?;
                        self.others.push(word);
                    }
                },
            }
        }
        Ok(Some(table))
    }

    /// Also returns the flags that came first, where Bazel's startup options stand.
    fn read_subcommands(
        &mut self,
        root: &Command,
        words: &mut dyn Iterator<Item = OsString>,
    ) -> Result<(Option<Command>, Vec<OsString>), String> {
        let (mut parent, mut early, mut table) = (root, Vec::new(), None);
        while let Some(word) = words.next() {
            if let Some(command) = parent.find_subcommand(&word) {
                self.subcommands.push(command.get_name().to_owned());
                if !command.has_subcommands() {
                    return Ok((Some(command.clone()), early));
                }
                parent = command;
                continue;
            }
            early.push(word.clone());
            if !word.as_bytes().starts_with(b"-") {
                let hint = hints::for_command(&word.to_string_lossy());
                hint.filter(|_| self.subcommands.is_empty()).map_or(Ok(()), Err)?;
                break;
            }
            if !word.as_bytes().contains(&b'=') {
                let mut value = (&mut *words).inspect(|value| early.push(value.clone()));
                table.get_or_insert_with(|| FlagTable::of_fetch(root)).read(&word, &mut value)?;
            }
        }
        Ok((None, early))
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

    /// If an rc file gave a value that clap refuses, an error that names the line.
    fn blame_rc_file(&self, root: &mut Command) -> Option<anyhow::Error> {
        let bare = Self { subcommands: self.subcommands.clone(), ..Self::default() };
        self.flags.iter().find_map(|flag| {
            let origin = flag.origin.as_ref()?;
            let error = root.try_get_matches_from_mut(bare.words(std::slice::from_ref(flag))).err()?;
            let message = error.to_string();
            let problem = message.split("\n\n").next()?.trim_start_matches("error: ");
            matches!(error.kind(), ErrorKind::InvalidValue | ErrorKind::ValueValidation)
                .then(|| origin.error(problem))
        })
    }
}
