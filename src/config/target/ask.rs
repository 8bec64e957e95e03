//! Asks Bazelisk or a script which Bazel it runs, and remembers the answer.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Bazelisk, RunBazel, Search};
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::installation::{Installation, in_batch, run};
use crate::release::Release;
use crate::state_file::StateFile;

/// An answer expires after this time, since Bazelisk may choose anew for `latest` or `8.x`, and a program that failed
/// may have been mended.
const MAX_AGE: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct Answer {
    /// This names the program, its size and time, and the release that it was to choose. An answer holds only for the
    /// same question.
    question: String,
    location: Result<PathBuf, String>,
}

/// Returns the Bazel that `program` ends up running in `workspace`.
pub(super) fn installation(
    search: &Search,
    bazelisk: &Bazelisk,
    program: &Path,
    wanted: Option<&Release>,
    workspace: &Path,
) -> Result<Installation, String> {
    // One of Bazelisk's downloads is run directly from now on, since Bazelisk would choose another Bazel in another
    // directory.
    let open =
        |location: &Path| Installation::open(location, if location.is_file() { location } else { program });
    let stamp = program.metadata().map(|file| (file.size(), file.mtime(), file.mtime_nsec())).ok();
    let question = format!("{} {stamp:?} {:?}", program.display(), bazelisk.choice);
    let name = format!("answer-{:.16}.json", Digest::of(workspace.as_os_str().as_bytes()));
    let file = search.state_directory.as_ref().map(|directory| StateFile::at(directory.join(name)));

    if let Some((answer, age)) = file.as_ref().and_then(load_with_age)
        && answer.question == question
    {
        let never_expires = wanted.is_some_and(Release::is_exact) || search.run_bazel == RunBazel::Never;
        match answer.location {
            Ok(location) if never_expires || age < MAX_AGE => {
                if let Some(found) = open(&location) {
                    return Ok(found);
                }
            }
            Err(reason) if age < MAX_AGE => return Err(reason),
            _ => {}
        }
    }
    if search.run_bazel == RunBazel::Never {
        let program = program.display();
        return Err(format!("{program} has not been asked which Bazel it runs; `repofetch prewarm` does"));
    }
    let location = locate(search, bazelisk, program, workspace)
        .map_err(|error| format!("{} does not tell which Bazel it runs: {error:#}", program.display()));
    let answer = Answer { question, location };
    // The failure of an interrupted run says nothing about the program.
    if let Some(file) = &file
        && search.interrupt.check().is_ok()
    {
        file.save(&answer);
    }
    let location = answer.location?;
    open(&location).ok_or_else(|| format!("{} holds no Bazel", location.display()))
}

fn load_with_age(file: &StateFile) -> Option<(Answer, Duration)> {
    let age = file.path().metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
    Some((file.load()?, age))
}

/// Runs `program` to find its Bazel. Returns the path of one of Bazelisk's downloads, or of an install base.
fn locate(search: &Search, bazelisk: &Bazelisk, program: &Path, workspace: &Path) -> Result<PathBuf> {
    // Bazel takes `--version` only as its sole argument, so this fails behind a script that adds an option.
    let printed = run(Command::new(program).arg("--version").current_dir(workspace), &search.interrupt);
    let printed = best_effort("ask Bazel for its version", printed);
    let release = printed.iter().flat_map(|text| text.lines()).find_map(|line| line.strip_prefix("bazel "));
    if let Some(found) = release.and_then(|release| bazelisk.download(&release.parse().ok()?)) {
        return Ok(found.program);
    }
    search.interrupt.check()?;
    // Any command links the output base to the install base.
    let scratch = tempfile::tempdir()?;
    let mut command = in_batch(program, &search.startup_options, scratch.path());
    let ran = run(command.arg("version").current_dir(workspace), &search.interrupt);
    fs_err::canonicalize(scratch.path().join("install")).or_else(|error| ran.and(Err(error.into())))
}
