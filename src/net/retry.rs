//! Whether a failed request is worth repeating, and after how long.

use std::error::Error;
use std::io;
use std::time::{Duration, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};

use crate::redact::redact;

const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct Failure {
    pub(crate) retry: Retry,
    pub(crate) reason: String,
}

/// Says whether another attempt may succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retry {
    /// The file is not there, so a retry cannot help.
    Absent,
    /// A retry cannot help, for a reason that has no variant of its own.
    Never,
    /// The host has no address, so a retry cannot help.
    UnknownHost,
    /// No connection was made. A retry seldom helps.
    Unreachable,
    /// The server answered 403. A retry seldom helps, but some servers say this when they are busy.
    Forbidden,
    /// A retry may succeed, after the pause that the server asked for, if any.
    Transient(Option<Duration>),
}

impl Retry {
    /// Classifies a response that is neither a success nor a redirect.
    pub(crate) fn of_reply(status: StatusCode, headers: &HeaderMap) -> Self {
        match (status.as_u16(), retry_after(headers)) {
            (404 | 410, _) => Self::Absent,
            (403, None) => Self::Forbidden,
            (501 | 505, _) => Self::Never,
            // GitHub's rate limits answer 403.
            (403 | 408 | 429 | 500..=599, pause) => Self::Transient(pause),
            _ => Self::Never,
        }
    }
}

impl Failure {
    pub(crate) fn new(retry: Retry, reason: impl ToString) -> Self {
        Self { retry, reason: reason.to_string() }
    }

    pub(crate) fn permanent(reason: impl ToString) -> Self {
        Self::new(Retry::Never, reason)
    }

    /// Converts an error of hyper or tonic. If connecting failed, it wraps our own failure, which is returned. Any
    /// other error counts as a broken connection.
    pub(crate) fn of_transport(error: &(dyn Error + 'static)) -> Self {
        cause_of(error).cloned().unwrap_or_else(|| {
            Self::new(Retry::Transient(None), format!("the connection broke: {}", root_cause(error)))
        })
    }
}

/// Returns the pause after so many failures. It doubles up to `longest`, with jitter to keep clients out of step.
pub(crate) fn backoff(failures: u32, longest: Duration) -> Duration {
    let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1)));
    pause.min(longest).mul_f64(0.75 + fastrand::f64() / 2.0)
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = |date: SystemTime| date.duration_since(SystemTime::now()).unwrap_or_default();
    value.parse().ok().map(Duration::from_secs).or_else(|| httpdate::parse_http_date(value).ok().map(until))
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&cause| match cause.downcast_ref::<io::Error>() {
        // `io::Error::source` passes over the error that it wraps.
        Some(error) => error.get_ref().map(|inner| inner as &dyn Error),
        None => cause.source(),
    })
}

pub(super) fn cause_of<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

/// Returns the message of the innermost cause, redacted. The outer ones tell a user nothing.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    redact(&causes(error).last().unwrap_or(error).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let pause = |value: &str| {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, value.parse().unwrap())]);
            retry_after(&headers).map(|pause| pause.as_secs())
        };
        assert_eq!(
            [pause("7"), pause("soon"), pause("Sun, 06 Nov 1994 08:49:37 GMT")],
            [Some(7), None, Some(0)]
        );
        assert!(pause("Fri, 31 Dec 9999 23:59:59 GMT") > Some(1 << 30));
    }
}
