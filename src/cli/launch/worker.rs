//! The process that prepares for a launch, and how its caller learns that Bazel may start.
//!
//! So not even an abort keeps Bazel from running, and Bazel inherits no lock, limit or thread of ours. A worker
//! starts a second one if it must take on a wrapper's variables, or if uploads are to go on beside the build: that one
//! is then no child of Bazel's. Nor is the watcher, which the last worker leaves behind.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::fs::Mode;
use rustix::process::Pid;

use crate::cli::signals::Signals;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::ops::launch::{Aftermath, RealCall};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    First,
    Second,
    /// This one waits for Bazel to end, and notes what it fetched.
    Watcher,
}

/// What a worker is told in its first word.
#[derive(Clone, Copy)]
pub(super) struct Worker {
    pub(super) stage: Stage,
    /// By this the launcher will look for the last run next time.
    pub(super) identity: [Digest; 2],
    /// The launcher's process, which becomes Bazel.
    pub(super) launcher: Pid,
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
            Self::Watcher => "--after_bazel=",
        }
    }
}

impl Worker {
    pub(super) fn of(word: &OsStr) -> Option<Self> {
        let read = |stage: Stage| {
            let mut parts = word.to_str()?.strip_prefix(stage.flag())?.split(',');
            let identity = [parts.next()?.parse().ok()?, parts.next()?.parse().ok()?];
            Some(Self {
                stage,
                identity,
                launcher: Pid::from_raw(parts.next()?.parse().ok().filter(|pid| *pid > 0)?)?,
            })
        };
        [Stage::First, Stage::Second, Stage::Watcher].into_iter().find_map(read)
    }

    /// Gives the worker our flags and Bazel's words, as the launcher got them.
    pub(super) fn command(self, own: &[OsString], bazels: &[OsString]) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe().context("cannot find its own program")?);
        let ([settings, targets], pid) = (self.identity, self.launcher.as_raw_nonzero());
        command.arg0("repofetch").arg(format!("{}{settings},{targets},{pid}", self.stage.flag()));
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

    /// Starts the watcher, which holds none of the build's streams, and outlives a Ctrl-C.
    pub(super) fn leave_watcher(
        self,
        own: &[OsString],
        bazels: &[OsString],
        aftermath: &Aftermath,
    ) -> Result<()> {
        let mut command = Self { stage: Stage::Watcher, ..self }.command(own, bazels)?;
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let mut input = command.spawn()?.stdin.context("the watcher has no input")?;
        Ok(input.write_all(&serde_json::to_vec(aftermath)?)?)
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
