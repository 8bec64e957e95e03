//! What `repofetch bazel` does before Bazel runs. None of it has to succeed: Bazel fetches what is missing.

mod last_run;
mod program;
mod wrapper;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};

pub(crate) use self::last_run::LastRun;
pub(crate) use self::program::Launch;
pub(crate) use self::wrapper::{RealCall, real_call};
use super::hand_over::HandOver;
use super::select::{LIST_FILE, RepoList, subject};
use crate::bazel::{Obstacle, Occasion};
use crate::config::{FolderFlag, Options};
use crate::fetch::{Attempt, Plan, Session, is_left_to_bazel};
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

pub(crate) fn has_list(workspace: &Path) -> bool {
    workspace.join(LIST_FILE).exists()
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

/// Makes what the list names and Bazel lacks, in Bazel's output base. Bazel's server starts meanwhile.
pub(crate) fn prepare(
    mut options: Options,
    launch: &Launch,
    last_run: &LastRun,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<Prepared> {
    let Some(mut list) = RepoList::read(&options.workspace)? else { return Ok(Prepared::default()) };
    list.extend(launch.line.named_repos());
    if options.repository_cache.is_none() {
        bail!("there is no cache to fill, since --repository_cache is empty");
    }
    options.lock_timeout = Some(LOCK_TIMEOUT);
    let (starter, vendor_dir) = (server_starter(launch, &options), options.bazel.vendor_dir.clone());
    let hand_over = HandOver::new(options, interrupt);
    let in_place = hand_over.hold(Occasion::Launch, starter, reporter);
    let session = match &in_place {
        Ok(in_place) => hand_over.open_in_place(in_place, reporter)?,
        Err(busy @ Obstacle::Busy { .. }) => {
            tracing::debug!(%busy, "Bazel will fetch for itself");
            return Ok(Prepared::default());
        }
        Err(_) => hand_over.open(reporter)?,
    };
    let is_needless = |name: &RepoName| {
        matches!(&vendor_dir, FolderFlag::Path(folder) if folder.join(name.as_str()).is_dir())
            || in_place.as_ref().is_ok_and(|in_place| in_place.cannot_deliver(&session, name))
    };
    let fetched = fetch_listed(&session, &list, is_needless);
    interrupt.check()?;
    let deliveries = in_place.as_ref().map(|in_place| in_place.finish(&session)).unwrap_or_default();
    let fatal_failure = session.failure_after_change().map(str::to_owned);
    if fatal_failure.is_none() {
        // What failed now would fail again, and cost each build its retries.
        last_run.note(&session);
    }
    session.leave_output_base();
    let prepared = match fetched {
        Err(error) if is_left_to_bazel(&error) || fatal_failure.is_some() => Prepared::default(),
        fetched => fetched?,
    };
    let has_worked = session.repos().iter().any(|repo| repo.outcome == Outcome::Fetched);
    Ok(Prepared {
        gained: deliveries.values().filter(|delivery| delivery.is_new && delivery.result.is_ok()).count(),
        obstacle: in_place.err().filter(|why| has_worked && !matches!(why, Obstacle::TurnedOff)),
        fatal_failure,
        session: Some(session),
        ..prepared
    })
}

/// With the build's startup options the server is not restarted, and `version` looks at no repository.
fn server_starter(launch: &Launch, options: &Options) -> Option<Command> {
    let has_server = options.bazel.startup.switch("batch") != Some(true);
    (has_server && options.resolution.release.has(Feature::ReopenedLock))
        .then(|| launch.command_with(&[&launch.line.startup[..], &["version".into()]].concat()))
}

fn fetch_listed(
    session: &Session,
    list: &RepoList,
    is_needless: impl Fn(&RepoName) -> bool + Sync,
) -> Result<Prepared> {
    let (listing, mut unknown) = list.resolve(session)?;
    let mut failures: Vec<_> = listing.failures.into_iter().map(|error| (subject(&error), error)).collect();
    let skips = |name: &RepoName| session.lacks(name) || is_needless(name);
    let attempts =
        session.fetch_unless(&listing.repos, Plan { keep_going: true, ..Plan::default() }, skips)?;
    for (name, attempt) in listing.repos.into_iter().zip(attempts) {
        match attempt {
            Attempt::Failed(error) => failures.push((name.to_string(), error)),
            Attempt::Skipped if session.lacks(&name) => unknown.push(name.into()),
            Attempt::Ready(_) | Attempt::Skipped => {}
        }
    }
    failures.retain(|(_, error)| !is_left_to_bazel(error));
    Ok(Prepared { unknown, failures, ..Prepared::default() })
}
