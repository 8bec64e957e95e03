//! `fetch`.

use super::workspace_flags::WorkspaceFlags;
use super::{Context, Exit};

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct Fetch {
    /// @apparent or @@canonical names
    #[arg(value_name = "@REPO", value_delimiter = ',')]
    repos: Vec<String>,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

impl Fetch {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let _options = self.workspace.options(&context.places)?;
        anyhow::bail!("fetching is not wired up yet")
    }
}
