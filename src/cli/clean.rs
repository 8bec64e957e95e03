//! `clean`.

use serde_json::json;

use super::values::some_of;
use super::{Context, Exit};
use crate::config::WorkspaceFlags;
use crate::ops::clean::{Cleaned, clean};

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Clean {
    /// Changes nothing; Bazel's flag is taken for habit's sake
    #[arg(long, hide = true)]
    expunge: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
The cache stays, and so does all that Bazel has. `repofetch cache gc` shrinks the cache.

Examples:
  repofetch clean";

impl Clean {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let options = self.workspace.host_options(&context.invocation)?;
        let Cleaned { removed, left } = clean(&options, &context.reporter, &context.interrupt)?;
        let (directory, left) =
            (options.output_base.display(), Vec::from_iter(left.iter().map(|path| path.to_string_lossy())));
        let text = match (removed, left.is_empty()) {
            (false, _) => format!("There is no output base at {directory}\n"),
            (true, true) => format!("Removed {directory}\n"),
            (true, false) => {
                format!("Emptied {directory}, but for what is not repofetch's: {}\n", some_of(&left))
            }
        };
        let json = json!({ "output_base": directory.to_string(), "removed": removed, "left": left });
        context.console.print_either(&json, text)?;
        Ok(Exit::Success)
    }
}
