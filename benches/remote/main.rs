//! Measures remote hits from `repofetch serve`, for a tree of 10,000 files, over a link with 20 ms of latency.
//!
//! ```sh
//! cargo bench --bench remote                           # the bytes of a version bump
//! cargo bench --bench remote -- --baseline=OLD_BINARY  # also the time of a hit on an empty machine, beside it
//! ```
//!
//! `--binary=PATH` measures another binary than the one just built, and `--rounds=COUNT` sets the timed rounds.

#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "../fetch/corpus.rs"]
mod corpus;
mod relay;

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use self::relay::Relay;

const FILES: usize = 10_000;
const ROUND_TRIP: Duration = Duration::from_millis(20);
const SCHEMES: [&str; 2] = ["grpc", "http"];

fn main() -> Result<()> {
    let flag = |name: &str| std::env::args().find_map(|word| word.strip_prefix(name).map(str::to_owned));
    let binary = fs_err::canonicalize(flag("--binary=").unwrap_or(env!("CARGO_BIN_EXE_repofetch").into()))?;
    let rounds = flag("--rounds=").map_or(Ok(9), |count| count.parse())?;
    let scratch = tempfile::tempdir()?;
    let versions = [workspace(scratch.path(), 0)?, workspace(scratch.path(), FILES / 100)?];
    bump(&binary, &versions)?;
    if let Some(baseline) = flag("--baseline=") {
        empty_machine([&binary, &fs_err::canonicalize(baseline)?], &versions[0], rounds)?;
    }
    Ok(())
}

/// A workspace whose `@tree` has a line added to so many of its files, which are picked at random.
fn workspace(scratch: &Path, changes: usize) -> Result<PathBuf> {
    let mut files: Vec<_> = corpus::files(0, FILES, 6e4).collect();
    for index in fastrand::Rng::with_seed(1).choose_multiple(0..FILES, changes) {
        files[index].1.extend(b"\nchanged\n");
    }
    let (archive, root) = (corpus::pack(files)?, scratch.join(changes.to_string()));
    fs_err::create_dir(&root)?;
    fs_err::write(root.join("tree.tar.gz"), &archive.bytes)?;
    let module = format!(
        "http_archive = use_repo_rule('@bazel_tools//tools/build_defs/repo:http.bzl', 'http_archive')\n\
         http_archive(name = 'tree', url = 'file://{}/tree.tar.gz', sha256 = '{}')\n",
        root.display(),
        archive.sha256
    );
    fs_err::write(root.join("MODULE.bazel"), module)?;
    Ok(root)
}

fn bump(binary: &Path, versions: &[PathBuf; 2]) -> Result<()> {
    let server = Server::start(binary)?;
    for version in versions {
        server.fill(binary, version)?;
    }
    let relay = Relay::to(server.address, ROUND_TRIP)?;
    for scheme in SCHEMES {
        let (machine, url) = (tempfile::tempdir()?, format!("{scheme}://{}", relay.address));
        let hit = |version| {
            let seconds = fetch(binary, version, machine.path(), &url, Expect::RemoteHit)?;
            anyhow::Ok((relay.take_bytes() as f64 / 1e6, seconds))
        };
        let ((first, first_time), (next, next_time)) = (hit(&versions[0])?, hit(&versions[1])?);
        println!(
            "{scheme}: the first hit moves {first:.2} MB in {first_time:.2} s; with 1% of the files changed, \
             {next:.2} MB in {next_time:.2} s: {:.1}% of the bytes",
            next / first * 100.0
        );
    }
    Ok(())
}

/// Each binary reads what it has uploaded itself, since their keys may differ. They take turns at going first.
fn empty_machine(binaries: [&Path; 2], workspace: &Path, rounds: usize) -> Result<()> {
    let server = Server::start(binaries[0])?;
    for binary in binaries.iter().rev() {
        server.fill(binary, workspace)?;
    }
    let relay = Relay::to(server.address, ROUND_TRIP)?;
    // It is emptied only at the end, since deleting slows the runs that follow.
    let machines = tempfile::tempdir()?;
    for scheme in SCHEMES {
        let (url, mut samples) = (format!("{scheme}://{}", relay.address), [Vec::new(), Vec::new()]);
        for turn in (0..rounds).flat_map(|round| [round % 2, 1 - round % 2]) {
            let machine = tempfile::tempdir_in(&machines)?.keep();
            samples[turn].push(fetch(binaries[turn], workspace, &machine, &url, Expect::RemoteHit)?);
        }
        let [Some(ours), Some(baseline)] = samples.map(|mut seconds| {
            seconds.sort_by(f64::total_cmp);
            seconds.get(rounds / 2).copied()
        }) else {
            continue;
        };
        let ratio = ours / baseline;
        println!(
            "{scheme}: a hit on an empty machine takes {ours:.3} s, and the baseline's {baseline:.3} s: {ratio:.2}x"
        );
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Upload,
    RemoteHit,
}

/// The seconds that it takes.
fn fetch(binary: &Path, workspace: &Path, machine: &Path, url: &str, expect: Expect) -> Result<f64> {
    let mut command = Command::new(binary);
    command.current_dir(workspace).env_clear().env("HOME", machine);
    command.args([
        "fetch",
        "@tree",
        "--json",
        "--ignore_all_rc_files",
        &format!("--remote_repository_cache={url}"),
    ]);
    command
        .arg("--repository_cache")
        .arg(machine.join("cache"))
        .arg("--output_base")
        .arg(machine.join("out"));
    command.args((expect == Expect::Upload).then_some("--remote_repository_cache_upload"));
    rustix::fs::sync();
    let start = Instant::now();
    let output = command.output()?;
    let seconds = start.elapsed().as_secs_f64();
    let (report, log) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let is_as_expected = expect == Expect::Upload || report.contains("\"remote hit\"");
    ensure!(output.status.success() && is_as_expected && !log.contains("warning"), "{report}{log}");
    Ok(seconds)
}

struct Server {
    address: SocketAddr,
    process: Child,
    _directory: TempDir,
}

impl Server {
    fn start(binary: &Path) -> Result<Self> {
        let (directory, mut command) = (tempfile::tempdir()?, Command::new(binary));
        command.args(["serve", "--ignore_all_rc_files", "--listen=0", "--dir"]).arg(directory.path());
        let (mut process, mut url) =
            (command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?, String::new());
        BufReader::new(process.stdout.as_mut().context("it has no output")?).read_line(&mut url)?;
        Ok(Self {
            address: url.trim().trim_start_matches("http://").parse()?,
            process,
            _directory: directory,
        })
    }

    fn fill(&self, binary: &Path, workspace: &Path) -> Result<()> {
        let url = format!("grpc://{}", self.address);
        fetch(binary, workspace, tempfile::tempdir()?.path(), &url, Expect::Upload).map(drop)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
