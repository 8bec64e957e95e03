//! The user's Bazel, from before a fetch until it has the trees.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;

use super::status::Status;
use crate::bazel::{
    Availability, BazelCaches, BazelLocation, Delivery, Hold, InPlace, Obstacle, Occasion,
    check_last_hand_over,
};
use crate::config::{Options, RunBazel};
use crate::fetch::{Repo, Session};
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::tasks::{core_count, parallel_map};

/// This is long enough for a server to start, or for a short command. A build is not waited out.
const PREWARM_LOCK_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type Deliveries = BTreeMap<RepoName, Delivery>;

pub(crate) struct HandOver {
    options: Options,
    bazel: Result<Arc<Installation>, Obstacle>,
    caches: OnceLock<Result<Arc<BazelCaches>, Obstacle>>,
    interrupt: Interrupt,
    may_run_bazel: bool,
}

/// What Bazel will find.
pub(crate) struct Handed {
    pub(crate) bazel: Option<Arc<Installation>>,
    /// Each repository that a rule makes, or else the one reason why Bazel got none.
    pub(crate) deliveries: Result<Deliveries, Obstacle>,
    /// Bazel refuses to start with its contents cache here.
    pub(crate) contents_in_workspace: Option<PathBuf>,
}

impl HandOver {
    pub(crate) fn new(options: Options, interrupt: &Interrupt) -> Self {
        let bazel = options.bazel.target.installation.clone().map_err(Obstacle::NoBazel);
        let may_run_bazel = options.bazel.run_bazel == RunBazel::IfNeeded;
        Self { options, bazel, caches: OnceLock::new(), interrupt: interrupt.clone(), may_run_bazel }
    }

    /// Opens a session in our own output base.
    pub(crate) fn open(&self, reporter: &Reporter) -> Result<Session> {
        let session = Session::open(self.options.clone(), reporter.clone(), self.interrupt.clone())?;
        Ok(self.with_vendored_markers(session))
    }

    /// Opens a session in our own output base that also reads what we noted in Bazel's.
    pub(crate) fn open_report(&self, reporter: &Reporter) -> Result<Session> {
        let mut session = self.open(reporter)?;
        session.report_on(self.options.bazel.output_base.clone());
        Ok(session)
    }

    /// Takes Bazel's output base. If no server runs there, `starter` starts one meanwhile.
    pub(crate) fn hold(
        &self,
        occasion: Occasion,
        starter: Option<Command>,
        reporter: &Reporter,
    ) -> Result<Arc<InPlace>, Obstacle> {
        if self.may_run_bazel
            && self.options.bazel.hands_over
            && let Some(bazel) = self.bazel()
            && let Some(warning) = check_last_hand_over(bazel, &self.options, &self.interrupt)
        {
            reporter.warn(warning);
        }
        let caches = self.caches()?;
        let base = caches.base.clone().ok_or(Obstacle::NoOutputBase)?;
        let timeout = match occasion {
            Occasion::Prewarm => PREWARM_LOCK_TIMEOUT,
            // Bazel waits for its turn by itself, and can then fetch.
            Occasion::Launch => Duration::ZERO,
        };
        let hold = Hold::take(&base, starter, timeout, reporter, &self.interrupt)?;
        Ok(Arc::new(InPlace::new(Arc::clone(caches), base, hold, occasion)))
    }

    /// Opens a session whose rules run in Bazel's output base.
    pub(crate) fn open_in_place(&self, in_place: &Arc<InPlace>, reporter: &Reporter) -> Result<Session> {
        let session = Session::open_in(
            Some(in_place.output_base(&self.options.workspace)?),
            Arc::clone(in_place) as _,
            self.options.clone(),
            reporter.clone(),
            self.interrupt.clone(),
        )?;
        in_place.drop_trees_with_shared_inodes(&session)?;
        Ok(self.with_vendored_markers(session))
    }

    fn with_vendored_markers(&self, mut session: Session) -> Session {
        if let (Some(bazel), Some(_)) = (self.bazel().cloned(), self.options.bazel.vendor_dir.path()) {
            let (mut options, reader) = (self.options.clone(), OnceLock::new());
            let interrupt = self.may_run_bazel.then(|| self.interrupt.clone());
            // This one only reads.
            options.bazel.hands_over = true;
            session.set_vendored_marker_check(Box::new(move |session, name, marker| {
                let reader =
                    reader.get_or_init(|| BazelCaches::new(&bazel, &options, interrupt.as_ref()).ok());
                reader.as_ref().is_some_and(|reader| reader.takes_marker(session, name, marker))
            }));
        }
        session
    }

