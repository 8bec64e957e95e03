//! `fetch`.

use super::flags::{CacheFlags, DownloadFlags};
use super::{Context, Exit};

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct Fetch {
    /// @apparent or @@canonical names
    #[arg(value_name = "@REPO", value_delimiter = ',')]
    repos: Vec<String>,
    #[command(flatten)]
    cache: CacheFlags,
    #[command(flatten)]
    download: DownloadFlags,
}

impl Fetch {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        context.places.require_workspace()?;
        anyhow::bail!("fetching is not wired up yet")
    }
}
