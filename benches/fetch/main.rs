//! Times repofetch beside its peers on archives served from loopback, and prints the ratios.
//!
//! ```sh
//! cargo bench                        # made-up archives of three shapes, then latency, growth and git
//! cargo bench -- many growth         # only some of these
//! cargo bench -- path/to/archives    # a folder of .tar.gz, .tar.xz or .zip files of your own
//! ```
//!
//! The peer is `curl`, `sha256sum`, and `tar` or `unzip`, with one archive for each core at a time.

mod corpus;
mod git;
#[path = "../../tests/it/support/git_server.rs"]
mod git_server;
mod round;
mod server;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use self::corpus::Archive;
use self::round::{Round, median};

const RUNS: usize = 3;
const LATENCY: Duration = Duration::from_millis(100);

fn main() -> Result<()> {
    let mut names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if names.is_empty() {
        names = ["many", "gz", "zip", "latency", "growth", "git"].map(String::from).into();
    }
    // It is emptied only at the end, since deleting slows the runs that follow.
    let scratch = tempfile::tempdir()?;
    for name in &names {
        match name.as_str() {
            "many" => compare(name, corpus::many(300, 50)?, scratch.path()),
            "gz" => compare(name, vec![corpus::tar_gz(0, 15_000)?], scratch.path()),
            "zip" => compare(name, vec![corpus::zip(1_500)?], scratch.path()),
            "latency" => latency(scratch.path()),
            "growth" => growth(scratch.path()),
            "git" => git::run(scratch.path()),
            folder => compare(name, corpus::read(folder.as_ref())?, scratch.path()),
        }?;
    }
    Ok(())
}

/// The median seconds of a cold, a warm and a no-op fetch, and of the peer.
fn measure(archives: Vec<Archive>, delay: Duration, scratch: &Path, with_peer: bool) -> Result<[f64; 4]> {
    let (url, archives) = server::start(archives, delay)?;
    let mut samples = [(); 4].map(|()| Vec::new());
    for _ in 0..RUNS {
        let round = Round::new(scratch, &url, &archives)?;
        samples[0].push(round.fetch("first")?);
        samples[1].push(round.fetch("second")?);
        samples[2].push(round.fetch("second")?);
        if with_peer {
            samples[3].push(round.shell()?);
            round.check("second")?;
        }
    }
    Ok(samples.map(median))
}

fn compare(name: &str, archives: Vec<Archive>, scratch: &Path) -> Result<()> {
    let [cold, warm, no_op, shell] = measure(archives, Duration::ZERO, scratch, true)?;
    println!("{name}: the shell takes {shell:.3} s");
    for (scenario, seconds) in [("cold", cold), ("warm", warm), ("no-op", no_op)] {
        println!("  {scenario:5} {seconds:.3} s, {:.1} times as fast", shell / seconds);
    }
    Ok(())
}

fn latency(scratch: &Path) -> Result<()> {
    let [near, ..] = measure(corpus::many(300, 50)?, Duration::ZERO, scratch, false)?;
    let [far, ..] = measure(corpus::many(300, 50)?, LATENCY, scratch, false)?;
    println!("latency: many takes {near:.3} s, and {far:.3} s with {LATENCY:?} before each reply");
    Ok(())
}

fn growth(scratch: &Path) -> Result<()> {
    let few = measure(corpus::many(300, 10)?, Duration::ZERO, scratch, false)?;
    let many = measure(corpus::many(3_000, 10)?, Duration::ZERO, scratch, false)?;
    println!("growth: from 300 repositories to 3,000");
    for (scenario, (few, many)) in ["cold", "warm", "no-op"].into_iter().zip(few.into_iter().zip(many)) {
        println!("  {scenario:5} {few:.3} s to {many:.3} s, {:.1} times as long", many / few);
    }
    Ok(())
}
