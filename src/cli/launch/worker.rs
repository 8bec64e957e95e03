//! The process that prepares for a launch, and how its caller learns that Bazel may start.
//!
//! So not even an abort keeps Bazel from running, and Bazel inherits no lock, limit or thread of ours. A worker
//! starts a second one if it must take on a wrapper's variables, or if uploads are to go on beside the build: that one
//! is then no child of Bazel's.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::fs::Mode;

use crate::cli::signals::Signals;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::ops::launch::RealCall;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    First,
    Second,
}

/// What a worker is told in its first word.
#[derive(Clone, Copy)]
pub(super) struct Worker {
    pub(super) stage: Stage,
    /// The launcher's settings, by which it will look for the last run next time.
    pub(super) settings: Digest,
}

/// A worker writes one of these on its standard output, and closes that.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Verdict {
    RunBazel = b'r',
    FailBuild = b'f',
}

impl Stage {
    fn flag(self) -> &'static str {
        match self {
            Self::First => "--before_bazel=",
            Self::Second => "--behind_wrapper=",
        }
    }
}

impl Worker {
    pub(super) fn of(word: &OsStr) -> Option<Self> {
        let read = |stage: Stage| {
            Some(Self { stage, settings: word.to_str()?.strip_prefix(stage.flag())?.parse().ok()? })
        };
        read(Stage::First).or_else(|| read(Stage::Second))
    }

    /// Gives the worker our flags and Bazel's words, as the launcher got them.
    pub(super) fn command(self, own: &[OsString], bazels: &[OsString]) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe().context("cannot find its own program")?);
        command.arg0("repofetch").arg(format!("{}{}", self.stage.flag(), self.settings));
        command.args(own).arg("bazel").args(bazels).stdin(Stdio::null()).stdout(Stdio::piped());
        Ok(command)
    }

    /// Gives the worker all that Bazel's client will have.
    pub(super) fn command_behind(self, own: &[OsString], call: RealCall) -> Result<Command> {
        let mut program = OsString::from("--bazel=");
        program.push(call.program);
        let mut command = self.command(&[own, &[program]].concat(), &call.arguments)?;
        command.env_clear().envs(call.variables);
        // The client moves to the top of the workspace by itself, but relative paths count from where it began.
        if !std::env::current_dir()?.starts_with(&call.directory) {
            command.current_dir(call.directory);
        }
        let set_umask = move || {
            rustix::process::umask(Mode::from_bits_truncate(call.umask as _));
            Ok(())
        };
        // SAFETY: between fork and exec it makes one system call, and allocates nothing.
        unsafe { command.pre_exec(set_umask) };
        Ok(command)
    }

    /// Runs the worker until it has given its verdict. It does not return if a signal asks the build to stop.
    pub(super) fn run(self, mut command: Command, signals: Signals) -> Result<Verdict> {
        let wait = |child: &mut Child| {
            let mut said = Vec::new();
            child.stdout.take().map(|mut stdout| stdout.read_to_end(&mut said)).transpose()?;
            let verdict =
                [Verdict::RunBazel, Verdict::FailBuild].into_iter().find(|one| said == [*one as u8]);
            Ok(match verdict {
                Some(verdict) if self.stage == Stage::Second => Ok(verdict),
                verdict => verdict.ok_or(child.wait()?),
            })
        };
        let ended = signals.run_child_until(&mut command, wait);
        signals.give_back();
        match ended.context("cannot start a process")? {
            Ok(verdict) => Ok(verdict),
            Err(status) => bail!("its process ended with {status}"),
        }
    }
}

impl Verdict {
    /// Tells the caller, and lets go of the build's streams, whose readers must not wait for us.
    pub(super) fn give(self) -> std::io::Result<()> {
        let mut stdout = std::io::stdout();
        stdout.write_all(&[self as u8]).and_then(|()| stdout.flush())?;
        let nowhere = File::options().write(true).open("/dev/null")?;
        rustix::stdio::dup2_stderr(&nowhere)?;
        Ok(rustix::stdio::dup2_stdout(&nowhere)?)
    }
}

pub(super) fn install_signals() -> std::io::Result<(Signals, Interrupt)> {
    let interrupt = Interrupt::default();
    Ok((Signals::install(interrupt.clone())?, interrupt))
}
