//! One attempt at an HTTP URL: redirects, credentials for each hop, and what a status means.

use std::error::Error as StdError;
use std::io;
use std::pin::pin;
use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use http::header::{AUTHORIZATION, COOKIE, LOCATION, PROXY_AUTHORIZATION, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use reqwest::Response;
use tokio::runtime::Runtime;

use super::mirror::Mirror;
use super::retry::{Fault, Outlook, Stop};
use super::{CredentialHelpers, HttpClients, Settings, redact};
use crate::interrupt::Interrupt;

const MAX_REDIRECTS: usize = 40;
/// These only move bytes from sockets. Hashing and writing happen on each transfer's own thread.
const RUNTIME_THREADS: usize = 2;

pub(super) struct Network {
    clients: HttpClients,
    helpers: CredentialHelpers,
    runtime: OnceLock<io::Result<Runtime>>,
    connect_timeout: Duration,
    stall_timeout: Duration,
}

impl Network {
    pub(super) fn new(settings: &Settings, helpers: CredentialHelpers) -> Self {
        Self {
            clients: HttpClients::new(settings),
            helpers,
            runtime: OnceLock::new(),
            connect_timeout: settings.connect_timeout(),
            stall_timeout: settings.stall_timeout(),
        }
    }

    /// Follows redirects to a reply with the status 200 or 206.
    pub(super) fn get(&self, mirror: &Mirror, headers: &HeaderMap, stop: &Stop) -> Result<Response, Fault> {
        let mut hop = mirror.clone();
        for redirects in 0..MAX_REDIRECTS {
            let located = |fault| if redirects == 0 { fault } else { after_redirect(fault, &hop) };
            let response = self.send(&hop, self.headers_for(&hop, mirror, headers), stop).map_err(located)?;
            match response.status().as_u16() {
                200 | 206 => return Ok(response),
                301 | 302 | 303 | 307 | 308 => hop = redirect_target(&hop, &response).map_err(located)?,
                _ => return Err(located(refusal(&response))),
            }
        }
        Err(Fault::hopeless(format!("gave up after {MAX_REDIRECTS} redirects")))
    }

    /// Credentials stay with the origin that they were given for.
    fn headers_for(&self, hop: &Mirror, first: &Mirror, headers: &HeaderMap) -> HeaderMap {
        let mut headers = headers.clone();
        let mut authorization = hop.authorization.as_ref();
        if hop.url.origin() == first.url.origin() {
            authorization = authorization.or(first.authorization.as_ref());
        } else {
            for name in [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE] {
                headers.remove(name);
            }
        }
        match self.helpers.headers(&hop.url) {
            Some(from_helper) => headers.extend(from_helper),
            None => headers.extend(authorization.map(|value| (AUTHORIZATION, value.clone()))),
        }
        headers
    }

    fn send(&self, hop: &Mirror, headers: HeaderMap, stop: &Stop) -> Result<Response, Fault> {
        let request =
            self.clients.for_url(&hop.url).map_err(Fault::hopeless)?.get(hop.url.clone()).headers(headers);
        self.wait(async { request.send().await }, self.connect_timeout + self.stall_timeout, stop)
    }

    /// The next piece of a reply's body, or `None` at its end.
    pub(super) fn chunk(&self, response: &mut Response, stop: &Stop) -> Result<Option<bytes::Bytes>, Fault> {
        self.wait(response.chunk(), self.stall_timeout, stop)
    }

    fn wait<T>(
        &self,
        future: impl Future<Output = reqwest::Result<T>>,
        patience: Duration,
        stop: &Stop,
    ) -> Result<T, Fault> {
        let runtime = self.runtime.get_or_init(|| {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            builder.worker_threads(RUNTIME_THREADS).thread_name("network").enable_io().enable_time().build()
        });
        runtime.as_ref().map_err(Fault::hopeless)?.block_on(async {
            let (mut future, start) = (pin!(future), Instant::now());
            loop {
                stop.check()?;
                if let Ok(result) = tokio::time::timeout(Interrupt::POLL, &mut future).await {
                    return result.map_err(connection_fault);
                }
                if start.elapsed() > patience {
                    let reason =
                        format!("timed out after {patience:.1?} of silence; see --http_timeout_scaling");
                    return Err(Fault::Mirror(Outlook::Passing(None), reason));
                }
            }
        })
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // A plain drop would wait for name lookups, which cannot be cancelled.
        if let Some(Ok(runtime)) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn redirect_target(hop: &Mirror, response: &Response) -> Result<Mirror, Fault> {
    let location = response.headers().get(LOCATION).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let target = location.and_then(|location| hop.url.join(&location).ok());
    let target = target.filter(|url| matches!(url.scheme(), "http" | "https"));
    let target = target.ok_or_else(|| Fault::hopeless("a redirect names no http or https URL"))?;
    Ok(Mirror::new("", target))
}

fn after_redirect(fault: Fault, hop: &Mirror) -> Fault {
    let Fault::Mirror(outlook, reason) = fault else { return fault };
    // The query of a redirect's target is often a signature.
    let target = &hop.url[..url::Position::AfterPath];
    Fault::Mirror(outlook, format!("{reason}, after a redirect to {target}"))
}

fn refusal(response: &Response) -> Fault {
    let status = response.status();
    let outlook = match status.as_u16() {
        404 | 410 => Outlook::Absent,
        403 => Outlook::Forbidden,
        501 | 505 => Outlook::Hopeless,
        408 | 429 | 500..=599 => Outlook::Passing(retry_after(response)),
        _ => Outlook::Hopeless,
    };
    let advice = match status {
        StatusCode::UNAUTHORIZED => "; check the netrc file or --credential_helper",
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => "; check the login in $http_proxy",
        _ => "",
    };
    Fault::Mirror(outlook, format!("the server answered {status}{advice}"))
}

fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok();
    value.parse().ok().map(Duration::from_secs).or_else(until_date)
}

fn connection_fault(error: reqwest::Error) -> Fault {
    let error = error.without_url();
    // `io::Error::source` passes over the error that it wraps.
    let causes: Vec<&(dyn StdError + 'static)> =
        std::iter::successors(Some(&error as &dyn StdError), |&cause| {
            match cause.downcast_ref::<io::Error>() {
                Some(error) => error.get_ref().map(|inner| inner as &dyn StdError),
                None => cause.source(),
            }
        })
        .collect();
    let root = redact(&causes.last().map(ToString::to_string).unwrap_or_default());
    let (outlook, reason) = match causes.iter().find_map(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            (Outlook::Hopeless, format!("{root}; $SSL_CERT_FILE can name the authorities to trust"))
        }
        // The type of this error is private. Sending a wrong password again could lock the account.
        _ if root.ends_with("proxy authorization required") => {
            (Outlook::Hopeless, format!("{root}; check the login in $https_proxy"))
        }
        _ if error.is_builder() => (Outlook::Hopeless, root),
        _ if error.is_dns() => (Outlook::UnknownHost, format!("unknown host: {root}")),
        _ if error.is_connect() => (Outlook::Unreachable, format!("cannot connect: {root}")),
        _ => (Outlook::Passing(None), format!("the connection broke: {root}")),
    };
    Fault::Mirror(outlook, reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let pause = |value: &str| {
            let reply = http::Response::builder().header(RETRY_AFTER, value).body("").unwrap();
            retry_after(&reply.into()).map(|pause| pause.as_secs())
        };
        assert_eq!(
            [pause("7"), pause("soon"), pause("Sun, 06 Nov 1994 08:49:37 GMT")],
            [Some(7), None, None]
        );
        assert!(pause("Fri, 31 Dec 9999 23:59:59 GMT") > Some(1 << 30));
    }
}
