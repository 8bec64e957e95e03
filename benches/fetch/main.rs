//! Times repofetch beside its peers on archives served from loopback, and prints the ratios.
//!
//! ```sh
//! cargo bench                        # made-up archives of three shapes, then latency, growth and git
//! cargo bench -- many growth         # only some of these
//! cargo bench -- path/to/archives    # a directory of .tar.gz, .tar.xz or .zip files of your own
//! cargo bench --bench fetch -- jobs --bazel=PROGRAM  # a team's six jobs, beside Bazel alone
//! ```
//!
//! The peer is `curl`, `sha256sum`, and `tar` or `unzip`, with one archive for each core at a time.
//! `--binary=PATH` measures another binary than the one just built. With `--bazel=PROGRAM`, which must be of release 9,
//! growth also covers the hand-over.

mod corpus;
mod git;
#[path = "../../tests/it/support/git_server.rs"]
mod git_server;
mod jobs;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/it/support/release.rs"]
mod release;
mod round;
mod server;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use self::corpus::Archive;
use self::round::{Round, median};

const RUNS: usize = 3;
const LATENCY: Duration = Duration::from_millis(100);

struct Bench {
    binary: PathBuf,
    bazel: Option<PathBuf>,
    /// It is emptied only at the end, since deleting slows the runs that follow.
    scratch: TempDir,
}

/// What is timed after our three fetches.
#[derive(Clone, Copy)]
enum Extra<'a> {
    Shell,
    PrewarmFor(&'a Path),
}

fn main() -> Result<()> {
    let mut names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if names.is_empty() {
        names = ["many", "gz", "zip", "latency", "growth", "git"].map(String::from).into();
    }
    let flag = |name: &str| std::env::args().find_map(|word| word.strip_prefix(name).map(str::to_owned));
    let bench = Bench {
        binary: fs_err::canonicalize(flag("--binary=").unwrap_or(env!("CARGO_BIN_EXE_repofetch").into()))?,
        bazel: flag("--bazel=").map(fs_err::canonicalize).transpose()?,
        scratch: tempfile::tempdir()?,
    };
    for name in &names {
        match name.as_str() {
            "many" => bench.compare(name, corpus::many(300, 50)?),
            "gz" => bench.compare(name, vec![corpus::tar_gz(0, 15_000)?]),
            "zip" => bench.compare(name, vec![corpus::zip(1_500)?]),
            "latency" => bench.latency(),
            "growth" => bench.growth(),
            "jobs" => {
                let bazel =
                    bench.bazel.as_deref().context("jobs needs --bazel=PROGRAM, a `bazel` of release 9")?;
                jobs::run(&bench.binary, bazel, bench.scratch.path())
            }
            "git" => git::run(&bench.binary, bench.scratch.path()),
            directory => bench.compare(name, corpus::read(directory.as_ref())?),
        }?;
    }
    Ok(())
}

impl Bench {
    /// The median seconds of a cold, a warm and a no-op fetch, and of the extra.
    fn measure(&self, archives: Vec<Archive>, delay: Duration, extra: Option<Extra>) -> Result<[f64; 4]> {
        let (url, archives) = server::start(archives, delay)?;
        let mut samples = [(); 4].map(|()| Vec::new());
        for _ in 0..RUNS {
            let round = Round::new(&self.binary, self.scratch.path(), &url, &archives)?;
            samples[0].push(round.fetch("first")?);
            samples[1].push(round.fetch("second")?);
            samples[2].push(round.fetch("second")?);
            match extra {
                Some(Extra::Shell) => {
                    samples[3].push(round.shell()?);
                    round.check("second")?;
                }
                Some(Extra::PrewarmFor(bazel)) => samples[3].push(round.prewarm(bazel)?),
                None => {}
            }
        }
        Ok(samples.map(median))
    }

    fn compare(&self, name: &str, archives: Vec<Archive>) -> Result<()> {
        let [cold, warm, no_op, shell] = self.measure(archives, Duration::ZERO, Some(Extra::Shell))?;
        println!("{name}: the shell takes {shell:.3} s");
        for (scenario, seconds) in [("cold", cold), ("warm", warm), ("no-op", no_op)] {
            println!("  {scenario:5} {seconds:.3} s, {:.1} times as fast", shell / seconds);
        }
        Ok(())
    }

    fn latency(&self) -> Result<()> {
        let [near, ..] = self.measure(corpus::many(300, 50)?, Duration::ZERO, None)?;
        let [far, ..] = self.measure(corpus::many(300, 50)?, LATENCY, None)?;
        println!("latency: many takes {near:.3} s, and {far:.3} s with {LATENCY:?} before each reply");
        Ok(())
    }

    fn growth(&self) -> Result<()> {
        let extra = self.bazel.as_deref().map(Extra::PrewarmFor);
        let few = self.measure(corpus::many(300, 10)?, Duration::ZERO, extra)?;
        let many = self.measure(corpus::many(3_000, 10)?, Duration::ZERO, extra)?;
        println!("growth: from 300 repositories to 3,000");
        let scenarios = ["cold", "warm", "no-op"].into_iter().chain(extra.map(|_| "prewarm"));
        for (scenario, (few, many)) in scenarios.zip(few.into_iter().zip(many)) {
            println!("  {scenario:7} {few:.3} s to {many:.3} s, {:.1} times as long", many / few);
        }
        Ok(())
    }
}
