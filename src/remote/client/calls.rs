//! What every request has in common: its credentials, a watchdog, and bounded retries.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::download::CredentialHelpers;
use crate::remote::error::Error;
use crate::remote::settings::Connection;

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// An upload's last bytes sit in buffers, and a server checks a blob before it answers. So an upload may
/// be silent for a second longer for each mebibyte, up to this.
const MAX_UPLOAD_GRACE: Duration = Duration::from_secs(60);

pub(super) struct Calls {
    pub(super) connection: Connection,
    helpers: Arc<CredentialHelpers>,
    /// Until the remote has answered once, it gets little patience: a dead one must cost little.
    answered: AtomicBool,
}

/// One try at a request.
pub(super) struct Attempt {
    pub(super) headers: HeaderMap,
    /// An upload notifies this for each piece that it sends, which puts off the watchdog.
    pub(super) progress: Arc<Notify>,
}

impl Calls {
    pub(super) fn new(connection: Connection, helpers: Arc<CredentialHelpers>) -> Self {
        Self { connection, helpers, answered: AtomicBool::new(false) }
    }

    pub(super) async fn run<T, F>(&self, request: impl Fn(Attempt) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.run_upload(0, request).await
    }

    pub(super) async fn run_upload<T, F>(&self, size: u64, request: impl Fn(Attempt) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let grace = Duration::from_secs(size >> 20).min(MAX_UPLOAD_GRACE);
        let patience = self.connection.timeout.saturating_add(grace);
        let mut failures = 0;
        loop {
            let progress = Arc::new(Notify::new());
            let attempt = Attempt { headers: self.headers().await, progress: Arc::clone(&progress) };
            let result = tokio::select! {
                biased;
                result = request(attempt) => result,
                () = self.never_answered() => Err(Error::Stalled(self.connection.connect_timeout)),
                () = silence(&progress, patience) => Err(Error::Stalled(patience)),
            };
            match result {
                Ok(answer) => {
                    self.answered.store(true, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(error) => self.back_off(error, &mut failures).await?,
            }
        }
    }

    /// Waits until it is time to try again, or gives the error back.
    pub(super) async fn back_off(&self, error: Error, failures: &mut u32) -> Result<(), Error> {
        let Error::Unavailable { retry_after, .. } = error else { return Err(error) };
        let Connection { retries, timeout, connect_timeout, .. } = self.connection;
        let (retries, longest_wait) = if self.answered.load(Ordering::Relaxed) {
            (retries, timeout)
        } else {
            (retries.min(2), connect_timeout / 2)
        };
        if *failures >= retries || retry_after.is_some_and(|wait| wait > longest_wait) {
            return Err(error);
        }
        let backoff = FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(*failures)).min(MAX_BACKOFF);
        *failures += 1;
        sleep(retry_after.unwrap_or(backoff.mul_f64(0.5 + fastrand::f64() / 2.0))).await;
        Ok(())
    }

    async fn never_answered(&self) {
        sleep(self.connection.connect_timeout).await;
        if self.answered.load(Ordering::Relaxed) {
            std::future::pending().await
        }
    }

    /// A flag's header wins over a helper's of the same name, and that over the URL's password.
    async fn headers(&self) -> HeaderMap {
        let address = &self.connection.address;
        let mut headers = HeaderMap::new();
        headers.extend(address.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let (helpers, url) = (Arc::clone(&self.helpers), address.url.clone());
        if let Ok(Some(given)) = tokio::task::spawn_blocking(move || helpers.headers(&url)).await {
            headers.extend(given);
        }
        headers.extend(self.connection.headers.clone());
        headers
    }
}

async fn silence(progress: &Notify, patience: Duration) {
    while timeout(patience, progress.notified()).await.is_ok() {}
}
