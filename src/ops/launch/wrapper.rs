//! Finds out how Bazel will really be called, behind Bazelisk or a team's script.
//!
//! A wrapper may set variables, add flags, write rc files and choose another Bazel. So the program is run with the
//! build's own words, and with one flag that makes any Bazel refuse them. The client that it starts is looked at
//! while it waits for the output base, and is then ended.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};

use super::Launch;
use crate::bazel::{BazelOutputBase, try_block_commands};
use crate::config::Options;
use crate::installation::Installation;
use crate::interrupt::Interrupt;

/// No Bazel knows this flag, so a command that has it does nothing.
pub(super) const ONLY_LOOKING: &str = "--repofetch_only_looks";

/// Bazelisk may have to download Bazel first.
const TIMEOUT: Duration = Duration::from_secs(300);

/// A wrapper gets this long to clean up after itself.
const TIME_TO_END: Duration = Duration::from_millis(500);

/// The call of Bazel's own client.
pub(crate) struct RealCall {
    pub(crate) program: PathBuf,
    pub(crate) arguments: Vec<OsString>,
    pub(crate) variables: Vec<(OsString, OsString)>,
    pub(crate) directory: PathBuf,
    pub(crate) umask: u32,
}

pub(super) fn is_bazel_itself(program: &Path) -> bool {
    Installation::open(program, program).is_some()
}

pub(super) fn is_script(program: &Path) -> bool {
    let mut start = [0; 2];
    std::fs::File::open(program).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *b"#!"
}

/// Runs the launch's program, and looks at the client that it starts.
pub(crate) fn real_call(launch: &Launch, options: &Options, interrupt: &Interrupt) -> Result<RealCall> {
    let base = options.bazel.output_base.as_deref().map(BazelOutputBase::new);
    let mut block = base.map(|base| try_block_commands(&base)).transpose()?.flatten();
    let mut arguments = launch.arguments.clone();
    arguments.insert(launch.line.startup.len() + 1, ONLY_LOOKING.into());
    let mut command = launch.command_with(&arguments);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // In a session of its own, it has no terminal to prompt on, and its processes can be told from all others.
    // SAFETY: between fork and exec it makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
    let mut wrapper = Wrapper(command.spawn()?);
    let (started, mut known_programs) = (Instant::now(), HashMap::new());
    while wrapper.0.try_wait()?.is_none() && started.elapsed() < TIMEOUT {
        interrupt.check()?;
        for mut call in wrapper.processes().filter_map(|process| RealCall::of(&process, &mut known_programs))
        {
            let given = call.arguments.len();
            call.arguments.retain(|word| word != ONLY_LOOKING);
            if call.arguments.len() < given {
                // The client must end before the output base is free.
                drop(wrapper);
                return Ok(call);
            }
            // The wrapper has a question of its own for Bazel first.
            drop(block.take());
        }
        std::thread::sleep(
            (started.elapsed() / 20).clamp(Duration::from_micros(500), Duration::from_millis(5)),
        );
    }
    bail!(
        "{} did not start Bazel when it was tried, so the build's variables are not known",
        launch.program.display()
    )
}

impl RealCall {
    /// Returns `None` unless the process, given by its directory in `/proc`, is a client of Bazel's.
    fn of(process: &Path, known_programs: &mut HashMap<PathBuf, bool>) -> Option<Self> {
        let program = std::fs::read_link(process.join("exe")).ok()?;
        if !*known_programs.entry(program.clone()).or_insert_with(|| is_bazel_itself(&program)) {
            return None;
        }
        // Both lists are empty for a moment while a program starts or ends.
        let strings = |name: &str| {
            let bytes = std::fs::read(process.join(name)).ok()?;
            Some(Vec::from_iter(bytes.strip_suffix(b"\0")?.split(|byte| *byte == 0).map(<[u8]>::to_vec)))
        };
        let text = |bytes: &[u8]| OsStr::from_bytes(bytes).to_owned();
        let variable = |entry: &Vec<u8>| {
            let equals = entry.iter().position(|byte| *byte == b'=')?;
            Some((text(&entry[..equals]), text(&entry[equals + 1..])))
        };
        let status = std::fs::read_to_string(process.join("status")).ok()?;
        let umask = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
        Some(Self {
            program,
            arguments: strings("cmdline")?.iter().skip(1).map(|word| text(word)).collect(),
            variables: strings("environ")?.iter().filter_map(variable).collect(),
            directory: std::fs::read_link(process.join("cwd")).ok()?,
            umask: u32::from_str_radix(umask.trim(), 8).ok()?,
        })
    }
}

/// The leader of a session. Dropping this ends its process group.
struct Wrapper(Child);

impl Wrapper {
    fn processes(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let session = self.0.id().cast_signed();
        let is_member = move |process: &std::fs::DirEntry| {
            let id = process.file_name().to_str().and_then(|name| name.parse().ok());
            // SAFETY: it takes only a number. The wrapper in rustix would panic for a thread of the kernel's.
            id.is_some_and(|id| unsafe { libc::getsid(id) } == session)
        };
        std::fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter(is_member)
            .map(|process| process.path())
    }
}

impl Drop for Wrapper {
    fn drop(&mut self) {
        let (group, started) = (Pid::from_child(&self.0), Instant::now());
        // Either call fails if all have ended already.
        _ = kill_process_group(group, Signal::TERM);
        while matches!(self.0.try_wait(), Ok(None)) && started.elapsed() < TIME_TO_END {
            std::thread::sleep(Duration::from_micros(300));
        }
        _ = kill_process_group(group, Signal::KILL);
        _ = self.0.wait();
    }
}
