//! A client for callers that block. It warns of a remote's failures, and decides when to stop using it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use super::client::{Client, Server};
use super::error::Error;
use super::format::RecordName;
use super::settings::{Connection, SetupError};
use crate::interrupt::Interrupt;
use crate::net::Network;
use crate::report::Reporter;
use crate::tasks::{FirstTime, lock};

/// One damaged blob should not cost every hit, but a remote that keeps being wrong wastes time.
const MAX_WRONG_ANSWERS: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    Reading,
    Uploading,
}

pub(super) struct BlockingClient {
    server: Server,
    network: Arc<Network>,
    reporter: Reporter,
    pub(super) interrupt: Interrupt,
    client: OnceLock<Result<Client, String>>,
    is_down: AtomicBool,
    takes_no_uploads: AtomicBool,
    failure_warning: FirstTime,
    rejection_warning: FirstTime,
    local_fault_warning: FirstTime,
    /// The first record that is uploaded is read back.
    pub(super) first_record: FirstTime,
    wrong_answers: AtomicU32,
    /// Records whose data was wrong. An upload replaces these, although the remote claims to have them.
    damaged: Mutex<HashSet<RecordName>>,
}

impl BlockingClient {
    pub(super) fn new(
        connection: Connection,
        network: Arc<Network>,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, SetupError> {
        Ok(Self {
            server: Server::new(connection, Arc::clone(&network))?,
            network,
            reporter,
            interrupt,
            client: OnceLock::new(),
            is_down: AtomicBool::new(false),
            takes_no_uploads: AtomicBool::new(false),
            failure_warning: FirstTime::default(),
            rejection_warning: FirstTime::default(),
            local_fault_warning: FirstTime::default(),
            first_record: FirstTime::default(),
            wrong_answers: AtomicU32::new(0),
            damaged: Mutex::default(),
        })
    }

    /// Runs `work`, unless the remote has been given up for this activity. A failure is reported, and gives `None`.
    pub(super) fn attempt<T>(
        &self,
        activity: Activity,
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Option<T> {
        let is_worthwhile = match activity {
            Activity::Reading => self.wrong_answers.load(Ordering::Relaxed) < MAX_WRONG_ANSWERS,
            Activity::Uploading => !self.takes_no_uploads.load(Ordering::Relaxed),
        };
        if !is_worthwhile || self.is_abandoned() {
            return None;
        }
        work().inspect_err(|error| self.handle_failure(activity, error)).ok()
    }

    /// Blocks on `requests`, unless the user interrupts or another thread finds the remote down.
    pub(super) fn wait<T>(
        &self,
        requests: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let runtime = self.network.runtime().map_err(|error| Error::Unusable(error.to_string()))?;
        let client = self.client.get_or_init(|| {
            let _context = runtime.enter();
            Client::new(self.server.clone()).map_err(|error| error.to_string())
        });
        let client = client.as_ref().map_err(|reason| Error::Unusable(reason.clone()))?;
        let abandoned = async {
            while !self.is_abandoned() {
                tokio::time::sleep(Interrupt::POLL).await;
            }
        };
        runtime.block_on(async {
            tokio::select! {
                biased;
                () = abandoned => Err(Error::Abandoned),
                result = requests(client) => result,
            }
        })
    }

    /// Passes on the result of reading a record, and remembers if the record is bad.
    pub(super) fn noting_damage<T>(&self, name: RecordName, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(Error::Wrong(_)) = result {
            lock(&self.damaged).insert(name);
        }
        result
    }

    pub(super) fn is_damaged(&self, name: RecordName) -> bool {
        lock(&self.damaged).contains(&name)
    }

    /// Warns if every request got a 403. Each counts as a miss, so wrong credentials would else go unnoticed.
    pub(super) fn warn_if_never_admitted(&self) {
        let client = self.client.get().and_then(|client| client.as_ref().ok());
        if client.is_some_and(Client::was_always_forbidden) && self.failure_warning.claim() {
            self.reporter.warn(format_args!(
                "the remote cache {} refused every request with 403 Forbidden; check its credentials, \
                 unless it is an object store that says this of what it does not have",
                self.server.address()
            ));
        }
    }

    /// Warns that an upload cannot be read back. Uploads go on, since a store may be slow to show what it has, or may
    /// let this client only write.
    pub(super) fn warn_of_dropped_upload(&self) {
        self.reporter.warn(format_args!(
            "the remote cache {} took an upload, but does not have it; check that the credentials may write",
            self.server.address()
        ));
    }

    fn is_abandoned(&self) -> bool {
        self.is_down.load(Ordering::Relaxed) || self.interrupt.check().is_err()
    }

    /// Gives the remote up for `activity` if the error will last, and warns once for each kind of failure.
    fn handle_failure(&self, activity: Activity, error: &Error) {
        if matches!(error, Error::Vanished | Error::Abandoned) || self.is_abandoned() {
            return;
        }
        let advice = match error {
            Error::Unauthorized(_) => {
                " (headers in .bazelrc go only to the server that its --remote_cache names, \
                 and a netrc login only to a machine that it names, over TLS or loopback)"
            }
            _ => "",
        };
        let (is_first, consequence) = match (activity, error.is_lasting()) {
            (Activity::Reading, true) => {
                self.is_down.store(true, Ordering::Relaxed);
                (self.failure_warning.claim(), "going on without it")
            }
            (Activity::Reading, false) if !matches!(error, Error::Wrong(_)) => {
                (self.local_fault_warning.claim(), "fetching locally instead")
            }
            (Activity::Reading, false) => {
                (self.wrong_answers.fetch_add(1, Ordering::Relaxed) == 0, "fetching locally instead")
            }
            (Activity::Uploading, true) => {
                self.takes_no_uploads.store(true, Ordering::Relaxed);
                (self.failure_warning.claim(), "nothing more is uploaded")
            }
            (Activity::Uploading, false) => (self.rejection_warning.claim(), "not everything is uploaded"),
        };
        tracing::debug!(%error, "the remote cache failed");
        if is_first {
            self.reporter.warn(format_args!(
                "the remote cache {} {error}{advice}; {consequence}",
                self.server.address()
            ));
        }
    }
}
