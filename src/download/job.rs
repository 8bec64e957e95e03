//! One download on its way through the worker threads: first the lookups, and then its host's queue.

use std::sync::{Arc, Weak};

use super::client::RequestKind;
use super::queue::HostQueue;
use super::request::Plan;
use super::sources::Sources;
use super::transfer::{Interest, Transfer};
use super::{Downloaded, Error, Services};
use crate::digest::Digest;
use crate::tasks::lock;

/// Dropping a job ends its transfer, so that not even a panic leaves a rule waiting.
pub(super) struct Job {
    services: Arc<Services>,
    plan: Plan,
    kind: RequestKind,
    identity: Digest,
    transfer: Arc<Transfer>,
    interest: Weak<Interest>,
    outcome: Option<Result<Downloaded, Error>>,
}

impl Job {
    pub(super) fn new(
        services: Arc<Services>,
        plan: Plan,
        kind: RequestKind,
        identity: Digest,
        interest: &Arc<Interest>,
    ) -> Self {
        let transfer = Arc::clone(&interest.0);
        let interest = Arc::downgrade(interest);
        Self { services, plan, kind, identity, transfer, interest, outcome: None }
    }

    /// Looks in the caches and the distdirs. After a miss, it queues the download for its host.
    pub(super) fn run(mut self, transfers: &HostQueue) {
        self.outcome = self.sources().look_up().transpose();
        if self.outcome.is_none() {
            transfers.submit(self.plan.first_host(), self.kind, move || self.download());
        }
    }

    fn download(mut self) {
        self.outcome = Some(self.sources().download());
    }

    fn sources(&self) -> Sources<'_> {
        Sources { services: &self.services, plan: &self.plan, kind: self.kind, transfer: &self.transfer }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let mut running = lock(&self.services.running);
        // If this one was abandoned, another may have taken its place.
        if running.get(&self.identity).is_some_and(|other| other.ptr_eq(&self.interest)) {
            running.remove(&self.identity);
        }
        drop(running);
        let panicked = || Err(Error::Storage("its thread panicked".to_owned()));
        self.transfer.finish(self.outcome.take().unwrap_or_else(panicked));
    }
}
