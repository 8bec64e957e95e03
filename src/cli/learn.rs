//! `learn`.

use serde_json::json;

use super::values::counted;
use super::{Context, Exit};
use crate::config::WorkspaceFlags;
use crate::label::RepoName;
use crate::ops::learn::{OldLines, learn};
use crate::ops::select::LIST_FILE;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Learn {
    /// Start the list afresh, instead of adding to it
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
It reads which repositories Bazel has in this workspace's output base, and downloads nothing.

Examples:
  bazel build --nobuild //... && repofetch learn
  bazel clean --expunge && bazel build --nobuild //... && repofetch learn --replace";

impl Learn {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let options = self.workspace.options(&context.invocation)?;
        let learned = learn(&options, if self.replace { OldLines::Drop } else { OldLines::Keep })?;
        let found = counted(learned.found.len(), "repository", "repositories");
        let text = match learned.added.len() {
            0 => format!("Bazel has {found}, and {LIST_FILE} lacks none.\n"),
            added => format!("Bazel has {found}. Added {added} to {LIST_FILE}; commit it.\n"),
        };
        let names = |names: &[RepoName]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
        let json = json!({
            "list": learned.list.to_string_lossy(),
            "bazel_output_base": learned.output_base.to_string_lossy(),
            "repositories": names(&learned.found),
            "added": names(&learned.added),
        });
        context.console.print_either(&json, text)?;
        Ok(Exit::Success)
    }
}
