//! Fills the cache for one platform, and takes stock of what a later fetch would still need.

mod missing_downloads;

use std::collections::HashSet;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Result, bail};
use indexmap::IndexMap;

use super::Remark;
use super::downloads::{Asker, downloads, restore_registry_files};
use super::hand_over::{Deliveries, HandOver, Handed};
use super::select::{FetchedList, RepoList, select, subject};
use super::stats::Recording;
use crate::bazel::{Obstacle, Occasion};
use crate::config::Options;
use crate::fetch::{Attempt, Plan, Session, Storage, is_left_to_bazel, needs_its_platform};
use crate::gate::Cause;
use crate::inputs::Input;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::workspace::Listing;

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

    /// The repositories that exist, and the entries of a list that name none.
    pub(crate) fn resolve(&self, session: &Session) -> Result<(Listing, Vec<String>)> {
        match self {
            Self::All => Ok((session.all_repos()?, Vec::new())),
            Self::Named(names) => Ok((select(session, names)?, Vec::new())),
            Self::Listed(list) => list.resolve(session),
        }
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
    /// Whether something could not be made in Bazel's output base.
    has_left_some: bool,
    /// The repositories and extensions that are accounted for.
    seen: HashSet<String>,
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
    let (mut warmed, mut deliveries) = (Warmed::default(), Deliveries::new());
    let mut recording = Recording::start("prewarm", SystemTime::now());
    let obstacle = match hand_over.hold(Occasion::Prewarm, None, reporter) {
        Ok(in_place) => {
            let session = hand_over.open_in_place(&in_place, reporter)?;
            warmed.fetch(&session, wanted, |_| false)?;
            deliveries = in_place.finish(&session);
            warmed.take_stock(&session, options, &deliveries)?;
            recording.add(&session);
            // A tree that Bazel had already is no entry's, and only an entry can be uploaded.
            let lacks_entries =
                session.uploads_trees() && deliveries.values().any(|one| one.result.is_ok() && !one.is_new);
            if !warmed.has_left_some && !lacks_entries {
                recording.finish(&options.output_base, options.profile.as_deref(), reporter);
                return Ok((warmed, hand_over.handed(deliveries)));
            }
            Obstacle::Other("it needs a repository that Bazel has to make".to_owned())
        }
        Err(obstacle) => obstacle,
    };

    // The rest is made in our own output base, so that the cache has it, and Bazel at least its downloads.
    let session = hand_over.open(reporter)?;
    let failed: HashSet<_> = warmed.failures.iter().map(|(name, _)| name.clone()).collect();
    let is_settled = |name: &RepoName| {
        let is_delivered = deliveries
            .get(name)
            .is_some_and(|one| one.result.is_ok() && (one.is_new || !session.uploads_trees()));
        is_delivered || failed.contains(&name.to_string())
    };
    warmed.fetch(&session, wanted, is_settled)?;
    hand_over.add_copies(&session, &mut deliveries, &obstacle)?;
    warmed.take_stock(&session, options, &deliveries)?;
    recording.add(&session);
    recording.finish(&options.output_base, options.profile.as_deref(), reporter);
    Ok((warmed, hand_over.handed(deliveries)))
}

impl Warmed {
    fn fetch(
        &mut self,
        session: &Session,
        wanted: &Wanted,
        is_settled: impl Fn(&RepoName) -> bool + Sync,
    ) -> Result<()> {
        let fetched = self.fetch_wanted(session, wanted, is_settled);
        if let Some(failure) = session.failure_after_change() {
            bail!("{failure}");
        }
        match fetched {
            Err(error) if is_left_to_bazel(&error) => self.has_left_some = true,
            fetched => fetched?,
        }
        Ok(())
    }

    fn fetch_wanted(
        &mut self,
        session: &Session,
        wanted: &Wanted,
        is_settled: impl Fn(&RepoName) -> bool + Sync,
    ) -> Result<()> {
        let fetched = match wanted {
            Wanted::Listed(list) => list.fetch(session, is_settled)?,
            Wanted::Named(names) if names.is_empty() => FetchedList::default(),
            Wanted::All | Wanted::Named(_) => {
                let Listing { repos, failures } = wanted.resolve(session)?.0;
                let attempts = session.fetch_unless(&repos, KEEP_GOING, is_settled)?;
                FetchedList {
                    attempts: repos.into_iter().zip(attempts).collect(),
                    failures,
                    unknown: Vec::new(),
                }
            }
        };
        self.unknown = fetched.unknown;
        for error in fetched.failures {
            self.note_failure(subject(&error), error);
        }
        for (name, attempt) in fetched.attempts {
            if let Attempt::Failed(error) = attempt {
                self.note_failure(name.to_string(), error);
            }
        }
        if let Err(error) = restore_registry_files(session) {
            self.note_failure("module resolution".to_owned(), error);
        }
        Ok(())
    }

    fn note_failure(&mut self, name: String, error: anyhow::Error) {
        if is_left_to_bazel(&error) {
            self.has_left_some = true;
        } else if needs_its_platform(&error) {
            self.skipped.push(name);
        } else if self.seen.insert(format!("failure of {name}")) {
            self.failures.push((name, error));
        }
    }

    /// Sorts the session's repositories into shared and not, and sees to the downloads that Bazel will want.
    fn take_stock(&mut self, session: &Session, options: &Options, deliveries: &Deliveries) -> Result<()> {
        // These run again in a new output base.
        let mut run_again = HashSet::new();
        for repo in session.repos() {
            let (name, asker) = (&repo.name, Asker::Repo(repo.name.clone()));
            if !self.seen.insert(asker.to_string()) {
                continue;
            }
            match &repo.storage {
                Storage::Given => {}
                Storage::Unshared(_, reason) if *reason.cause() != Cause::KeptByBazel => {
                    self.not_shared.push(Remark::new(name, reason));
                    run_again.insert(asker.to_string());
                    if session.marker(name).is_some_and(|marker| marker.has_run_programs) {
                        self.needs_network.push(Remark::new(name, "it runs programs, which may use it"));
                    }
                }
                Storage::Shared(_) | Storage::Unshared(..) => self.shared.push(name.clone()),
            }
            // A shared tree spares us the rule's programs, but Bazel only if it was given that tree.
            let inputs = repo.entry().map_or(&[][..], |entry| &entry.provenance().inputs);
            if deliveries.get(name).is_none_or(|delivery| delivery.result.is_err())
                && inputs.iter().any(|recorded| recorded.input == Input::Platform)
            {
                self.needs_network.push(Remark::new(name, "Bazel will run its rule, which may run programs"));
            }
        }
        let unshared = session.extensions().into_iter().filter(|extension| extension.entry.is_none());
        let names =
            unshared.map(|extension| Asker::Extension(extension.result.provenance.name.clone()).to_string());
        run_again.extend(names.filter(|name| self.seen.insert(name.clone())));
        let mut unpinned = IndexMap::<_, Vec<_>>::new();
        for (asker, record) in downloads(session) {
            if !record.pinned && run_again.contains(&asker.to_string()) {
                unpinned.entry(asker.to_string()).or_default().push(record.urls.join(" or "));
            }
        }
        for (asker, urls) in unpinned {
            let others =
                if urls.len() > 1 { format!(", nor for {} more", urls.len() - 1) } else { String::new() };
            self.needs_network
                .push(Remark::new(asker, format!("it gives no checksum for {}{others}", urls[0])));
        }
        for (name, error) in missing_downloads::restore(session, options, deliveries)? {
            self.note_failure(name, error);
        }
        Ok(())
    }
}
