//! Counts what a git server sends for a first commit, for the next, and for one that the cache has seen.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::git_server::GitServer;

const FILES: usize = 2_000;
const FILE_SIZE: usize = 25_000;
const CHANGED_FILES: usize = FILES / 100;

pub fn run(binary: &Path, scratch: &Path) -> Result<()> {
    let (origin, workspace) = (scratch.join("origin"), scratch.join("git-workspace"));
    fs_err::create_dir_all(&workspace)?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut commit = |count: usize| {
        for index in (0..FILES).step_by(FILES / count) {
            let (directory, mut bytes) = (origin.join((index / 50).to_string()), vec![0; FILE_SIZE]);
            random.fill(&mut bytes);
            fs_err::create_dir_all(&directory)?;
            fs_err::write(directory.join(index.to_string()), bytes)?;
        }
        let script =
            "git init -q; git add .; git -c user.name=a -c user.email=a commit -qm a; git repack -adq";
        output(
            Command::new("sh").args(["-ec", &format!("{script}; git rev-parse HEAD")]).current_dir(&origin),
        )
    };
    let (first, next) = (commit(FILES)?, commit(CHANGED_FILES)?);
    let server = GitServer::start(scratch)?;

    println!("git: {FILES} files of {FILE_SIZE} random bytes, of which a commit replaces {CHANGED_FILES}");
    let cache = format!("--repository_cache={}", scratch.join("git-cache").display());
    let mut whole = None;
    for (scenario, commit, cache) in [
        ("no cache", &first, "--repository_cache="),
        ("first commit", &first, &cache),
        ("next commit", &next, &cache),
        ("first again", &first, &cache),
    ] {
        // With a BUILD file of its own, no finished tree is a hit.
        let module = format!(
            "git = use_repo_rule('@bazel_tools//tools/build_defs/repo:git.bzl', 'git_repository')\n\
             git(name = 'r', remote = '{}', commit = '{commit}', build_file_content = '# {scenario}')\n",
            server.url("origin")
        );
        fs_err::write(workspace.join("MODULE.bazel"), module)?;
        let mut fetch = Command::new(binary);
        fetch.args(["--ignore_all_rc_files", "fetch", "@r", cache]).current_dir(&workspace);
        let start = Instant::now();
        output(fetch.arg(format!("--output_base={}", scratch.join(scenario).display())))?;
        let (seconds, sent) = (start.elapsed().as_secs_f64(), server.sent());
        let (all_seconds, all_sent) = *whole.get_or_insert((seconds, sent));
        let (share, time) = (100.0 * sent as f64 / all_sent as f64, seconds / all_seconds);
        println!("  {scenario:12} {sent:>9} bytes, {share:.1}%; {seconds:.2} s, {time:.2} times as long");
    }
    Ok(())
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}
