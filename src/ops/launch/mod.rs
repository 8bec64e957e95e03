//! What `repofetch bazel` does before Bazel runs. None of it has to succeed: Bazel fetches what is missing.

mod aftermath;
mod last_run;
mod needs;
mod program;
mod wrapper;

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};

pub(crate) use self::aftermath::Aftermath;
use self::aftermath::Fate;
pub(crate) use self::last_run::LastRun;
pub(crate) use self::needs::{Needs, current_package};
pub(crate) use self::program::Launch;
pub(crate) use self::wrapper::{RealCall, real_call};
use super::hand_over::HandOver;
use super::select::{FetchedList, RepoList, subject};
use super::stats::{Recording, Source};
use crate::bazel::{Delivery, Obstacle, Occasion};
use crate::config::{DirectoryFlag, Options};
use crate::fetch::{Attempt, OutputBase, Session, is_left_to_bazel};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::release::Feature;
use crate::report::{Outcome, Reporter};

/// Bazel alone would not wait for another process of ours at all. A short wait often saves a download.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Prepared {
    /// How many repositories Bazel did not have, and now has.
    pub(crate) gained: usize,
    /// How many trees came from a cache on this machine, and how many from the remote one.
    pub(crate) hits: (u64, u64),
    /// What the process needs to know that waits for Bazel to end.
    pub(crate) aftermath: Option<Aftermath>,
    /// Why Bazel got only the downloads of what was fetched.
    pub(crate) obstacle: Option<Obstacle>,
    /// The entries of the list that name nothing.
    pub(crate) unknown: Vec<String>,
    pub(crate) failures: Vec<(String, anyhow::Error)>,
    /// A failure that must end the build, since Bazel would now pass where it would have stopped.
    pub(crate) fatal_failure: Option<String>,
    /// It has left both output bases, and may still be uploading.
    pub(crate) session: Option<Session>,
}

/// The Bazel that the workspace asks for, if it is installed, as among Bazelisk's downloads.
pub(crate) fn installed_bazel(options: Options) -> Option<PathBuf> {
    Some(options.bazel.target.installation.ok()?.program.clone())
}

/// False under Bazel's `--nofetch`, and where Bazel's remote repo contents cache may spare it the work.
pub(crate) fn may_fetch(options: &Options) -> bool {
    options.bazel.flags.switch("fetch") != Some(false) && !options.bazel.uses_remote_contents_cache()
}

/// Whether Bazel is going to get trees, and a program stands before it that may change its variables and flags.
/// It is an error if there is such a program, and no way to look behind it.
pub(crate) fn is_wrapped(launch: &Launch, options: &Options) -> Result<bool> {
    let target = &options.bazel.target;
    if !options.bazel.hands_over || target.installation.is_err() || wrapper::is_bazel_itself(&launch.program)
    {
        return Ok(false);
    }
    if cfg!(target_os = "linux") {
        return Ok(true);
    }
    // What Bazelisk itself changes is known.
    if target.wrapper.is_some() || wrapper::is_script(&launch.program) {
        bail!(
            "a script stands before Bazel, whose variables are not known; have that script end in `repofetch bazel`"
        );
    }
    Ok(false)
}

