//! `learn`.

use std::ffi::OsString;

use serde_json::json;

use super::values::counted;
use super::{Context, Exit};
use crate::config::{Usage, WorkspaceFlags};
use crate::label::RepoName;
use crate::ops::launch::{Launch, current_package};
use crate::ops::learn::{OldLines, learn, learn_targets};
use crate::ops::select::{LIST_FILE, Targets};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Learn {
    /// The targets to have Bazel analyse. Without any, it takes what Bazel's output base holds
    #[arg(value_name = "TARGETS")]
    targets: Vec<String>,
    /// Start their section afresh, or without targets the lines above the sections
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
With targets, it restarts Bazel's server and runs `bazel build --nobuild`, under any --config that it is given. \
Without, it reads which repositories Bazel has in this workspace's output base, and downloads nothing.

Examples:
  repofetch learn //...                     What the whole build needs
  repofetch learn -- //... -//android/...   What a job needs that leaves some out
  repofetch learn --replace //app:server    Drop what this target no longer needs";

impl Learn {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let options = self.workspace.options(&context.invocation)?;
        let old_lines = if self.replace { OldLines::Drop } else { OldLines::Keep };
        let targets =
            Targets::parse(self.targets.iter().map(String::as_str), &current_package(&options.workspace));
        let (learned, verb) = if self.targets.is_empty() {
            (learn(&options, old_lines)?, "has")
        } else if targets.is_empty() {
            return Err(Usage::error(
                "name the targets as Bazel takes them, as in `repofetch learn //app/...`",
            ));
        } else {
            let program = context.invocation.bazel_program();
            let bazel = |mut words: Vec<OsString>| {
                // Only the analysis takes flags, which follow the name of its command.
                if words.len() > 1 {
                    words.splice(1..1, context.invocation.flags_for_bazel());
                }
                Launch::new(program.as_deref(), words)
            };
            (
                learn_targets(&options, &targets, old_lines, bazel, &context.reporter, &context.interrupt)?,
                "used",
            )
        };
        let found = counted(learned.found.len(), "repository", "repositories");
        let text = match learned.added.len() {
            0 => format!("Bazel {verb} {found}, and {LIST_FILE} lacks none."),
            added => format!("Bazel {verb} {found}. Added {added} to {LIST_FILE}; commit it."),
        };
        let names = |names: &[RepoName]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
        let json = json!({
            "list": learned.list.to_string_lossy(),
            "bazel_output_base": learned.output_base.to_string_lossy(),
            "repositories": names(&learned.found),
            "added": names(&learned.added),
        });
        if context.console.wants_json() {
            context.console.print_json(&json)?;
        } else {
            context.console.note(text);
        }
        Ok(Exit::Success)
    }
}
