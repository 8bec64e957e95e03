//! Runs a program in a process group apart, so that all that it starts can be ended.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal};

use super::watchdog::{self, Watchdog};
use crate::interrupt::Interrupt;
use crate::programs::is_program;
use crate::tasks::ProgramSlot;

/// The most that is kept of each of a program's two outputs.
const MAX_OUTPUT: usize = 1 << 30;

/// Where programs are looked for when there is no `PATH`.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

pub(super) struct Program {
    pub(super) name: OsString,
    pub(super) arguments: Vec<OsString>,
    pub(super) variables: BTreeMap<OsString, OsString>,
    pub(super) directory: PathBuf,
    pub(super) timeout: Duration,
}

/// The first executable file of this name in one of `directories`.
pub(super) fn find(name: &OsStr, directories: impl Iterator<Item = PathBuf>) -> Option<PathBuf> {
    directories.map(|directory| directory.join(name)).find(|path| is_program(path))
}

/// A program, and its group if it does not lead one. Dropping this ends the whole group.
struct Group(Child, Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        // It may have left the one that it was put in, for one of its own.
        for group in self.1.into_iter().chain([Pid::from_child(&self.0)]) {
            _ = rustix::process::kill_process_group(group, Signal::KILL);
        }
        _ = self.0.wait();
    }
}

impl Program {
    /// Appends the program's stdout and stderr to `outputs`, shows them to `echo`, and says how it ended.
    pub(super) fn run(
        &self,
        outputs: &mut [Vec<u8>; 2],
        echo: &dyn Fn(&[u8]),
        output_base_lock: &File,
        interrupt: &Interrupt,
    ) -> io::Result<ExitStatus> {
        let mut slot = ProgramSlot::take(interrupt)?;
        // A system without a shell goes without.
        let watchdog = Watchdog::start(output_base_lock).ok();
        let mut group =
            Group(self.spawn(watchdog.as_ref())?, watchdog.as_ref().and_then(Watchdog::shared_group));
        let started = Instant::now();
        let mut pipes = [group.0.stdout.take().map(OwnedFd::from), group.0.stderr.take().map(OwnedFd::from)]
            .map(|pipe| pipe.map(File::from));
        for pipe in pipes.iter().flatten() {
            rustix::fs::fcntl_setfl(pipe, OFlags::NONBLOCK)?;
        }
        let mut pause = Duration::from_micros(50);
        loop {
            // A child of the program may hold the pipes open, so their end is not waited for.
            let status = group.0.try_wait()?;
            for (pipe, output) in pipes.iter_mut().zip(&mut *outputs) {
                drain(pipe, output, echo)?;
            }
            if let Some(status) = status {
                return Ok(status);
            }
            interrupt.check()?;
            slot.follow(group.0.id());
            if started.elapsed() > self.timeout {
                return Err(io::Error::new(ErrorKind::TimedOut, "Timed out"));
            }
            if pipes.iter().any(Option::is_some) {
                wait_for_output(&pipes);
            } else {
                std::thread::sleep(pause);
                pause = (pause * 2).min(Interrupt::POLL);
            }
        }
    }

    fn spawn(&self, watchdog: Option<&Watchdog>) -> io::Result<Child> {
        let name = Path::new(&self.name);
        let path = if self.name.as_encoded_bytes().contains(&b'/') {
            self.directory.join(name)
        } else {
            let search =
                self.variables.get(OsStr::new("PATH")).map_or(DEFAULT_PATH.as_ref(), OsString::as_os_str);
            find(&self.name, std::env::split_paths(search).map(|directory| self.directory.join(directory)))
                .ok_or_else(|| {
                    io::Error::other(format!("cannot run {}: it is not on the PATH", name.display()))
                })?
        };
        let start = |command: &mut Command| {
            command.args(&self.arguments).env_clear().envs(&self.variables).current_dir(&self.directory);
            watchdog::detach(command, watchdog);
            set_bazels_umask(command);
            command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
        };
        let mut attempts = 0;
        loop {
            attempts += 1;
            return match start(Command::new(&path).arg0(name)) {
                // Another thread's child holds our descriptors until it has started its own program.
                Err(error) if error.kind() == ErrorKind::ExecutableFileBusy && attempts < 100 => {
                    std::thread::sleep(Duration::from_millis(5));
                    continue;
                }
                // As a shell does, take a file without `#!` for a script.
                Err(error) if error.raw_os_error() == Some(libc::ENOEXEC) => {
                    start(Command::new("/bin/sh").arg(&path))
                }
                Err(error) => Err(io::Error::other(format!("cannot run {}: {error}", name.display()))),
                child => child,
            };
        }
    }
}

/// Bazel gives a rule's programs the umask 022, whatever the user's is.
fn set_bazels_umask(command: &mut Command) {
    // The hook takes a `fork`, which is slow, so it is left out where it would change nothing.
    if crate::tree::umask() != 0o022 {
        let set = || {
            rustix::process::umask(Mode::WGRP | Mode::WOTH);
            Ok(())
        };
        // SAFETY: between fork and exec it makes one system call, and allocates nothing.
        unsafe { command.pre_exec(set) };
    }
}

/// Reads what the pipe holds now, and closes it at its end.
fn drain(pipe: &mut Option<File>, output: &mut Vec<u8>, echo: &dyn Fn(&[u8])) -> io::Result<()> {
    /// No pipe holds more, and a program that never pauses must still meet its timeout.
    const AT_ONCE: u64 = 16 << 20;
    let Some(file) = pipe else { return Ok(()) };
    let mut chunk = Vec::new();
    match file.take(AT_ONCE).read_to_end(&mut chunk) {
        Ok(count) if (count as u64) < AT_ONCE => *pipe = None,
        Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
        _ => {}
    }
    if !chunk.is_empty() {
        echo(&chunk);
    }
    if output.len() + chunk.len() > MAX_OUTPUT || output.try_reserve(chunk.len()).is_err() {
        *output = Vec::new();
        return Err(io::Error::new(
            ErrorKind::OutOfMemory,
            format!(
                "the program printed over {} GiB, or more than fits in memory; send that to a file",
                MAX_OUTPUT >> 30
            ),
        ));
    }
    output.append(&mut chunk);
    Ok(())
}

fn wait_for_output(pipes: &[Option<File>; 2]) {
    let watch = |pipe: &Option<File>| libc::pollfd {
        fd: pipe.as_ref().map_or(-1, AsRawFd::as_raw_fd),
        events: libc::POLLIN,
        revents: 0,
    };
    let mut watched = pipes.each_ref().map(watch);
    // SAFETY: the pointer and the count describe `watched`. A failure only ends the wait early.
    unsafe { libc::poll(watched.as_mut_ptr(), 2, Interrupt::POLL.as_millis() as libc::c_int) };
}