/// Makes what the command needs and Bazel lacks, in Bazel's output base. Bazel's server starts meanwhile.
pub(crate) fn prepare(
    mut options: Options,
    launch: &Launch,
    mut needs: Needs,
    last_run: &LastRun,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<Prepared> {
    let mut recording = Recording::start("bazel", SystemTime::now());
    options.lock_timeout = Some(LOCK_TIMEOUT);
    needs.ask_team(&options);
    let (mut prepared, fates) = if needs.entries().next().is_none()
        || last_run.has_done(needs::digest_of(needs.entries()))
    {
        // This makes our output base, in which the run is noted.
        let Ok(_) = OutputBase::open(
            &options.output_base,
            &options.workspace,
            Some(Duration::ZERO),
            reporter,
            interrupt,
        ) else {
            return Ok(Prepared::default());
        };
        (Prepared::default(), None)
    } else {
        let Some((prepared, fates)) = fetch(&options, launch, &needs, last_run, reporter, interrupt)? else {
            return Ok(Prepared::default());
        };
        (prepared, Some(fates))
    };
    if let Some(session) = &prepared.session {
        recording.add(session);
    }
    let local_hits = recording.trees_from(Source::Cache) + recording.trees_from(Source::ContentsCache);
    prepared.hits = (local_hits, recording.trees_from(Source::RemoteCache));
    prepared.aftermath = Some(Aftermath { run: recording.id(), handed_over: SystemTime::now(), fates });
    recording.finish(&options.output_base, options.profile.as_deref(), reporter);
    Ok(prepared)
}

/// Returns `None` if Bazel is busy with another command.
fn fetch(
    options: &Options,
    launch: &Launch,
    needs: &Needs,
    last_run: &LastRun,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<Option<(Prepared, BTreeMap<RepoName, Fate>)>> {
    if options.repository_cache.is_none() {
        bail!("there is no cache to fill, since --repository_cache is empty");
    }
    let hand_over = HandOver::new(options.clone(), interrupt);
    let in_place = hand_over.hold(Occasion::Launch, server_starter(launch, options), reporter);
    let session = match &in_place {
        Ok(in_place) => hand_over.open_in_place(in_place, reporter)?,
        Err(busy @ Obstacle::Busy { .. }) => {
            tracing::debug!(%busy, "Bazel will fetch for itself");
            return Ok(None);
        }
        Err(_) => hand_over.open(reporter)?,
    };
    let is_needless = |name: &RepoName| {
        matches!(&options.bazel.vendor_dir, DirectoryFlag::Path(directory) if directory.join(name.as_str()).is_dir())
            || in_place.as_ref().is_ok_and(|in_place| in_place.will_be_fetched_by_bazel(&session, name))
    };
    let mut list = RepoList::default();
    list.extend(needs.entries().map(str::to_owned));
    let fetched = list.fetch(&session, is_needless);
    interrupt.check()?;
    let deliveries = in_place.as_ref().map(|in_place| in_place.finish(&session)).unwrap_or_default();
    let fatal_failure = session.failure_after_change().map(str::to_owned);
    if fatal_failure.is_none() {
        // What failed now would fail again, and cost each build its retries.
        last_run.note(Some((&session, needs::digest_of(needs.entries()))));
    }
    session.leave_output_base();
    let FetchedList { attempts, failures, mut unknown } = match fetched {
        Err(error) if is_left_to_bazel(&error) || fatal_failure.is_some() => FetchedList::default(),
        fetched => fetched?,
    };
    // Nobody can mend a learnt list, and it mends itself.
    let listed: HashSet<_> = needs.listed.entries().collect();
    unknown.retain(|entry| listed.contains(entry.as_str()));
    let mut fates: BTreeMap<_, _> =
        deliveries.iter().map(|(name, delivery)| (name.clone(), fate(delivery))).collect();
    let mut failures: Vec<_> = failures.into_iter().map(|error| (subject(&error), error)).collect();
    for (name, attempt) in attempts {
        match (attempt, &in_place) {
            (Attempt::Failed(error), _) => {
                failures.push((name.to_string(), error));
                fates.entry(name).or_insert(Fate::Failed);
            }
            (_, Err(obstacle)) => _ = fates.insert(name, Fate::Left(obstacle.to_string())),
            _ => {}
        }
    }
    failures.retain(|(_, error)| !is_left_to_bazel(error));
    let has_worked = session.repos().iter().any(|repo| repo.outcome == Outcome::Fetched);
    let prepared = Prepared {
        gained: deliveries.values().filter(|delivery| delivery.is_new && delivery.result.is_ok()).count(),
        obstacle: in_place.err().filter(|why| has_worked && !matches!(why, Obstacle::TurnedOff)),
        unknown,
        failures,
        fatal_failure,
        session: Some(session),
        ..Prepared::default()
    };
    Ok(Some((prepared, fates)))
}

fn fate(delivery: &Delivery) -> Fate {
    match &delivery.result {
        Ok(_) if delivery.is_new => Fate::Placed,
        Ok(_) => Fate::Found,
        Err(obstacle) => Fate::Left(obstacle.to_string()),
    }
}

/// With the build's startup options the server is not restarted, and `version` looks at no repository.
fn server_starter(launch: &Launch, options: &Options) -> Option<Command> {
    let has_server = options.bazel.startup.switch("batch") != Some(true);
    (has_server && options.resolution.release.has(Feature::ReopenedLock))
        .then(|| launch.command_with(&[&launch.line.startup[..], &["version".into()]].concat()))
}
