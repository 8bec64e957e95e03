//! `run`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use super::session::Repos;
use super::{Context, Exit};
use crate::config::WorkspaceFlags;
use crate::fetch::Plan;
use crate::ops::select::is_pattern;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Run {
    #[command(flatten)]
    repos: Repos,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
Without names, every repository is fetched. The command finds each named one in REPOFETCH_REPO_<name>, and all \
below REPOFETCH_EXTERNAL.

Examples:
  repofetch run @zlib -- sh -c 'ls \"$REPOFETCH_REPO_zlib/\"'
  repofetch run -- bazel test //...";

impl Run {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let names = self.repos.names();
        let session = context.open(self.workspace.options(&context.invocation)?)?;
        let fetched = context.fetch(&session, self.repos.select(&session)?, Plan::default())?;
        let (Exit::Success, [program, arguments @ ..]) = (fetched.exit, self.command.as_slice()) else {
            return Ok(fetched.exit);
        };
        let mut command = Command::new(program);
        command.args(arguments).env("REPOFETCH_EXTERNAL", session.external());
        for name in names.iter().filter(|name| !is_pattern(name)) {
            let repo = session.canonical_name(name)?;
            let name = name.trim_start_matches('@').replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            command.env(format!("REPOFETCH_REPO_{name}"), session.environment().repo_path(&repo));
        }
        let _leases = session.close();
        context.console.settle();
        // The codes are a shell's.
        let code = match context.signals.run_child(&mut command) {
            Ok(status) => status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1),
            Err(error) => {
                context.console.error(format_args!("cannot run {}: {error}", program.display()));
                if error.kind() == ErrorKind::NotFound { 127 } else { 126 }
            }
        };
        Ok(Exit::Child(code as u8))
    }
}
