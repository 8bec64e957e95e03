//! The command line: flags and rc files go in, and progress, results and an exit code come out.

mod bazelrc;
mod cache;
mod clean;
mod console;
mod doctor;
mod downloads;
mod exit;
mod explain;
mod failures;
mod fetch;
mod graph;
mod handed;
mod launch;
mod learn;
mod list;
mod log;
mod manual;
mod mirror;
mod modules;
mod prewarm;
mod reference;
mod run;
mod serve;
mod session;
mod signals;
mod stats;
mod summary;
mod values;
mod vendor;

use std::process::ExitCode;
use std::time::SystemTime;

use self::console::Console;
use self::exit::Exit;
use self::signals::Signals;
use crate::config::{self, Invocation, OutputFlags, RcFlags, Usage};
use crate::interrupt::Interrupt;
use crate::report::{Reporter, describe};

/// Fetches the external repositories of a Bazel workspace, without Bazel, through a shared cache.
#[derive(clap::Parser)]
#[command(name = "repofetch", version, args_override_self = true, max_term_width = 110)]
#[command(after_help = format!("{OVERVIEW}\n\n{}", exit::HELP))]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    rc: RcFlags,
    #[command(flatten)]
    output: OutputFlags,
}

const OVERVIEW: &str = "\
Examples:
  repofetch bazel test //...    Fetch what that needed last time, and run Bazel
  repofetch learn //...         Write down what it needs, for everyone
  repofetch fetch @zlib         Fetch one repository, and print its directory
  repofetch explain @zlib       Tell why it is a hit or a miss

Flags are spelt as in Bazel: --noNAME and --NAME=false turn a switch off, `experimental_` is optional, and the \
last use wins. They are also read from .bazelrc, and then from .repofetchrc.";

const CACHE_EXAMPLES: &str = "\
Examples:
  repofetch cache info
  repofetch cache gc --repository_cache_max_size=20G";

// A subcommand's flags are built only if it is chosen. A doc comment on a struct of flags would then replace
// the description here, so those structs have plain comments.
#[derive(clap::Subcommand)]
#[command(defer = true)]
enum Command {
    /// Fetch repositories, and print the directory of each
    Fetch(Box<fetch::Fetch>),
    /// Fetch repositories, then run a command while nothing can evict them
    Run(Box<run::Run>),
    /// Fill our cache and Bazel's, and report what is left to do
    Prewarm(Box<prewarm::Prewarm>),
    /// Fetch what a build needs, and then run Bazel
    Bazel(Box<launch::Bazel>),
    /// Note in repofetch.repos which repositories Bazel has used
    Learn(Box<learn::Learn>),
    /// Write all that a build downloads into a directory, for builds with no network
    Mirror(Box<mirror::Mirror>),
    /// Copy repositories into a directory for Bazel's --vendor_dir
    Vendor(Box<vendor::Vendor>),
    /// Print --override_repository lines that point Bazel at the cached trees
    Bazelrc(Box<bazelrc::Bazelrc>),
    /// List repositories, and whether each would be a hit
    List(Box<list::List>),
    /// Print the selected version of each module
    Modules(Box<modules::Modules>),
    /// Show which module needs which
    Graph(Box<graph::Graph>),
    /// Tell why a repository hits, misses or is not shared
    Explain(Box<explain::Explain>),
    /// Tell what the last run did, and the last month
    Stats(Box<stats::Stats>),
    /// Check that your Bazel takes the trees, and tell what would keep it from that
    Doctor(Box<doctor::Doctor>),
    /// List every download, with its checksum and canonical ID
    Downloads(Box<downloads::Downloads>),
    /// Look after the cache
    #[command(subcommand, after_help = CACHE_EXAMPLES)]
    Cache(cache::CacheCommand),
    /// Remove this workspace's output base
    Clean(Box<clean::Clean>),
    /// Run a cache server for repofetch and Bazel, and print its URLs
    Serve(Box<serve::Serve>),
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Print the manual page
    Man(manual::Man),
}

impl Command {
    fn run(self, context: &Context) -> anyhow::Result<Exit> {
        match self {
            Self::Fetch(command) => command.run(context),
            Self::Run(command) => command.run(context),
            Self::Prewarm(command) => command.run(context),
            Self::Bazel(_) => {
                Err(Usage::error("put flags for repofetch before `bazel`, each as --NAME=VALUE"))
            }
            Self::Learn(command) => command.run(context),
            Self::Mirror(command) => command.run(context),
            Self::Vendor(command) => command.run(context),
            Self::Bazelrc(command) => command.run(context),
            Self::List(command) => command.run(context),
            Self::Modules(command) => command.run(context),
            Self::Graph(command) => command.run(context),
            Self::Explain(command) => command.run(context),
            Self::Stats(command) => command.run(context),
            Self::Doctor(command) => command.run(context),
            Self::Downloads(command) => command.run(context),
            Self::Cache(command) => command.run(context),
            Self::Clean(command) => command.run(context),
            Self::Serve(command) => command.run(context),
            Self::Completions(command) => command.run(context),
            Self::Man(command) => command.run(context),
        }
    }
}

/// What every subcommand works with.
struct Context {
    console: Console,
    reporter: Reporter,
    interrupt: Interrupt,
    signals: Signals,
    invocation: Invocation,
    started: SystemTime,
}

/// Runs the `repofetch` command on this process's arguments. It takes over signals and the standard streams.
pub fn run_command_line() -> ExitCode {
    let mut words = std::env::args_os();
    let (program, words) = (words.next().unwrap_or_default(), Vec::from_iter(words));
    if let Some(call) = launch::Call::of(program.as_ref(), &words) {
        return call.run().into();
    }
    let exit = match config::parse(words) {
        Ok((cli, invocation)) => run(cli, invocation),
        Err(error) => match error.downcast::<clap::Error>() {
            Ok(message) => {
                let _ = message.print();
                if message.use_stderr() { Exit::Usage } else { Exit::Success }
            }
            Err(error) => fail(&Console::new(OutputFlags::default()), &error),
        },
    };
    exit.into()
}

fn run(cli: Cli, invocation: Invocation) -> Exit {
    let (console, interrupt) = (Console::new(cli.output), invocation.interrupt());
    let signals = match Signals::install(interrupt.clone()) {
        Ok(signals) => signals,
        Err(error) => return fail(&console, &error.into()),
    };
    let context = Context {
        reporter: console.reporter(),
        console,
        interrupt,
        signals,
        invocation,
        started: SystemTime::now(),
    };
    let exit = log::start(&context.console).and_then(|()| cli.command.run(&context));
    let exit = exit.unwrap_or_else(|error| fail(&context.console, &error));
    context.console.settle();
    if exit != Exit::Success {
        context.signals.die_if_received();
    }
    exit
}

fn fail(console: &Console, error: &anyhow::Error) -> Exit {
    console.error(describe(error));
    Exit::of_error(error)
}
