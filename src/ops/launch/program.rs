//! Which program `repofetch bazel` becomes, without ever coming back to itself for good.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use super::wrapper::ONLY_LOOKING;
use crate::config::BazelLine;
use crate::digest::{Digest, Fingerprint};
use crate::programs;

/// The programs that launchers above this process became, as `PROGRAM/OPERANDS/ARGUMENTS` in short hashes.
const TRAIL: &str = "REPOFETCH_LAUNCHED";

/// A wrapper that adds a flag each time must be stopped. It leaves the command and the targets as they are.
const MAX_VISITS_FOR_ONE_COMMAND: usize = 3;

/// A program of `bazel run` may call Bazel in earnest, and so on, but not without end.
const MAX_VISITS: usize = 32;

/// One call of Bazel.
pub(crate) struct Launch {
    pub(crate) program: PathBuf,
    pub(crate) arguments: Vec<OsString>,
    pub(super) line: BazelLine,
    trail: String,
}

impl Launch {
    /// The program is the one `named`, or else `$BAZEL_REAL`, `bazel` on the `PATH`, or `bazelisk` there.
    pub(crate) fn new(named: Option<&Path>, arguments: Vec<OsString>) -> Result<Self> {
        let trail = env::var(TRAIL).unwrap_or_default();
        let real = env::var_os("BAZEL_REAL").filter(|path| !path.is_empty()).map(PathBuf::from);
        let names = match named {
            Some(name) => vec![name.to_owned()],
            None => real.into_iter().chain(["bazel", "bazelisk"].map(PathBuf::from)).collect(),
        };
        let found: Vec<_> = names.iter().flat_map(|name| programs::named(name)).collect();
        let leads_back = |program: &&PathBuf| {
            programs::is_this_one(program)
                || trail.contains(&step(program, &arguments))
                || trail.matches(&command_mark(program, &arguments)).count() >= MAX_VISITS_FOR_ONE_COMMAND
                || trail.matches(&program_mark(program)).count() >= MAX_VISITS
        };
        let Some(program) = found.iter().find(|program| !leads_back(program)).cloned() else {
            match (found.first(), named) {
                (Some(first), _) => {
                    bail!("{} leads back to repofetch; name the real Bazel in BAZEL_REAL", first.display())
                }
                (None, Some(name)) => bail!("there is no program {}, which --bazel names", name.display()),
                (None, None) => {
                    bail!("there is no bazel on the PATH; install Bazelisk, or name a Bazel in BAZEL_REAL")
                }
            }
        };
        Ok(Self { program, line: BazelLine::read(&arguments), arguments, trail })
    }

    /// Whether a launcher above this one has prepared for this very call, as when Bazelisk runs `tools/bazel`, or is
    /// only looking.
    pub(crate) fn is_prepared(&self) -> bool {
        self.trail.ends_with(&arguments_mark(&self.arguments))
            || self.arguments.iter().any(|word| word == ONLY_LOOKING)
    }

    pub(crate) fn command(&self) -> Command {
        self.command_with(&self.arguments)
    }

    pub(super) fn command_with(&self, arguments: &[OsString]) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(arguments)
            .env(TRAIL, format!("{} {}", self.trail, step(&self.program, arguments)).trim());
        command
    }
}

fn step(program: &Path, arguments: &[OsString]) -> String {
    command_mark(program, arguments) + &arguments_mark(arguments)
}

fn command_mark(program: &Path, arguments: &[OsString]) -> String {
    let operands = arguments.iter().filter(|word| !word.as_bytes().starts_with(b"-"));
    program_mark(program) + &arguments_mark(&Vec::from_iter(operands.cloned()))
}

fn program_mark(program: &Path) -> String {
    format!("{:.12}", Digest::of(program.as_os_str().as_bytes()))
}

fn arguments_mark(arguments: &[OsString]) -> String {
    let mut fingerprint = Fingerprint::new("arguments");
    fingerprint.field(env::current_dir().unwrap_or_default().as_os_str().as_bytes());
    for word in arguments {
        fingerprint.field(word.as_bytes());
    }
    format!("/{:.12}", fingerprint.finish())
}
