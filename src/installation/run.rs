//! Runs Bazel, for what its files do not tell.

use std::ffi::OsString;
use std::io::{Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::process::{Pid, Signal};

use crate::interrupt::Interrupt;
use crate::wait::Wait;

/// Bazelisk may have to download Bazel first.
const TIMEOUT: Duration = Duration::from_secs(300);

/// Prepares a call of Bazel that has an output base of its own, starts no server, and reads no rc file.
pub(crate) fn in_batch(program: &Path, startup_options: &[OsString], output_base: &Path) -> Command {
    let mut base = OsString::from("--output_base=");
    base.push(output_base);
    let mut command = Command::new(program);
    command.args(startup_options).args(["--batch", "--ignore_all_rc_files"]).arg(base);
    command
}

/// Runs the command to its end, and returns what it printed.
pub(crate) fn run(command: &mut Command, interrupt: &Interrupt) -> Result<String> {
    tracing::debug!(program = %command.get_program().display(), "asking Bazel");
    let mut log = tempfile::tempfile()?;
    // Bazelisk would otherwise run the workspace's `tools/bazel`, which may be us.
    command.env("BAZELISK_SKIP_WRAPPER", "true");
    let mut child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?).spawn()?;
    let mut wait = Wait::new(Some(TIMEOUT), interrupt);
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if !matches!(wait.pause(), Ok(true)) {
            // There is such a group only if the caller asked for one.
            _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
            child.kill()?;
            child.wait()?;
            interrupt.check()?;
            bail!("it gave no answer in {} s", TIMEOUT.as_secs());
        }
    };
    let mut printed = Vec::new();
    log.rewind().and_then(|()| log.take(1 << 20).read_to_end(&mut printed))?;
    let printed = String::from_utf8_lossy(&printed).into_owned();
    if !status.success() {
        let line = printed.lines().find(|line| line.starts_with("ERROR") || line.starts_with("FATAL"));
        let line = line.or_else(|| printed.lines().rfind(|line| !line.trim().is_empty()));
        bail!("{status}: {}", crate::redact::redact(line.unwrap_or("it printed nothing")));
    }
    Ok(printed)
}
