//! The user's Bazel, from before a fetch until it has the trees.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::Result;

use super::status::Standing;
use crate::bazel::{Delivery, Made, Obstacle, Place, Prospect, Receiver, forget_spent, hand_over};
use crate::config::{Options, RunBazel};
use crate::fetch::Session;
use crate::installation::Installation;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;

pub(crate) struct HandOver {
    options: Options,
    bazel: Result<Arc<Installation>, Obstacle>,
    receiver: OnceLock<Result<Receiver, Obstacle>>,
    interrupt: Interrupt,
    may_run_bazel: bool,
}

/// What Bazel will find.
pub(crate) struct Handed {
    pub(crate) bazel: Option<Arc<Installation>>,
    /// Each repository that a rule made, or else the one reason why Bazel got none.
    pub(crate) deliveries: Result<Vec<Delivery>, Obstacle>,
    /// Bazel refuses to start with its contents cache here.
    pub(crate) contents_in_workspace: Option<PathBuf>,
}

impl HandOver {
    pub(crate) fn new(options: Options, interrupt: &Interrupt) -> Self {
        let bazel = options.bazel.target.installation.clone().map_err(Obstacle::NoBazel);
        let may_run_bazel = options.bazel.run_bazel == RunBazel::IfNeeded;
        Self { options, bazel, receiver: OnceLock::new(), interrupt: interrupt.clone(), may_run_bazel }
    }

    pub(crate) fn open(&self, reporter: &Reporter) -> Result<Session> {
        let mut session = Session::open(self.options.clone(), reporter.clone(), self.interrupt.clone())?;
        if let (Some(bazel), Some(_)) = (self.bazel().cloned(), self.options.bazel.vendor_dir.path()) {
            let (mut options, reader) = (self.options.clone(), OnceLock::new());
            let interrupt = self.may_run_bazel.then(|| self.interrupt.clone());
            // This one only reads.
            options.bazel.hands_over = true;
            session.check_vendored_markers(Box::new(move |session, name, marker| {
                let reader = reader.get_or_init(|| Receiver::new(&bazel, &options, interrupt.as_ref()).ok());
                reader.as_ref().is_some_and(|reader| reader.takes_marker(session, name, marker))
            }));
        }
        Ok(session)
    }

    pub(crate) fn bazel(&self) -> Option<&Arc<Installation>> {
        self.bazel.as_ref().ok()
    }

    pub(crate) fn receiver(&self) -> Result<&Receiver, Obstacle> {
        let new = || {
            Receiver::new(
                self.bazel.as_ref().map_err(Clone::clone)?,
                &self.options,
                Some(&self.interrupt).filter(|_| self.may_run_bazel),
            )
        };
        self.receiver.get_or_init(new).as_ref().map_err(Clone::clone)
    }

    /// Runs `fetch` for Bazel. A release that is not listed is probed meanwhile.
    pub(crate) fn fetching<T>(&self, session: &Session, fetch: impl FnOnce() -> T) -> T {
        forget_spent(session, &self.options);
        crate::tasks::while_preparing(|| _ = self.receiver(), fetch)
    }

    /// Whether fetching a repository would gain Bazel nothing, as it has it or must run its rule anyway.
    pub(crate) fn is_needless(&self, session: &Session, name: &RepoName) -> bool {
        matches!(
            self.prospect(session, name, &Standing::Miss),
            Ok(Prospect::Has(_)) | Err(Obstacle::Local | Obstacle::ServerRemembers)
        )
    }

    /// What Bazel would find of a repository now. This writes nothing.
    pub(crate) fn prospect(
        &self,
        session: &Session,
        name: &RepoName,
        standing: &Standing,
    ) -> Result<Prospect, Obstacle> {
        let marker = matches!(standing, Standing::UpToDate(_)).then(|| session.marker(name)).flatten();
        let made = match (standing, &marker) {
            (Standing::Hit(_, provenance), _) => Made::Shared(provenance),
            (_, Some(marker)) => Made::Unshared(&marker.provenance, &marker.reason),
            _ => Made::NotYet,
        };
        self.receiver()?.prospect(session, name, made)
    }

    /// Hands over all that the session has made ready. `before_output_base` is called before that is locked.
    pub(crate) fn finish(&self, session: &Session, before_output_base: impl FnOnce()) -> Result<Handed> {
        let receiver = self.receiver();
        Ok(Handed {
            bazel: self.bazel().cloned(),
            contents_in_workspace: receiver.as_ref().ok().and_then(|it| it.contents_in_workspace.clone()),
            deliveries: match receiver {
                Ok(receiver) => Ok(hand_over(receiver, session, before_output_base)?),
                Err(obstacle) => Err(obstacle),
            },
        })
    }
}

impl Handed {
    /// Those that Bazel will find done, and where.
    pub(crate) fn done(&self) -> BTreeMap<&RepoName, Place> {
        let all = self.deliveries.iter().flatten();
        all.filter_map(|delivery| Some((&delivery.name, *delivery.result.as_ref().ok()?))).collect()
    }
}
