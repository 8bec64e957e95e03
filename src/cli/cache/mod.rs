//! `cache`: looks after the repository cache. None of this needs a workspace.

mod gc;
mod inspect;
mod list;
mod remove;
mod report;
mod sweep;

pub(super) use self::sweep::start_sweep;
use super::{Context, Exit};
use crate::config::CacheFlags;

#[derive(clap::Subcommand)]
#[command(rename_all = "snake_case", defer = true)]
pub(super) enum CacheCommand {
    /// Show where the cache is, and how much room each part takes
    Info(CacheFlags),
    /// List trees, downloads and output bases, the most recently used first
    List(list::List),
    /// Remove what is too old, and the least recently used beyond the size limit
    Gc(Box<gc::Gc>),
    /// Hash all that is cached; drop what is damaged, and then exit with 1
    Verify(CacheFlags),
    /// Remove cached repositories, however recently they were used
    Remove(remove::Remove),
    #[command(hide = true)]
    Sweep(sweep::RunSweep),
}

impl CacheCommand {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        match self {
            Self::Info(flags) => inspect::info(&context.store(&flags)?, context),
            Self::List(command) => command.run(context),
            Self::Gc(command) => command.run(context),
            Self::Verify(flags) => inspect::verify(&context.store(&flags)?, context),
            Self::Remove(command) => command.run(context),
            Self::Sweep(command) => command.run(context),
        }
    }
}
