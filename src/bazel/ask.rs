//! Runs Bazel, for what its files do not tell.

use std::ffi::OsString;
use std::io::{Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal};
use serde::{Deserialize, Serialize};

use super::bazelisk::downloaded;
use super::{Installation, NOTES};
use crate::config::Options;
use crate::interrupt::Interrupt;
use crate::release::Release;

/// A launcher may have to download Bazel first.
const PATIENCE: Duration = Duration::from_secs(300);

/// A launcher may choose anew for `latest` or `8.x`, and a program that failed may be mended.
const SHELF_LIFE: Duration = Duration::from_secs(3600);

/// Startup options without which Bazel may not start, or would unpack itself a second time.
const KEPT_OPTIONS: [&str; 4] =
    ["--server_javabase=", "--install_base=", "--output_user_root=", "--host_jvm_args="];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Runs no program, and wants a Bazel only if a release or a program is named.
    Fetch,
    /// The result is for Bazel, so the one at hand serves, and is asked if need be.
    ForBazel,
}

/// What a program told, kept in our output base.
#[derive(Serialize, Deserialize)]
struct Answer {
    /// The program, its stamp, and the release that it was to choose.
    question: String,
    location: Result<PathBuf, String>,
}

/// The Bazel that a launcher or a script ends up running.
pub(super) fn installation(
    options: &Options,
    program: &Path,
    wanted: Option<&Release>,
    purpose: Purpose,
    interrupt: &Interrupt,
) -> Result<Installation, String> {
    let stamp = program.metadata().map(|file| (file.size(), file.mtime(), file.mtime_nsec())).ok();
    let question = format!("{} {stamp:?} {:?}", program.display(), options.bazel.bazelisk.choice);
    let path = options.output_base.join(NOTES).join("answer.json");
    let is_recent = || {
        path.metadata()
            .and_then(|file| file.modified())
            .is_ok_and(|time| time.elapsed().is_ok_and(|age| age < SHELF_LIFE))
    };
    let remembered = std::fs::read(&path).ok().and_then(|json| serde_json::from_slice::<Answer>(&json).ok());
    let is_lasting = wanted.is_some_and(Release::is_exact) || purpose == Purpose::Fetch;
    match remembered.filter(|answer| answer.question == question).map(|answer| answer.location) {
        Some(Ok(location)) if is_lasting || is_recent() => {
            if let Some(found) = Installation::open(&location, program) {
                return Ok(found);
            }
        }
        Some(Err(reason)) if is_recent() => return Err(reason),
        _ => {}
    }
    if purpose == Purpose::Fetch {
        return Err(format!(
            "{} has not been asked which Bazel it runs; `repofetch prewarm` does",
            program.display()
        ));
    }
    let location = locate(options, program, interrupt)
        .map_err(|error| format!("{} does not tell which Bazel it runs: {error:#}", program.display()));
    let answer = Answer { question, location };
    if interrupt.check().is_ok() {
        // It only saves time.
        _ = std::fs::create_dir_all(options.output_base.join(NOTES))
            .and_then(|()| std::fs::write(&path, serde_json::to_vec(&answer)?));
    }
    let location = answer.location?;
    Installation::open(&location, program).ok_or_else(|| format!("{} holds no Bazel", location.display()))
}

fn locate(options: &Options, program: &Path, interrupt: &Interrupt) -> Result<PathBuf> {
    let printed = run(Command::new(program).arg("--version").current_dir(&options.workspace), interrupt)?;
    let release = printed.lines().find_map(|line| line.strip_prefix("bazel ")?.parse().ok());
    if let Some(found) = downloaded(options, &release.context("--version names no release")?) {
        return Ok(found.program);
    }
    // Any command links the output base to the install base.
    let scratch = tempfile::tempdir()?;
    let ran = run(
        in_batch(options, program, scratch.path()).arg("version").current_dir(&options.workspace),
        interrupt,
    );
    fs_err::canonicalize(scratch.path().join("install")).or_else(|error| ran.and(Err(error.into())))
}

/// Bazel with an output base of its own and no server, heeding no rc file.
pub(super) fn in_batch(options: &Options, program: &Path, output_base: &Path) -> Command {
    let is_kept = |word: &&OsString| {
        KEPT_OPTIONS.iter().any(|option| word.as_encoded_bytes().starts_with(option.as_bytes()))
    };
    let (mut command, mut base) = (Command::new(program), OsString::from("--output_base="));
    base.push(output_base);
    command.args(options.bazel.words.startup.iter().filter(is_kept));
    command.args(["--batch", "--ignore_all_rc_files"]).arg(base);
    command
}

/// Returns what it printed.
pub(super) fn run(command: &mut Command, interrupt: &Interrupt) -> Result<String> {
    tracing::debug!(program = %command.get_program().display(), "asking Bazel");
    let mut log = tempfile::tempfile()?;
    // Bazelisk would otherwise run the workspace's `tools/bazel`, which may be us.
    command.env("BAZELISK_SKIP_WRAPPER", "true").process_group(0);
    let mut child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?).spawn()?;
    let started = Instant::now();
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if interrupt.check().is_err() || started.elapsed() > PATIENCE {
            _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
            child.wait()?;
            interrupt.check()?;
            bail!("it gave no answer in {} s", PATIENCE.as_secs());
        }
        std::thread::sleep(Duration::from_millis(5));
    };
    let mut printed = Vec::new();
    log.rewind().and_then(|()| log.take(1 << 20).read_to_end(&mut printed))?;
    let printed = String::from_utf8_lossy(&printed).into_owned();
    if !status.success() {
        let line = printed.lines().find(|line| line.starts_with("ERROR")).or_else(|| printed.lines().last());
        bail!("{status}: {}", crate::net::redact(line.unwrap_or("it printed nothing")));
    }
    Ok(printed)
}
