//! `bazel`: prepares what a build needs, and then becomes Bazel.

mod worker;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{env, panic};

use anyhow::{Result, bail};

use self::worker::{Stage, Verdict, Worker, install_signals};
use super::cache::start_sweep;
use super::console::Console;
use super::session::unknown_entries;
use super::values::{counted, human_duration, some_of};
use super::{Cli, Command, Exit, describe, failures, log};
use crate::config::{self, BazelLine, Invocation, Options, OutputFlags, RunBazel, WorkspaceFlags};
use crate::fetch::Session;
use crate::gate::Uploads;
use crate::ops::launch::{self, Aftermath, LastRun, Launch, Needs, Prepared};
use crate::report::{Event, Reporter};
use crate::store::Store;
use crate::tasks::lock;

/// With any value but `0` or none, this variable makes the launcher plain Bazel.
const OFF: &str = "REPOFETCH_OFF";

const MAX_LINE_LENGTH: usize = 400;

// clap gets only the flags, and gives the help.
#[derive(clap::Args)]
#[command(override_usage = "repofetch [OPTIONS] bazel [ARGS]...", after_help = EXAMPLES)]
pub(super) struct Bazel {
    /// Bazel's startup options, command, flags and targets. They are passed on as they are
    #[arg(value_name = "ARGS", allow_hyphen_values = true)]
    arguments: Vec<OsString>,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

const EXAMPLES: &str = "\
It fetches what repofetch.repos lists and what earlier commands needed, under the flags in ARGS. Whatever comes of that, Bazel runs. Flags for \
repofetch alone go before `bazel`, or in .repofetchrc.

Examples:
  repofetch bazel test //... --config=ci
  repofetch --remote_repository_cache=grpcs://cache.example.com bazel build //...";

/// The words of a call of `repofetch bazel`.
pub(super) struct Call {
    own: Vec<OsString>,
    bazels: Vec<OsString>,
    worker: Option<Worker>,
}

/// A command for which there may be something to prepare.
struct Job {
    options: Options,
    invocation: Invocation,
    needs: Needs,
}

impl Call {
    /// `None` for any other command. Under the name `bazel`, as through a link, all words are Bazel's.
    pub(super) fn of(program: &Path, words: &[OsString]) -> Option<Self> {
        if program.file_name().is_some_and(|name| name == "bazel") {
            return Some(Self { own: Vec::new(), bazels: words.to_vec(), worker: None });
        }
        let worker = words.first().and_then(|word| Worker::of(word));
        let words = &words[usize::from(worker.is_some())..];
        let place = config::place_of_launcher::<Cli>(words)?;
        Some(Self { own: words[..place].to_vec(), bazels: words[place + 1..].to_vec(), worker })
    }

