//! Reads flags in Bazel's spellings, by what clap knows about them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::{Arg, Command};

use super::origin::Origin;

/// One use of a flag, under the name that clap knows it by.
#[derive(Clone, Debug)]
pub(super) struct Flag {
    pub(super) name: String,
    pub(super) setting: Setting,
    /// This is `None` for a flag on the command line.
    pub(super) origin: Option<Origin>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Setting {
    Switch(bool),
    Value(OsString),
    /// A word for Bazel, which is passed on as it was written. Its flag has no name.
    Verbatim(OsString),
}

impl Flag {
    pub(super) fn verbatim(word: OsString) -> Self {
        Self { name: String::new(), setting: Setting::Verbatim(word), origin: None }
    }

    /// Spells the flag as one word for Bazel, which turns a switch off with `--noNAME`.
    pub(super) fn word_for_bazel(&self) -> OsString {
        self.word().unwrap_or_else(|| format!("--no{}", self.name).into())
    }

    /// Returns the value, if this is the flag `name`.
    pub(super) fn value_of(&self, name: &str) -> Option<&OsStr> {
        match &self.setting {
            Setting::Value(value) if self.name == name => Some(value),
            _ => None,
        }
    }

    /// Spells the flag as one word for clap. Returns `None` for a switch that is off, since clap has no word for that.
    pub(super) fn word(&self) -> Option<OsString> {
        let mut word = OsString::from(format!("--{}", self.name));
        match &self.setting {
            Setting::Switch(false) => return None,
            Setting::Switch(true) => {}
            Setting::Verbatim(written) => return Some(written.clone()),
            Setting::Value(value) => word.extend([OsStr::new("="), value]),
        }
        Some(word)
    }
}

/// Tells whether the last use of a switch turns it on.
pub(super) fn is_on(flags: &[Flag], name: &str) -> bool {
    flags.iter().rfind(|flag| flag.name == name).is_some_and(|flag| flag.setting == Setting::Switch(true))
}

/// Returns the value of the last use of the flag `name`.
pub(super) fn last_value<'a>(flags: &'a [Flag], name: &str) -> Option<&'a OsStr> {
    flags.iter().rev().find_map(|flag| flag.value_of(name))
}

/// The flags of one subcommand.
pub(super) struct FlagTable(Vec<Arg>);

impl FlagTable {
    /// Collects the flags of `command`, and those that `root` gives to every subcommand.
    pub(super) fn new(root: &Command, command: &Command) -> Self {
        let mut built = command.clone();
        built.build();
        let global = root.get_arguments().filter(|arg| arg.is_global_set());
        // clap tells `-h` from `--help`, so those are left to it.
        Self(built.get_arguments().filter(|arg| arg.get_id() != "help").chain(global).cloned().collect())
    }

    pub(super) fn of_fetch(root: &Command) -> Self {
        Self::new(root, root.find_subcommand("fetch").unwrap_or(root))
    }

    /// Collects the flags of all subcommands, which is slow.
    pub(super) fn of_all(root: &Command) -> Self {
        fn collect(command: &Command, args: &mut Vec<Arg>) {
            args.extend(command.get_arguments().cloned());
            command.get_subcommands().for_each(|command| collect(command, args));
        }
        let mut built = root.clone();
        built.build();
        let mut args = Vec::new();
        collect(&built, &mut args);
        Self(args)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(Arg::get_long)
    }

    pub(super) fn has_operand(&self, id: &str) -> bool {
        self.0.iter().any(|arg| arg.is_positional() && arg.get_id() == id)
    }

    /// Reads the flag that starts with `word`, and takes its value from `rest` if that is a word of its own. Returns
    /// `None` if `word` is not one of these flags.
    pub(super) fn read(
        &self,
        word: &OsStr,
        rest: &mut dyn Iterator<Item = OsString>,
    ) -> Result<Option<Flag>, String> {
        let (written, value) = split_at_equals(word);
        let Some(written) = written.to_str() else { return Ok(None) };
        let Some((arg, polarity)) = self.find(written) else { return Ok(None) };
        let setting = if is_boolean(arg) {
            let on = value.map_or(Some(true), parse_boolean);
            let on = on.ok_or_else(|| format!("{written} is true or false, and takes no other value"))?;
            let on = on == (polarity == Polarity::Plain);
            if arg.get_action().takes_values() {
                Setting::Value(on.to_string().into())
            } else {
                Setting::Switch(on)
            }
        } else {
            let value = value.map(OsStr::to_owned).or_else(|| rest.next());
            Setting::Value(value.ok_or_else(|| format!("{written} needs a value: {written}=…"))?)
        };
        Ok(arg.get_long().map(|name| Flag { name: name.to_owned(), setting, origin: None }))
    }

    fn find(&self, written: &str) -> Option<(&Arg, Polarity)> {
        let Some(name) = written.strip_prefix("--") else {
            let letter = written.strip_prefix('-')?.parse().ok()?;
            return self
                .0
                .iter()
                .find(|arg| arg.get_short() == Some(letter))
                .map(|arg| (arg, Polarity::Plain));
        };
        let opposite = || match name.strip_prefix("no") {
            Some(positive) => self.named(positive),
            None => self.named(&format!("no{name}")),
        };
        let plain = self.named(name).map(|arg| (arg, Polarity::Plain));
        plain.or_else(|| opposite().filter(|arg| is_boolean(arg)).map(|arg| (arg, Polarity::Negated)))
    }

    fn named(&self, name: &str) -> Option<&Arg> {
        let name = name.strip_prefix("experimental_").unwrap_or(name);
        self.0.iter().find(|arg| {
            arg.get_long() == Some(name)
                || arg.get_all_aliases().is_some_and(|aliases| aliases.contains(&name))
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Polarity {
    Plain,
    /// The flag `NAME` was written as `--noNAME`, or the other way round.
    Negated,
}

/// Tells whether this is a switch, or a flag whose value is true or false.
fn is_boolean(arg: &Arg) -> bool {
    !arg.get_action().takes_values() || arg.get_value_parser().type_id() == std::any::TypeId::of::<bool>()
}

pub(super) fn parse_boolean(value: &OsStr) -> Option<bool> {
    BoolishValueParser::new().parse_ref(&Command::default(), None, value).ok()
}

/// Splits a word at its first `=`, if it has one.
pub(super) fn split_at_equals(word: &OsStr) -> (&OsStr, Option<&OsStr>) {
    let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
    (parts.next().unwrap_or_default(), parts.next())
}
