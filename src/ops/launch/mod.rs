//! What `repofetch bazel` does before Bazel runs. None of it has to succeed: Bazel fetches what is missing.

mod last_run;
mod program;
mod server;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};

pub(crate) use self::last_run::LastRun;
pub(crate) use self::program::Launch;
use self::server::ServerStart;
use super::hand_over::{HandOver, Handed};
use super::select::{LIST_FILE, RepoList, subject};
use crate::bazel::Obstacle;
use crate::config::{FolderFlag, Options};
use crate::fetch::{Attempt, Plan, Session};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::{Event, Outcome, Reporter};

#[derive(Default)]
pub(crate) struct Prepared {
    /// The listed repositories that Bazel did not have, and now has.
    pub(crate) gained: HashSet<RepoName>,
    /// Why Bazel got only the downloads of what was fetched.
    pub(crate) obstacle: Option<Obstacle>,
    /// The entries of the list that name nothing.
    pub(crate) unknown: Vec<String>,
    pub(crate) failures: Vec<(String, anyhow::Error)>,
}

pub(crate) fn has_list(workspace: &Path) -> bool {
    workspace.join(LIST_FILE).exists()
}

/// The Bazel that the workspace asks for, if it is installed, as among Bazelisk's downloads.
pub(crate) fn installed_bazel(options: Options) -> Option<PathBuf> {
    Some(options.bazel.target.installation.ok()?.program.clone())
}

/// False under Bazel's `--nofetch`.
pub(crate) fn may_fetch(options: &Options) -> bool {
    options.bazel.flags.switch("fetch") != Some(false)
}

/// Fetches what the list names and Bazel lacks, and hands it over. If that takes a while, Bazel's server
/// starts meanwhile.
pub(crate) fn prepare(
    options: Options,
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
    let server = Arc::new(ServerStart::plan(launch, &options, interrupt));
    let vendor_dir = options.bazel.vendor_dir.clone();
    let hand_over = HandOver::new(options, interrupt);
    if hand_over.bazel().is_none() {
        // Who knows what `version` means to that program.
        server.finish();
    }
    let (outer, on_slow_work) = (reporter.clone(), Arc::clone(&server));
    let session = hand_over.open(&Reporter::new(move |event| {
        if matches!(event, Event::Started { .. }) {
            on_slow_work.begin();
        }
        outer.send(event);
    }))?;
    let is_needless = |name: &RepoName| {
        matches!(&vendor_dir, FolderFlag::Path(folder) if folder.join(name.as_str()).is_dir())
            || hand_over.is_needless(&session, name)
    };
    let prepared =
        hand_over.fetching(&session, || fetch_listed(&session, &list, is_needless)).and_then(|prepared| {
            let handed = hand_over.finish(&session, || server.finish())?;
            Ok(prepared.with(&session, handed))
        });
    server.finish();
    interrupt.check()?;
    // What failed now would fail again, and cost each build its retries.
    last_run.note(&session);
    session.close_for_exit();
    prepared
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
    let mut fetched = HashSet::new();
    for (name, attempt) in listing.repos.into_iter().zip(attempts) {
        match attempt {
            Attempt::Ready(_) => _ = fetched.insert(name),
            Attempt::Failed(error) => failures.push((name.to_string(), error)),
            Attempt::Skipped if session.lacks(&name) => unknown.push(name.into()),
            Attempt::Skipped => {}
        }
    }
    Ok(Prepared { gained: fetched, unknown, failures, obstacle: None })
}

impl Prepared {
    /// Keeps as gained only what reached Bazel.
    fn with(mut self, session: &Session, handed: Handed) -> Self {
        let done = handed.done();
        self.gained.retain(|name| done.contains_key(name));
        let has_worked = session.repos().iter().any(|repo| repo.outcome == Outcome::Fetched);
        self.obstacle =
            handed.deliveries.err().filter(|why| has_worked && !matches!(why, Obstacle::TurnedOff));
        self
    }
}