    pub(crate) fn bazel(&self) -> Option<&Arc<Installation>> {
        self.bazel.as_ref().ok()
    }

    pub(crate) fn caches(&self) -> Result<&Arc<BazelCaches>, Obstacle> {
        let new = || {
            let interrupt = self.may_run_bazel.then_some(&self.interrupt);
            BazelCaches::new(self.bazel.as_ref().map_err(Clone::clone)?, &self.options, interrupt)
                .map(Arc::new)
        };
        self.caches.get_or_init(new).as_ref().map_err(Clone::clone)
    }

    /// Tells what Bazel would find of a repository now. The record of a tree that shares its files with ours is
    /// removed.
    pub(crate) fn availability(
        &self,
        session: &Session,
        name: &RepoName,
        status: &Status,
    ) -> Result<Availability, Obstacle> {
        let shared =
            if let Status::Hit(_, provenance) = status { Some(&provenance.inputs[..]) } else { None };
        self.caches()?.availability(session, name, shared)
    }

    /// Covers what a session has made in our own output base, of which Bazel gets only copies of entries, in its
    /// contents cache. `obstacle` is why the rest was not made in Bazel's, unless `deliveries` has a reason.
    pub(crate) fn add_copies(
        &self,
        session: &Session,
        deliveries: &mut Deliveries,
        obstacle: &Obstacle,
    ) -> Result<()> {
        let Ok(caches) = self.caches() else { return Ok(()) };
        let mut repos = session.repos();
        repos.retain(|repo| {
            let is_done = deliveries.get(&repo.name).is_some_and(|delivery| delivery.result.is_ok());
            !is_done && repo.provenance().is_some() && repo.name.as_str() != "local_config_platform"
        });
        let deliver = |repo: &Arc<Repo>| match (caches.availability(session, &repo.name, None), repo.entry())
        {
            (Ok(Availability::Has(place)), _) => Ok(Some(Delivery::found(place))),
            (Ok(Availability::Lacks(_)) | Err(Obstacle::ServerRemembers), Some(entry)) => {
                let added = Delivery { result: Ok(BazelLocation::ContentsCache), is_new: true };
                Ok(caches.add_copy(session, &repo.name, entry)?.then_some(added))
            }
            (Ok(Availability::Lacks(_)) | Err(Obstacle::ServerRemembers), None) => Ok(None),
            (Err(obstacle), _) => Err(obstacle),
        };
        for (repo, result) in repos.iter().zip(parallel_map(&repos, core_count(), deliver)?) {
            match result.unwrap_or_else(|obstacle| Some(Delivery::left(obstacle))) {
                Some(delivery) => _ = deliveries.insert(repo.name.clone(), delivery),
                None => {
                    _ = deliveries
                        .entry(repo.name.clone())
                        .or_insert_with(|| Delivery::left(obstacle.clone()))
                }
            }
        }
        Ok(self.interrupt.check()?)
    }

    /// Makes Bazel drop the trees that a forced fetch has just replaced in our cache.
    pub(crate) fn forget(&self, session: &Session, names: impl IntoIterator<Item = RepoName>) {
        let Ok(caches) = self.caches() else { return };
        for name in names {
            if let Err(obstacle) = caches.forget(session, &name) {
                tracing::debug!(repo = %name, %obstacle, "Bazel keeps whatever tree it has");
            }
        }
    }

    pub(crate) fn handed(&self, deliveries: Deliveries) -> Handed {
        let caches = self.caches();
        Handed {
            bazel: self.bazel().cloned(),
            contents_in_workspace: caches.as_ref().ok().and_then(|it| it.contents_in_workspace.clone()),
            deliveries: caches.map(|_| deliveries),
        }
    }
}

impl Handed {
    /// Those that Bazel will find done, and where.
    pub(crate) fn done(&self) -> BTreeMap<&RepoName, BazelLocation> {
        let all = self.deliveries.iter().flatten();
        all.filter_map(|(name, delivery)| Some((name, *delivery.result.as_ref().ok()?))).collect()
    }
}
