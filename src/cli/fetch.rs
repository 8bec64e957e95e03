//! `fetch`.

use super::workspace_flags::WorkspaceFlags;
use super::{Context, Exit};
use crate::fetch::{Attempt, Plan, Session};

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct Fetch {
    /// @apparent or @@canonical names
    #[arg(value_name = "@REPO", value_delimiter = ',')]
    repos: Vec<String>,
    /// Run the rules again
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

impl Fetch {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let options = self.workspace.options(&context.places)?;
        let session = Session::open(options, context.reporter.clone(), context.interrupt.clone())?;
        let names: Vec<_> =
            self.repos.iter().map(|name| session.canonical_name(name)).collect::<Result<_, _>>()?;
        let mut paths = String::new();
        for attempt in session.fetch(&names, Plan { force: self.force, ..Plan::default() })? {
            match attempt {
                Attempt::Ready(repo) => paths += &format!("{}\n", repo.path.display()),
                Attempt::Failed(error) => return Err(error),
                Attempt::Skipped => {}
            }
        }
        context.console.print(paths).map(|()| Exit::Success)
    }
}
