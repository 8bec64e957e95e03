//! `.bazelrc` and `.repofetchrc`: which of their flags apply to a subcommand, and in what order.

mod files;
mod syntax;

use std::cell::OnceCell;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::Command;

use self::files::{RcEntry, RcKind};
#[cfg(any(test, fuzzing))]
pub(crate) use self::syntax::fuzz;
pub(crate) use self::syntax::{GENERATED, quote};
use super::bazel_flags::takes_next_word;
use super::bazel_line::{BazelLine, inherited_by};
use super::places::Places;
use super::remote_flags::FOR_BAZELS_REMOTE;
use super::spelling::{Flag, FlagTable, Setting, is_on, split_at_equals};
use super::{BazelFlags, Usage, hints};
use crate::release::Release;
use crate::text;

/// `bazel fetch` applies the lines of these commands, in order.
const FETCH_SECTIONS: [&str; 6] = ["startup", "always", "common", "build", "test", "fetch"];

/// Every command applies these lines, in order.
const COMMON_SECTIONS: [&str; 3] = ["startup", "always", "common"];

const PLATFORM_SWITCH: &str = "enable_platform_specific_config";

const MAX_CONFIG_DEPTH: usize = 100;
const MAX_EXPANSIONS: usize = 100_000;

/// How many of the program's commands the parser knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    /// It knows all of them, so an unknown word in `.repofetchrc` is a mistake.
    Whole,
    Part,
}

/// Whom the lines are read for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Audience<'a> {
    Repofetch,
    /// The lines are read as this command of Bazel would read them.
    Bazel(&'a str),
}

/// The subcommand that reads the files.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub(super) root: &'a Command,
    pub(super) coverage: Coverage,
    pub(super) subcommand: &'a str,
    pub(super) table: &'a FlagTable,
    /// This is Bazel's command line, if the subcommand is `repofetch bazel`.
    pub(super) bazel_line: Option<&'a BazelLine>,
}

/// What the rc files and the command line add up to.
#[derive(Default)]
pub(super) struct Applied {
    /// These are the flags that we obey, with each `--config` expanded.
    pub(super) ours: Vec<Flag>,
    pub(super) startup: BazelFlags,
    /// These are the flags of Bazel's command. Without a command line for Bazel, they are those that `bazel build`
    /// would have with our flags.
    pub(super) command: BazelFlags,
    /// This is true if lines were left out because they depend on the release, and none was given.
    pub(super) depends_on_release: bool,
}

/// The rc files, as one subcommand sees them.
pub(super) struct RcFiles<'a> {
    reader: Reader<'a>,
    entries: Vec<RcEntry>,
    depends_on_release: bool,
    fetch_table: OnceCell<FlagTable>,
    table_of_all: OnceCell<FlagTable>,
}

impl<'a> RcFiles<'a> {
    /// Applies the files' flags and then the `given` ones, as `release` does.
    pub(super) fn apply(
        reader: Reader<'a>,
        given: Vec<Flag>,
        places: &Places,
        release: Option<Release>,
    ) -> anyhow::Result<Applied> {
        let mut files = Self {
            reader,
            entries: Vec::new(),
            depends_on_release: false,
            fetch_table: OnceCell::new(),
            table_of_all: OnceCell::new(),
        };
        let (mut for_us, mut for_bazel) = (Vec::new(), Vec::new());
        if let Some(line) = reader.bazel_line {
            let words = line.startup.iter().chain(&line.words).cloned();
            files.read_words(words, RcKind::Bazel, &mut for_us).map_err(Usage::error)?;
            files.read_verbatim(line.words.iter().cloned(), &mut for_bazel).map_err(Usage::error)?;
        } else {
            for_bazel.clone_from(&given);
        }
        for_us.extend(given);
        files.read(&for_us, places, release.as_ref())?;
        let ours = files.apply_for(Audience::Repofetch, for_us)?;

        let is_startup = |entry: &&RcEntry| entry.kind == RcKind::Bazel && entry.command == "startup";
        let in_files =
            files.entries.iter().filter(is_startup).flat_map(|entry| {
                entry.words.iter().map(|word| (word.clone(), Some(entry.origin.to_string())))
            });
        let on_line =
            reader.bazel_line.iter().flat_map(|line| &line.startup).map(|word| (word.clone(), None));
        let startup = BazelFlags::read(in_files.chain(on_line));

        let command = reader.bazel_line.map_or("build", |line| &line.command);
        let command = files.apply_for(Audience::Bazel(command), for_bazel)?;
        let command = BazelFlags::read(
            command.iter().map(|flag| (flag.word_for_bazel(), flag.origin.as_ref().map(ToString::to_string))),
        );
        Ok(Applied { ours, startup, command, depends_on_release: files.depends_on_release })
    }

