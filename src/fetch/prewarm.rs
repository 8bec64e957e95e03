//! Fills the cache for one platform, and takes stock of what a later fetch would still need.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use serde::Serialize;

use super::downloads::Asker;
use super::{Attempt, Home, Options, Plan, Session};
use crate::download::Request;
use crate::inputs::DownloadRecord;
use crate::interp::NEEDS_ITS_PLATFORM;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::tasks::parallel_map;

#[derive(Default)]
pub(crate) struct Warmed {
    pub(crate) shared: Vec<RepoName>,
    pub(crate) not_shared: Vec<Remark>,
    /// What would have run a program for another platform.
    pub(crate) skipped: Vec<String>,
    pub(crate) failures: Vec<(String, anyhow::Error)>,
    /// Besides all that was skipped or failed.
    pub(crate) needs_network: Vec<Remark>,
}

/// A repository or an extension, and why it is listed.
#[derive(Serialize)]
pub(crate) struct Remark {
    pub(crate) name: String,
    pub(crate) reason: String,
}

impl Remark {
    pub(super) fn new(name: impl ToString, reason: impl ToString) -> Self {
        Self { name: name.to_string(), reason: reason.to_string() }
    }
}

const KEEP_GOING: Plan = Plan { force: false, configure_only: false, keep_going: true };

/// Warms the cache for the repositories in `names`, or for all if there is none.
pub(crate) fn prewarm(
    options: &Options,
    names: &[String],
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> Result<Warmed> {
    if options.repository_cache.is_none() {
        bail!("there is no cache to fill, since --repository_cache is empty");
    }
    let open = || Session::open(options.clone(), reporter.clone(), interrupt.clone());
    let (session, mut warmed) = (open()?, Warmed::default());
    let listing = session.select(names)?;
    for error in listing.failures {
        warmed.note_failure(
            error.to_string().lines().next().unwrap_or_default().trim_end_matches(" failed"),
            error,
        );
    }
    warmed.note_attempts(&listing.repos, session.fetch(&listing.repos, KEEP_GOING)?);
    session.take_stock(&mut warmed);
    if let Err(error) = session.restore_registry_files() {
        warmed.note_failure("module resolution", error);
    }

    // A rule may know credentials that its record of a download does not.
    let mut rerun = BTreeSet::new();
    for (asker, error) in session.restore_downloads()? {
        match asker {
            Asker::Repo(name) => _ = rerun.insert(name),
            Asker::Extension(_) => warmed.note_failure(asker, error),
        }
    }
    session.close();
    if !rerun.is_empty() {
        let (session, rerun) = (open()?, Vec::from_iter(rerun));
        warmed.note_attempts(&rerun, session.fetch(&rerun, Plan { force: true, ..KEEP_GOING })?);
        session.close();
    }
    Ok(warmed)
}

/// Whether a rule or an extension stopped because it would have run a program for another platform.
pub(super) fn needs_its_platform(error: &anyhow::Error) -> bool {
    format!("{error:#}").contains(NEEDS_ITS_PLATFORM)
}

impl Warmed {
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

impl Session {
    fn take_stock(&self, warmed: &mut Warmed) {
        // These run again in a new output base.
        let mut run_again = Vec::new();
        for repo in self.repos() {
            match &repo.home {
                Home::Shared(_) => warmed.shared.push(repo.name.clone()),
                Home::Unshared(_, reason) => {
                    warmed.not_shared.push(Remark::new(&repo.name, reason));
                    run_again.push(Asker::Repo(repo.name.clone()));
                    if self.marker(&repo.name).is_some_and(|marker| marker.may_have_run_programs()) {
                        warmed
                            .needs_network
                            .push(Remark::new(&repo.name, "it runs programs, which may use it"));
                    }
                }
                Home::Given => {}
            }
        }
        let unshared = self.extensions().into_iter().filter(|extension| extension.entry.is_none());
        run_again
            .extend(unshared.map(|extension| Asker::Extension(extension.result.provenance.name.clone())));
        for (asker, record) in self.downloads() {
            if !record.pinned && run_again.contains(&asker) {
                let reason = format!("it gives no checksum for {}", record.urls.join(" or "));
                warmed.needs_network.push(Remark::new(asker, reason));
            }
        }
    }

    /// Bazel has no use for our trees, so it needs the downloads behind hits too. Returns those that failed.
    fn restore_downloads(&self) -> Result<Vec<(Asker, anyhow::Error)>> {
        let mut downloads = self.downloads();
        downloads.retain(|(_, record)| record.pinned);
        let restore = |(asker, record): &(Asker, DownloadRecord)| {
            if self
                .store
                .as_ref()
                .and_then(|store| store.download(&record.checksum, &record.canonical_id))
                .is_some()
            {
                return None;
            }
            let job = asker.to_string();
            let request = Request {
                job: job.clone(),
                urls: record.urls.clone(),
                checksum: Some(record.checksum.clone()),
                canonical_id: record.canonical_id.clone(),
                ..Request::default()
            };
            let error = self.in_view(&job, || self.services().downloader.start(request)?.wait()).err()?;
            Some((asker.clone(), error.into()))
        };
        let failures = parallel_map(&downloads, self.jobs, restore)?;
        self.services().interrupt.check()?;
        Ok(failures.into_iter().flatten().collect())
    }
}
