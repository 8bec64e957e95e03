//! The flags that say what to print. Only the command line acts on them.

#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Output")]
pub(crate) struct OutputFlags {
    /// Show only warnings and errors
    #[arg(long, short, global = true)]
    pub(crate) quiet: bool,
    /// Show each cache hit, each failure in full, and a log of requests, programs, waits and cache decisions
    #[arg(long, short, global = true)]
    pub(crate) verbose: bool,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Whether to use colour; `auto` obeys NO_COLOR
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto", ignore_case = true)]
    pub(crate) color: When,
    /// Whether to draw progress bars; `auto` does so on a terminal, unless CI is set
    #[arg(long, global = true, value_name = "WHEN", default_value = "auto", ignore_case = true)]
    pub(crate) curses: When,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
pub(crate) enum When {
    #[default]
    Auto,
    #[value(aliases = ["always", "true", "1"])]
    Yes,
    #[value(aliases = ["never", "false", "0"])]
    No,
}