    fn read(&mut self, given: &[Flag], places: &Places, release: Option<&Release>) -> anyhow::Result<()> {
        let Reader { root, coverage, subcommand, .. } = self.reader;
        let kinds: &[_] = if subcommand == "serve" { &[RcKind::Own] } else { &[RcKind::Bazel, RcKind::Own] };
        (self.entries, self.depends_on_release) = files::read(kinds, given, places, release)?;
        let known = || FETCH_SECTIONS.into_iter().chain(root.get_subcommands().map(Command::get_name));
        let is_wrong =
            |entry: &&RcEntry| entry.kind == RcKind::Own && !known().any(|name| name == entry.command);
        if coverage == Coverage::Part {
            return Ok(());
        }
        let Some(entry) = self.entries.iter().find(is_wrong) else { return Ok(()) };
        let hint = text::suggestion(&entry.command, known());
        Err(entry
            .origin
            .error(format!("a line starts with `common` or a command, not `{}`{hint}", entry.command)))
    }

    fn apply_for(&self, audience: Audience<'_>, given: Vec<Flag>) -> anyhow::Result<Vec<Flag>> {
        let mut written = self.section(audience, None)?.unwrap_or_default();
        written.extend(given);
        let mut expansion = Expansion::default();
        self.expand(audience, written, &mut expansion)?;
        let mut flags = std::mem::take(&mut expansion.flags);
        if is_on(&flags, PLATFORM_SWITCH)
            && let Some(place) = flags.iter().rposition(|flag| flag.name == PLATFORM_SWITCH)
            && let Some(for_platform) = self.section(audience, Some(std::env::consts::OS))?
        {
            self.expand(audience, for_platform, &mut expansion)?;
            flags.splice(place..place, expansion.flags);
        }
        Ok(flags)
    }

    fn expand(
        &self,
        audience: Audience<'_>,
        flags: Vec<Flag>,
        expansion: &mut Expansion,
    ) -> anyhow::Result<()> {
        for flag in flags {
            let fail = |message: String| match &flag.origin {
                Some(origin) => origin.error(message),
                None => Usage::error(message),
            };
            expansion.steps += 1;
            if expansion.steps > MAX_EXPANSIONS || expansion.open.len() > MAX_CONFIG_DEPTH {
                return Err(fail(format!(
                    "more than {MAX_EXPANSIONS} flags, or {MAX_CONFIG_DEPTH} levels of --config"
                )));
            }
            let Some(name) = flag.value_of("config").map(|name| name.to_string_lossy().into_owned()) else {
                expansion.flags.push(flag);
                continue;
            };
            if expansion.open.contains(&name) {
                return Err(fail(format!(
                    "--config forms a loop: {} -> {name}",
                    expansion.open.join(" -> ")
                )));
            }
            let Some(section) = self.section(audience, Some(&name))? else {
                // For Bazel, an unknown config may be one of `.repofetchrc`, and otherwise Bazel reports it. For us, it
                // may be defined in a file that is left out until the release is known.
                if audience != Audience::Repofetch || self.depends_on_release {
                    continue;
                }
                let hint =
                    text::suggestion(&name, self.entries.iter().filter_map(|entry| entry.config.as_ref()));
                return Err(fail(format!(
                    "--config={name} is not defined for this command in any rc file{hint}"
                )));
            };
            expansion.open.push(name);
            self.expand(audience, section, expansion)?;
            expansion.open.pop();
        }
        Ok(())
    }

    /// Returns the flags on the lines for `config`, or `None` if there is no such line.
    fn section(&self, audience: Audience<'_>, config: Option<&str>) -> anyhow::Result<Option<Vec<Flag>>> {
        let mut lines: Vec<_> = (self.entries.iter())
            .filter(|entry| entry.config.as_deref() == config)
            .filter_map(|entry| Some((self.rank(audience, entry)?, entry)))
            .collect();
        lines.sort_by_key(|(rank, entry)| (entry.kind == RcKind::Own, *rank));
        let mut flags = Vec::new();
        for (_, entry) in &lines {
            let start = flags.len();
            let words = entry.words.iter().cloned();
            let read = match audience {
                Audience::Repofetch => self.read_words(words, entry.kind, &mut flags),
                Audience::Bazel(_) => self.read_verbatim(words, &mut flags),
            };
            read.map_err(|message| entry.origin.error(message))?;
            flags[start..].iter_mut().for_each(|flag| flag.origin = Some(entry.origin.clone()));
        }
        Ok((!lines.is_empty()).then_some(flags))
    }

