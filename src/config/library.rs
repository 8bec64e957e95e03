//! Parses flags for a caller of the Rust API.

use std::ffi::OsString;
use std::path::Path;

use super::arguments::{Caller, parse_as};
use super::{Options, OutputFlags, RcFlags, RunBazel, WorkspaceFlags};

/// The flags of `repofetch fetch` that say how to fetch, without those that say what.
#[derive(clap::Parser)]
#[command(name = "repofetch", args_override_self = true)]
struct Program {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    rc: RcFlags,
    #[command(flatten)]
    output: OutputFlags,
}

#[derive(clap::Subcommand)]
enum Command {
    Fetch(WorkspaceFlags),
}

/// Returns the options that `fetch` would have with these flags, in the workspace that holds `directory`.
pub(crate) fn options_in(
    directory: &Path,
    flags: Vec<OsString>,
    run_bazel: RunBazel,
) -> anyhow::Result<Options> {
    let words = ["fetch".into(), "--workspace".into(), directory.into()].into_iter().chain(flags);
    let (Program { command: Command::Fetch(flags), .. }, invocation) =
        parse_as(words.collect(), Caller::Library(run_bazel))?;
    flags.options(&invocation)
}
