//! What every request has in common: its credentials, a watchdog, and bounded retries.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::HeaderMap;
use tokio::time::sleep;

use super::server::Server;
use crate::net::{Renewal, Watchdog, backoff};
use crate::remote::error::Error;
use crate::remote::settings::Connection;

/// The largest action result, or other message, that is taken from the network.
pub(crate) const MAX_MESSAGE_SIZE: usize = 64 << 20;
/// This many requests for a list of blobs run in parallel.
pub(super) const PARALLEL_REQUESTS: usize = 32;
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// An upload's last bytes sit in buffers, and a server checks a blob before it answers. So an upload may
/// be silent for a second longer for each mebibyte, up to this.
const MAX_UPLOAD_GRACE: Duration = Duration::from_secs(60);
/// One request renews its credentials at most this often. A helper may give a new, useless token each time.
const MAX_RENEWALS: u32 = 2;

pub(super) struct Calls {
    pub(super) server: Server,
    /// Until the remote has answered once, it gets a short timeout and few retries, so that a dead one costs little.
    answered: AtomicBool,
}

impl Calls {
    pub(super) fn new(server: Server) -> Self {
        Self { server, answered: AtomicBool::new(false) }
    }

    /// Runs a request with credentials, timeouts and retries. `request` makes one attempt with the given headers.
    pub(super) async fn run<T, F>(&self, request: impl Fn(HeaderMap) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.run_upload(0, request).await
    }

    /// Like [`Self::run`], with a timeout that grows with the `size` of the upload.
    pub(super) async fn run_upload<T, F>(
        &self,
        size: u64,
        request: impl Fn(HeaderMap) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let Server { connection, connector, .. } = &self.server;
        let timeout =
            connection.timeout.saturating_add(Duration::from_secs(size >> 20).min(MAX_UPLOAD_GRACE));
        let (mut failures, mut renewals) = (0, 0);
        loop {
            let from_helper = self.server.helper_headers().await?;
            let mut watchdog = Watchdog::default();
            let attempt = request(self.server.headers(&from_helper));
            let result = tokio::select! {
                biased;
                result = watchdog.wait(connector.progress(), timeout, attempt) => {
                    result.ok_or(Error::Stalled(timeout))?
                }
                () = self.never_answered() => return Err(Error::Stalled(connection.connect_timeout)),
            };
            let renewal = match result {
                Ok(_) => None,
                Err(Error::Unauthorized(_)) => Some(Renewal::Now),
                Err(Error::Forbidden) => Some(Renewal::UnlessRecent),
                Err(error) => {
                    self.back_off(error, &mut failures).await?;
                    continue;
                }
            };
            self.answered.store(true, Ordering::Relaxed);
            connector.progress().step();
            match renewal {
                Some(renewal) if renewals < MAX_RENEWALS && self.server.renew(from_helper, renewal).await => {
                    renewals += 1
                }
                _ => return result,
            }
        }
    }

    /// Waits for the next step of a transfer, for as long as the remote as a whole makes progress.
    pub(super) async fn watch<T>(
        &self,
        watchdog: &mut Watchdog,
        step: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let Server { connection, connector, .. } = &self.server;
        let result = watchdog.wait(connector.progress(), connection.timeout, step).await;
        result.ok_or(Error::Stalled(connection.timeout))
    }

    /// Sleeps until the next retry is due. Returns `error` if it allows no retry, or none is left.
    pub(super) async fn back_off(&self, error: Error, failures: &mut u32) -> Result<(), Error> {
        let Error::Unavailable { retry_after, .. } = error else { return Err(error) };
        let Connection { retries, timeout, connect_timeout, .. } = self.server.connection;
        let (retries, longest_wait) = if self.answered.load(Ordering::Relaxed) {
            (retries, timeout)
        } else {
            (retries.min(2), connect_timeout / 2)
        };
        if *failures >= retries || retry_after.is_some_and(|wait| wait > longest_wait) {
            return Err(error);
        }
        *failures += 1;
        tracing::debug!(%error, failures, "repeating a request to the remote cache");
        sleep(backoff(*failures, MAX_BACKOFF).max(retry_after.unwrap_or_default())).await;
        Ok(())
    }

    /// Ends after the connect timeout if the remote has not answered any request by then, and else never.
    async fn never_answered(&self) {
        sleep(self.server.connection.connect_timeout).await;
        if self.answered.load(Ordering::Relaxed) {
            std::future::pending().await
        }
    }
}