    /// Returns a line's rank, or `None` if the line does not apply. Lines of a higher rank apply later, wherever they
    /// stand.
    fn rank(&self, audience: Audience<'_>, entry: &RcEntry) -> Option<usize> {
        let rank_in_bazel = |command: &str| {
            let mut sections = COMMON_SECTIONS.iter().chain(inherited_by(command)).chain([&command]);
            sections.position(|name| *name == entry.command)
        };
        let subcommand = self.reader.subcommand;
        match (audience, entry.kind, self.reader.bazel_line) {
            (Audience::Bazel(_), RcKind::Own, _) => None,
            (Audience::Bazel(_), ..) if entry.command == "startup" => None,
            (Audience::Bazel(command), ..) => rank_in_bazel(command),
            (_, RcKind::Bazel, Some(line)) => rank_in_bazel(&line.command),
            (_, kind, _) => {
                let inherited: &[_] = if subcommand == "serve" { &COMMON_SECTIONS } else { &FETCH_SECTIONS };
                // `bazel run` has only its name in common with ours.
                let is_ours = entry.command == subcommand && (kind == RcKind::Own || subcommand == "vendor");
                inherited
                    .iter()
                    .position(|name| *name == entry.command)
                    .or(is_ours.then_some(inherited.len()))
            }
        }
    }

    fn read_words(
        &self,
        mut words: impl Iterator<Item = OsString>,
        kind: RcKind,
        flags: &mut Vec<Flag>,
    ) -> Result<(), String> {
        while let Some(word) = words.next() {
            match (self.reader.table.read(&word, &mut words)?, kind) {
                (Some(flag), RcKind::Own) => flags.push(flag),
                (Some(flag), RcKind::Bazel) => flags.extend(self.translate_bazel_flag(flag)),
                (None, RcKind::Own) => self.skip_flag_of_other_command(&word, &mut words)?,
                (None, RcKind::Bazel) if takes_next_word(&word) => _ = words.next(),
                (None, RcKind::Bazel) => {}
            }
        }
        Ok(())
    }

    /// Keeps each word as it is, except that the flags which choose configs are parsed.
    fn read_verbatim(
        &self,
        mut words: impl Iterator<Item = OsString>,
        flags: &mut Vec<Flag>,
    ) -> Result<(), String> {
        while let Some(word) = words.next() {
            let name = split_at_equals(&word).0.to_string_lossy();
            if name.starts_with("--")
                && (name == "--config" || name.ends_with(PLATFORM_SWITCH))
                && let Some(flag) = self.reader.table.read(&word, &mut words)?
            {
                flags.push(flag);
                continue;
            }
            let value = if takes_next_word(&word) { words.next() } else { None };
            flags.extend([word].into_iter().chain(value).map(Flag::verbatim));
        }
        Ok(())
    }

    /// Returns the flags of ours that a flag written for Bazel stands for. There may be none.
    fn translate_bazel_flag(&self, flag: Flag) -> Vec<Flag> {
        // The file that `--profile` names is for Bazel's own profile.
        if flag.name == "profile" {
            return Vec::new();
        }
        // `build --disk_cache=…` must not turn `cache gc` on that directory.
        let of_fetch = || self.fetch_table.get_or_init(|| FlagTable::of_fetch(self.reader.root));
        if !["fetch", "bazel"].contains(&self.reader.subcommand)
            && !of_fetch().names().any(|name| name == flag.name)
        {
            return Vec::new();
        }
        if FOR_BAZELS_REMOTE.contains(&flag.name.as_str()) {
            return vec![Flag { name: format!("bazel_{}", flag.name), ..flag }];
        }
        let flag = without_workspace_placeholder(flag);
        let Some(base) = flag.value_of("output_base") else { return vec![flag] };
        // Our output base goes inside Bazel's, since sharing one would overwrite Bazel's repositories.
        let ours = if base.is_empty() { OsString::new() } else { Path::new(base).join("repofetch").into() };
        vec![
            Flag { setting: Setting::Value(ours), ..flag.clone() },
            Flag { name: "bazel_output_base".into(), ..flag },
        ]
    }

    fn skip_flag_of_other_command(
        &self,
        word: &OsStr,
        rest: &mut dyn Iterator<Item = OsString>,
    ) -> Result<(), String> {
        if self.reader.coverage == Coverage::Part {
            return Ok(());
        }
        let all = self.table_of_all.get_or_init(|| FlagTable::of_all(self.reader.root));
        if all.read(word, rest)?.is_some() {
            return Ok(());
        }
        let written = split_at_equals(word).0.to_string_lossy();
        if let Some(hint) = hints::for_flag(&written, all.names()) {
            return Err(hint);
        }
        let hint = text::suggestion(&written, all.names().map(|name| format!("--{name}")));
        Err(format!("`{written}` is not a flag of repofetch{hint}"))
    }
}

/// Keeps `%workspace%` in a startup option from being expanded. Bazel's client takes it for the name of a directory.
fn without_workspace_placeholder(flag: Flag) -> Flag {
    match flag.value_of("output_base").or(flag.value_of("output_user_root")).map(Path::new) {
        Some(path) if path.starts_with("%workspace%") => {
            Flag { setting: Setting::Value(Path::new(".").join(path).into()), ..flag.clone() }
        }
        _ => flag,
    }
}

#[derive(Default)]
struct Expansion {
    flags: Vec<Flag>,
    /// The chain of configs that are being expanded.
    open: Vec<String>,
    steps: usize,
}
