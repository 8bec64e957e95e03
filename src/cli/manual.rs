//! `completions` and `man`, both made from the definitions of the flags.

use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Context, Exit, reference};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  repofetch completions bash > ~/.local/share/bash-completion/completions/repofetch
  repofetch completions fish > ~/.config/fish/completions/repofetch.fish")]
pub(super) struct Completions {
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "repofetch", &mut script);
        context.console.print(script)?;
        Ok(Exit::Success)
    }
}

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  repofetch man | man -l -
  repofetch man ~/.local/share/man/man1")]
pub(super) struct Man {
    /// Write a page for each command into this directory
    #[arg(value_name = "DIR")]
    directory: Option<PathBuf>,
    /// Print the reference of all flags, as Markdown
    #[arg(long, conflicts_with = "directory")]
    markdown: bool,
}

impl Man {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        if self.markdown {
            context.console.print(reference::markdown(Cli::command())?)?;
        } else if let Some(directory) = self.directory {
            fs_err::create_dir_all(&directory)?;
            clap_mangen::generate_to(Cli::command(), directory)?;
        } else {
            let mut page = Vec::new();
            clap_mangen::Man::new(Cli::command().disable_help_subcommand(true)).render(&mut page)?;
            context.console.print(page)?;
        }
        Ok(Exit::Success)
    }
}