    pub(super) fn run(self) -> Exit {
        // A panic is told in one line, like any other trouble.
        panic::set_hook(Box::new(|panic| tracing::error!(%panic)));
        let line = BazelLine::read(&self.bazels);
        let launcher = config::Launcher {
            line: &line,
            program: &|named| Some(Launch::new(named, self.bazels.clone()).ok()?.program),
            run_bazel: if self.worker.is_some() { RunBazel::IfNeeded } else { RunBazel::Never },
        };
        let parsed = guarded(|| config::parse_launch::<Cli>(&self.own, &launcher));
        let help = parsed.as_ref().err().and_then(|error| error.downcast_ref::<clap::Error>());
        if let Some(help) = help.filter(|help| !help.use_stderr()) {
            _ = help.print();
            return Exit::Success;
        }
        let console =
            Console::for_launcher(parsed.as_ref().map_or(OutputFlags::default(), |(cli, _)| cli.output));
        let named = match &parsed {
            Ok((_, invocation)) => invocation.bazel_program(),
            Err(_) => {
                self.own.iter().rev().find_map(|word| Some(word.to_str()?.strip_prefix("--bazel=")?.into()))
            }
        };
        let launch = Launch::new(named.as_deref(), self.bazels.clone()).or_else(|error| {
            let installed = match (&named, &parsed) {
                (None, Ok(parsed)) => installed_bazel(parsed),
                _ => None,
            };
            Launch::new(Some(&installed.ok_or(error)?), self.bazels.clone())
        });
        let launch = match launch {
            Ok(launch) => launch,
            // There is no Bazel to give its help.
            Err(_) if self.bazels == ["--help"] || self.bazels == ["-h"] => {
                return Self { own: self.bazels, bazels: Vec::new(), worker: None }.run();
            }
            Err(error) => {
                console.error(describe(&error));
                return Exit::Child(127);
            }
        };
        let is_off = env::var_os(OFF).is_some_and(|value| !value.is_empty() && value != "0");
        let (mut verdict, mut session) = (Verdict::RunBazel, None);
        if self.worker.is_some() || line.fetches() && !launch.is_prepared() && !is_off {
            match guarded(|| self.prepare(parsed?, &launch, &console)) {
                Ok(prepared) => (verdict, session) = prepared,
                Err(error) => {
                    console.warn(one_line(&format!(
                        "repofetch leaves the fetching to Bazel: {}",
                        describe(&error)
                    )));
                }
            }
        }
        console.settle();
        if self.worker.is_some() {
            let given = verdict.give();
            if let Some(session) = session {
                session.close_for_exit();
            }
            return Exit::of_faults(usize::from(given.is_err()));
        }
        if verdict == Verdict::FailBuild {
            return Exit::of_faults(1);
        }
        let error = launch.command().exec();
        console.error(format_args!("cannot run {}: {error}", launch.program.display()));
        // The codes are a shell's.
        Exit::Child(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
    }

    /// Does this process's part. A session that comes back may still be uploading.
    fn prepare(
        &self,
        parsed: (Cli, Invocation),
        launch: &Launch,
        console: &Console,
    ) -> Result<(Verdict, Option<Session>)> {
        let Some(job) = Job::of(parsed, launch, console)? else { return Ok((Verdict::RunBazel, None)) };
        let last_run = LastRun::of(launch, &job.options, &job.invocation, &job.needs);
        let Some(this) = self.worker else {
            if last_run.still_holds() {
                return Ok((Verdict::RunBazel, None));
            }
            let first = Worker {
                stage: Stage::First,
                identity: last_run.identity(),
                launcher: rustix::process::getpid(),
            };
            return Ok((first.run(first.command(&self.own, &self.bazels)?, install_signals()?.0)?, None));
        };
        let (second, last_run) = (Worker { stage: Stage::Second, ..this }, last_run.under(this.identity));
        if this.stage == Stage::Watcher {
            let aftermath: Aftermath = serde_json::from_reader(std::io::stdin().lock())?;
            aftermath.note(this.launcher, &job.needs, &last_run, &job.options)?;
            Ok((Verdict::RunBazel, None))
        } else if this.stage == Stage::First && launch::is_wrapped(launch, &job.options)? {
            let (signals, interrupt) = install_signals()?;
            let call = launch::real_call(launch, &job.options, &interrupt);
            signals.die_if_received();
            Ok((second.run(second.command_behind(&self.own, call?)?, signals)?, None))
        } else if this.stage == Stage::First && job.options.gate().uploads != Uploads::Nothing {
            Ok((second.run(second.command(&self.own, &self.bazels)?, install_signals()?.0)?, None))
        } else {
            let (verdict, prepared) = job.work(launch, &last_run, console)?;
            if let Some(Err(error)) =
                prepared.aftermath.map(|it| this.leave_watcher(&self.own, &self.bazels, &it))
            {
                tracing::debug!(%error, "nothing will be learnt from this command");
            }
            Ok((verdict, prepared.session))
        }
    }
}

impl Job {
    fn of((cli, invocation): (Cli, Invocation), launch: &Launch, console: &Console) -> Result<Option<Self>> {
        let Command::Bazel(command) = cli.command else { return Ok(None) };
        log::start(console)?;
        if invocation.places.workspace.is_none() {
            return Ok(None);
        }
        let options = command.workspace.host_options(&invocation)?;
        if !launch::may_fetch(&options) {
            return Ok(None);
        }
        Ok(Some(Self { needs: Needs::of(launch, &options)?, options, invocation }))
    }

