//! One attempt at an HTTP URL: redirects, credentials for each hop, and a bound on what runs at once.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Settings;
use super::retry::{AttemptError, Stop};
use crate::interrupt::Interrupt;
use crate::net::{self, Failure, HttpClient, Network, Redirects, Renewal, Response, Retry, Target};
use crate::tasks::lock;

/// This is twice what Bazel runs in all. Hosts such as GitHub turn away a client that asks for much more.
pub(super) const DOWNLOADS_PER_HOST: u32 = 16;
/// Module resolution reads hundreds of registry files, and each takes a round trip and little else.
const REGISTRY_FILES_PER_HOST: u32 = 64;

/// What a request is for, which decides how much of a host's limit it takes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum RequestKind {
    Download,
    RegistryFile,
}

pub(super) struct Client {
    network: Arc<Network>,
    http: OnceLock<HttpClient>,
    slots: Slots,
    connect_timeout: Duration,
    stall_timeout: Duration,
}

/// Bounds the requests in flight; each holds a slot until its body is read. `queue` knows only a download's first host,
/// so the hosts of redirects and later mirrors, and registry reads, are bounded here alone.
enum Slots {
    InAll(Arc<Semaphore>),
    PerHost(Mutex<HashMap<String, Arc<Semaphore>>>),
}

/// A reply with the status 200 or 206.
pub(super) struct Reply {
    pub(super) response: Response,
    /// Where the redirects led.
    pub(super) target: Target,
    _slot: OwnedSemaphorePermit,
}

impl Client {
    pub(super) fn new(settings: &Settings, network: Arc<Network>) -> Self {
        Self {
            network,
            http: OnceLock::new(),
            slots: Slots::new(settings.max_parallel),
            connect_timeout: settings.connect_timeout(),
            stall_timeout: settings.stall_timeout(),
        }
    }

    /// Sends a `GET`, and follows redirects. `headers_for` gives the headers for each hop, apart from its login.
    pub(super) fn get(
        &self,
        mut redirects: Redirects,
        kind: RequestKind,
        headers_for: impl Fn(&Target) -> HeaderMap,
        stop: &Stop,
    ) -> Result<Reply, AttemptError> {
        let mut follow = || loop {
            let slot = self.wait(self.slots.take(redirects.hop(), kind), Duration::MAX, stop)?;
            let response = self.send_hop(&redirects, &headers_for(redirects.hop()), stop)?;
            if matches!(response.status(), StatusCode::OK | StatusCode::PARTIAL_CONTENT) {
                return Ok(Reply { response, target: redirects.hop().clone(), _slot: slot });
            }
            if !redirects.follow(&response)? {
                return Err(status_failure(&response).into());
            }
        };
        follow().map_err(|fault| match fault {
            AttemptError::Mirror(Failure { retry, reason }) if redirects.has_moved() => {
                let url = redirects.hop().without_query();
                Failure::new(retry, format!("{reason}, after a redirect to {url}")).into()
            }
            fault => fault,
        })
    }

    /// Sends one hop's request with its login, or with a credential helper's headers if one covers the host. After a
    /// 401, it runs the helper again and retries once.
    fn send_hop(
        &self,
        redirects: &Redirects,
        headers: &HeaderMap,
        stop: &Stop,
    ) -> Result<Response, AttemptError> {
        let hop = redirects.hop();
        let headers = redirects.headers_to_forward(headers);
        let send_with = |credentials: HeaderMap| {
            let mut headers = headers.clone();
            headers.extend(credentials);
            let http =
                self.http.get_or_init(|| HttpClient::new(&self.network.connector(self.connect_timeout)));
            let request = http.send(Method::GET, hop, headers, Default::default());
            self.wait(request, self.connect_timeout + self.stall_timeout, stop)
        };
        let helpers = self.network.helpers();
        let Some(from_helper) = helpers.headers(hop.url()) else { return send_with(redirects.login()) };
        helpers.require_answer(hop.url())?;
        let response = send_with(from_helper.clone())?;
        if response.status() == StatusCode::UNAUTHORIZED
            && helpers.renew(hop.url(), &from_helper, Renewal::Now)
        {
            return send_with(helpers.headers(hop.url()).unwrap_or_default());
        }
        Ok(response)
    }

    /// Returns the next chunk of a reply's body, or `None` at its end.
    pub(super) fn chunk(&self, reply: &mut Reply, stop: &Stop) -> Result<Option<Bytes>, AttemptError> {
        self.wait(net::next_chunk(&mut reply.response), self.stall_timeout, stop)
    }

    /// Blocks on `future` until it is ready, `timeout` passes, or the download is stopped.
    fn wait<T>(
        &self,
        future: impl Future<Output = Result<T, Failure>>,
        timeout: Duration,
        stop: &Stop,
    ) -> Result<T, AttemptError> {
        self.network.runtime().map_err(AttemptError::permanent)?.block_on(async {
            let mut future = pin!(future);
            let start = Instant::now();
            loop {
                stop.check()?;
                if let Ok(result) = tokio::time::timeout(Interrupt::POLL, &mut future).await {
                    return Ok(result?);
                }
                if start.elapsed() > timeout {
                    let reason =
                        format!("timed out after {timeout:.1?} of silence; see --http_timeout_scaling");
                    return Err(Failure::new(Retry::Transient(None), reason).into());
                }
            }
        })
    }
}

impl Slots {
    fn new(limit: Option<NonZeroUsize>) -> Self {
        match limit {
            Some(limit) => Self::InAll(Arc::new(Semaphore::new(limit.get().min(Semaphore::MAX_PERMITS)))),
            None => Self::PerHost(Mutex::default()),
        }
    }

    async fn take(&self, target: &Target, kind: RequestKind) -> Result<OwnedSemaphorePermit, Failure> {
        let (slots, count) = match self {
            Self::InAll(slots) => (Arc::clone(slots), 1),
            Self::PerHost(hosts) => {
                let mut hosts = lock(hosts);
                let host = target.url().host_str().unwrap_or_default();
                let new = || Semaphore::new(REGISTRY_FILES_PER_HOST as usize).into();
                let count = match kind {
                    RequestKind::Download => REGISTRY_FILES_PER_HOST / DOWNLOADS_PER_HOST,
                    RequestKind::RegistryFile => 1,
                };
                (Arc::clone(hosts.entry(host.to_owned()).or_insert_with(new)), count)
            }
        };
        slots.acquire_many_owned(count).await.map_err(Failure::permanent)
    }
}

fn status_failure(response: &Response) -> Failure {
    let status = response.status();
    let advice = match status {
        StatusCode::UNAUTHORIZED => "; check the netrc file or --credential_helper",
        _ => "",
    };
    Failure::new(Retry::of_reply(status, response.headers()), format!("the server answered {status}{advice}"))
}
