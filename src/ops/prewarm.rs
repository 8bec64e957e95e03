//! Fills the cache for one platform, and takes stock of what a later fetch would still need.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, bail};

use super::Remark;
use super::downloads::{Asker, downloads, restore_registry_files};
use super::hand_over::{HandOver, Handed};
use super::select::{RepoList, select, subject};
use crate::config::Options;
use crate::download::Request;
use crate::fetch::{Attempt, Home, Plan, Session, needs_its_platform};
use crate::inputs::{DownloadRecord, Input};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::tasks::parallel_map;

/// What to warm the cache for.
pub(crate) enum Wanted {
    All,
    /// Names and patterns, each of which has to match.
    Named(Vec<String>),
    /// A list is only a hint, so it may name what does not exist.
    Listed(RepoList),
}

impl Wanted {
    /// These names, or without any the workspace's list, or without that everything.
    pub(crate) fn of(names: Vec<String>, workspace: &Path) -> Result<Self> {
        if !names.is_empty() {
            return Ok(Self::Named(names));
        }
        Ok(RepoList::read(workspace)?.map_or(Self::All, Self::Listed))
    }
}

#[derive(Default)]
pub(crate) struct Warmed {
    /// The entries of the list that name nothing.
    pub(crate) unknown: Vec<String>,
    pub(crate) shared: Vec<RepoName>,
    pub(crate) not_shared: Vec<Remark>,
    /// What would have run a program for another platform.
    pub(crate) skipped: Vec<String>,
    pub(crate) failures: Vec<(String, anyhow::Error)>,
    /// Besides all that was skipped or failed.
    pub(crate) needs_network: Vec<Remark>,
}

const KEEP_GOING: Plan = Plan { force: false, configure_only: false, keep_going: true };

pub(crate) fn prewarm(
    options: &Options,
    wanted: &Wanted,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<(Warmed, Handed)> {
    if options.repository_cache.is_none() {
        bail!("there is no cache to fill, since --repository_cache is empty");
    }
    let hand_over = HandOver::new(options.clone(), interrupt);
    let (session, mut warmed) = (hand_over.open(reporter)?, Warmed::default());
    hand_over.fetching(&session, || warmed.fetch(&session, wanted))?;
    take_stock(&session, &mut warmed);
    if let Err(error) = restore_registry_files(&session) {
        warmed.note_failure("module resolution", error);
    }
    let handed = hand_over.finish(&session, || ())?;
    note_programs_of_bazel(&session, &handed, &mut warmed);

    // A rule may know credentials that its record of a download does not.
    let mut rerun = BTreeSet::new();
    for (asker, error) in restore_downloads(&session, &handed)? {
        match asker {
            Asker::Repo(name) => _ = rerun.insert(name),
            Asker::Extension(_) => warmed.note_failure(asker, error),
        }
    }
    session.close();
    if !rerun.is_empty() {
        let (session, rerun) = (hand_over.open(reporter)?, Vec::from_iter(rerun));
        warmed.note_attempts(&rerun, session.fetch(&rerun, Plan { force: true, ..KEEP_GOING })?);
        session.close();
    }
    Ok((warmed, handed))
}

impl Warmed {
    fn fetch(&mut self, session: &Session, wanted: &Wanted) -> Result<()> {
        let listing;
        (listing, self.unknown) = match wanted {
            Wanted::All => (session.all_repos()?, Vec::new()),
            Wanted::Named(names) if names.is_empty() => Default::default(),
            Wanted::Named(names) => (select(session, names)?, Vec::new()),
            Wanted::Listed(list) => list.resolve(session)?,
        };
        for error in listing.failures {
            self.note_failure(subject(&error), error);
        }
        let is_gone = |name: &RepoName| matches!(wanted, Wanted::Listed(_)) && session.lacks(name);
        let attempts = session.fetch_unless(&listing.repos, KEEP_GOING, is_gone)?;
        let skipped = listing.repos.iter().zip(&attempts).filter(|(_, one)| matches!(one, Attempt::Skipped));
        self.unknown.extend(skipped.map(|(name, _)| name.as_str().to_owned()));
        self.note_attempts(&listing.repos, attempts);
        Ok(())
    }

    fn note_attempts(&mut self, names: &[RepoName], attempts: Vec<Attempt>) {
        for (name, attempt) in names.iter().zip(attempts) {
            if let Attempt::Failed(error) = attempt {
                self.note_failure(name, error);
            }
        }
    }

    fn note_failure(&mut self, name: impl ToString, error: anyhow::Error) {
        if needs_its_platform(&error) {
            self.skipped.push(name.to_string());
        } else {
            self.failures.push((name.to_string(), error));
        }
    }
}

fn take_stock(session: &Session, warmed: &mut Warmed) {
    // These run again in a new output base.
    let mut run_again = Vec::new();
    for repo in session.repos() {
        match &repo.home {
            Home::Shared(_) => warmed.shared.push(repo.name.clone()),
            Home::Unshared(_, reason) => {
                warmed.not_shared.push(Remark::new(&repo.name, reason));
                run_again.push(Asker::Repo(repo.name.clone()));
                if session.marker(&repo.name).is_some_and(|marker| marker.has_run_programs) {
                    warmed.needs_network.push(Remark::new(&repo.name, "it runs programs, which may use it"));
                }
            }
            Home::Given => {}
        }
    }
    let unshared = session.extensions().into_iter().filter(|extension| extension.entry.is_none());
    run_again.extend(unshared.map(|extension| Asker::Extension(extension.result.provenance.name.clone())));
    for (asker, record) in downloads(session) {
        if !record.pinned && run_again.contains(&asker) {
            let reason = format!("it gives no checksum for {}", record.urls.join(" or "));
            warmed.needs_network.push(Remark::new(asker, reason));
        }
    }
}

/// A shared tree spares us the rule's programs, but Bazel only if it was given that tree.
fn note_programs_of_bazel(session: &Session, handed: &Handed, warmed: &mut Warmed) {
    let done = handed.done();
    for repo in session.repos().iter().filter(|repo| !done.contains_key(&repo.name)) {
        let inputs = repo.entry().map_or(&[][..], |entry| &entry.provenance().inputs);
        if inputs.iter().any(|recorded| recorded.input == Input::Platform) {
            warmed
                .needs_network
                .push(Remark::new(&repo.name, "Bazel will run its rule, which may run programs"));
        }
    }
}

/// For each tree that Bazel was not given, it needs the downloads, even after a hit. Returns those that failed.
fn restore_downloads(session: &Session, handed: &Handed) -> Result<Vec<(Asker, anyhow::Error)>> {
    let mut downloads = downloads(session);
    let done = handed.done();
    downloads.retain(|(asker, record)| {
        record.pinned && !matches!(asker, Asker::Repo(name) if done.contains_key(name))
    });
    let restore = |(asker, record): &(Asker, DownloadRecord)| {
        if session.store().and_then(|store| store.download(&record.checksum, &record.canonical_id)).is_some()
        {
            return None;
        }
        let job = asker.to_string();
        let request = Request {
            job: job.clone(),
            urls: record.urls.iter().map(ToString::to_string).collect(),
            checksum: Some(record.checksum.clone()),
            canonical_id: record.canonical_id.clone(),
            ..Request::default()
        };
        let error = session.in_view(&job, || session.services().downloader.start(request)?.wait()).err()?;
        Some((asker.clone(), error.into()))
    };
    let failures = parallel_map(&downloads, session.jobs(), restore)?;
    session.services().interrupt.check()?;
    Ok(failures.into_iter().flatten().collect())
}