    fn work(self, launch: &Launch, last_run: &LastRun, console: &Console) -> Result<(Verdict, Prepared)> {
        let (started, (signals, interrupt)) = (Instant::now(), install_signals()?);
        let (shown, warnings) = (console.reporter(), Arc::new(Mutex::new(Vec::new())));
        let (is_verbose, gathered) = (console.is_verbose(), Arc::clone(&warnings));
        let reporter = Reporter::new(move |event| match event {
            Event::Warning(text) if !is_verbose => lock(&gathered).push(text.to_owned()),
            _ => shown.send(event),
        });
        let Options { repository_cache, cache_limits, output_base, .. } = self.options.clone();
        // The sweep counts from when the store was opened, and so spares all that is used from here on.
        let store = repository_cache
            .map(|root| Store::open(root, cache_limits, Reporter::silent(), interrupt.clone()));
        let prepared = launch::prepare(self.options, launch, self.needs, last_run, &reporter, &interrupt);
        console.settle();
        signals.die_if_received();
        let prepared = prepared?;
        if let Some(failure) = &prepared.fatal_failure {
            console.error(failure);
            return Ok((Verdict::FailBuild, prepared));
        }
        if let Some(store) = &store {
            start_sweep(store);
        }
        report(&prepared, &lock(&warnings), started.elapsed(), &output_base, console);
        Ok((Verdict::RunBazel, prepared))
    }
}

/// One line at most. What does not fit goes to a file.
fn report(
    prepared: &Prepared,
    warnings: &[String],
    elapsed: Duration,
    output_base: &Path,
    console: &Console,
) {
    let Prepared { gained, hits: (local, remote), obstacle, unknown, failures, .. } = prepared;
    let mut troubles: Vec<_> = failures.iter().map(|(_, error)| describe(error)).collect();
    troubles.extend((!unknown.is_empty()).then(|| unknown_entries(unknown)));
    troubles.extend(obstacle.iter().map(|why| format!("Bazel got only downloads, as {why}")));
    troubles.extend_from_slice(warnings);

    let mut parts = Vec::new();
    if *gained > 0 {
        let gained = counted(*gained, "repository", "repositories");
        let mut gain = format!("gave Bazel {gained} in {}", human_duration(elapsed));
        for (count, source) in [(local, "the cache"), (remote, "the remote cache")] {
            gain.extend((*count > 0).then(|| format!(", {count} from {source}")));
        }
        parts.push(gain);
    }
    let Some(first) = troubles.first() else {
        if let Some(gain) = parts.first() {
            console.note(format_args!("repofetch {gain}"));
        }
        return;
    };
    parts.push(match &failures[..] {
        [] => one_line(first),
        [(_, error), ..] => {
            let names = some_of(failures.iter().map(|(name, _)| name));
            format!("could not fetch {names}: {}", one_line(&failures::innermost(error)))
        }
    });
    if troubles.len() > 1 || parts.last() != Some(first) {
        parts.extend(failures::save(&troubles, output_base).map(|path| format!("see {}", path.display())));
    }
    console.warn(format_args!("repofetch: {}", parts.join("; ")));
}

fn installed_bazel((cli, invocation): &(Cli, Invocation)) -> Option<PathBuf> {
    let Command::Bazel(command) = &cli.command else { return None };
    launch::installed_bazel(command.workspace.clone().host_options(invocation).ok()?)
}

fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(panic::AssertUnwindSafe(work))
        .unwrap_or_else(|_| bail!("internal error; please report it"))
}

fn one_line(text: &str) -> String {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    console::truncate_str(&line, MAX_LINE_LENGTH, "…").into_owned()
}
