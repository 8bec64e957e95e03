//! The daily sweep: how a fetch starts it, and the hidden subcommand that it runs as.

use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};
use std::{env, fs, io};

use crate::cli::{Context, Exit};
use crate::ops::output_bases::{self, Policy};
use crate::store::{Limits, Mode, OutputBases, Store, Sweep};

const NICENESS: i32 = 10;

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(in crate::cli) struct RunSweep {
    root: PathBuf,
    /// In milliseconds since the Unix epoch
    unused_since: u64,
    #[arg(long)]
    covers_downloads: bool,
    #[arg(long)]
    repo_contents_cache: Option<PathBuf>,
    #[arg(long)]
    user_root: Option<PathBuf>,
}

impl RunSweep {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let _ = rustix::process::nice(NICENESS);
        let limits = Limits { bazel_contents: self.repo_contents_cache, ..Limits::default() };
        let store = Store::open(self.root, limits, context.reporter.clone(), context.interrupt.clone());
        let unused_since = UNIX_EPOCH + Duration::from_millis(self.unused_since);
        let collected = store.sweep(Sweep { unused_since, covers_downloads: self.covers_downloads })?;
        let places = OutputBases { user_root: self.user_root, named: Vec::new() };
        let policy = Policy { unused_since: Some(unused_since), covers_bazels: false, mode: Mode::Remove };
        let swept = output_bases::sweep(&places, policy, &context.interrupt)?;
        Ok(Exit::of_faults(collected.failures.len() + swept.failures.len()))
    }
}

/// Starts today's sweep if it is due, and does not wait for it. Call it after a fetch, so that what the
/// fetch used is renewed first.
pub(in crate::cli) fn start_sweep(store: &Store) {
    if let Some(sweep) = store.claim_sweep() {
        // Tomorrow's sweep makes up for one that cannot start.
        crate::best_effort::best_effort("start the daily sweep", detach(store, sweep));
    }
}

fn detach(store: &Store, sweep: Sweep) -> io::Result<()> {
    let unused_since = sweep.unused_since.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    let mut command = Command::new(env::current_exe()?);
    // Under the name `bazel` it would be the launcher.
    command.arg0("repofetch");
    command.args(["cache", "sweep", "--ignore_all_rc_files"]).arg(store.root()).arg(unused_since.to_string());
    command.args(sweep.covers_downloads.then_some("--covers_downloads"));
    if let Some(directory) = &store.limits().bazel_contents {
        command.arg("--repo_contents_cache").arg(directory);
    }
    if let Some(directory) = &store.limits().output_bases.user_root {
        command.arg("--user_root").arg(directory);
    }
    command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());

    // Whoever started this process may wait for any pipe that it was given to be closed.
    let open = fs::read_dir("/dev/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    // SAFETY: between fork and exec this makes only system calls, and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            for descriptor in open.iter().filter(|descriptor| **descriptor > libc::STDERR_FILENO) {
                libc::fcntl(*descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            rustix::process::setsid()?;
            Ok(())
        });
    }
    command.spawn().map(drop)
}
