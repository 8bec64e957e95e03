//! Retries a download: which mirror is tried when, and how long to wait in between.

use std::time::{Duration, Instant};

use super::mirror::Mirror;
use super::{Error, Settings};
use crate::interrupt::{Interrupt, Interrupted};
use crate::net::{Failure, Retry, backoff};
use crate::report::{Event, Reporter};

/// The longest pause, whatever a server asks for in `Retry-After`.
const MAX_DELAY: Duration = Duration::from_secs(60);
/// A mirror is tried this often before the next one is. It gets its remaining attempts in a second round.
const FIRST_ROUND_ATTEMPTS: u32 = 3;

/// Why an attempt failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum AttemptError {
    /// No other mirror can help, so the download ends.
    #[error(transparent)]
    Fatal(#[from] Error),
    #[error(transparent)]
    Mirror(#[from] Failure),
    /// The transfer broke, but got further than any before and can be resumed. This does not use up an attempt.
    #[error(transparent)]
    Resumable(Failure),
}

impl AttemptError {
    pub(super) fn permanent(reason: impl ToString) -> Self {
        Failure::permanent(reason).into()
    }
}

impl From<Interrupted> for AttemptError {
    fn from(interrupted: Interrupted) -> Self {
        Self::Fatal(interrupted.into())
    }
}

/// The two reasons to give up: the user's interrupt, and that nobody wants the download any more.
#[derive(Clone)]
pub(super) struct Stop {
    pub(super) interrupt: Interrupt,
    pub(super) abandoned: Interrupt,
}

impl Stop {
    pub(super) fn new(interrupt: Interrupt) -> Self {
        Self { interrupt, abandoned: Interrupt::default() }
    }

    pub(super) fn check(&self) -> Result<(), Interrupted> {
        self.interrupt.check().and(self.abandoned.check())
    }

    fn sleep(&self, duration: Duration) -> Result<(), Interrupted> {
        let start = Instant::now();
        while let Some(left) = duration.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
            self.check()?;
            std::thread::sleep(left.min(Interrupt::POLL));
        }
        self.check()
    }
}

pub(super) struct Retrier<'a> {
    pub(super) settings: &'a Settings,
    pub(super) reporter: &'a Reporter,
    pub(super) stop: &'a Stop,
    /// The job that shows the pauses as its status.
    pub(super) job: Option<&'a str>,
}

/// How a mirror has done so far.
#[derive(Clone, Default)]
struct History {
    failures: u32,
    last: Option<Failure>,
    resumes: bool,
}

impl Retrier<'_> {
    /// Calls `attempt` on the mirrors in turn, with retries, and returns the first success.
    pub(super) fn run<T>(
        &self,
        mirrors: &[Mirror],
        mut attempt: impl FnMut(&Mirror) -> Result<T, AttemptError>,
    ) -> Result<T, Error> {
        let mut histories = vec![History::default(); mirrors.len()];
        for max_failures in [FIRST_ROUND_ATTEMPTS, u32::MAX] {
            for (index, (mirror, history)) in mirrors.iter().zip(&mut histories).enumerate() {
                while history.failures < max_failures
                    && let Some(delay) = self.delay(history)
                {
                    self.pause(delay, mirror, history)?;
                    match attempt(mirror) {
                        Ok(value) => return Ok(value),
                        Err(AttemptError::Fatal(error)) => return Err(error),
                        Err(AttemptError::Mirror(failure)) => {
                            *history = History {
                                failures: history.failures + 1,
                                last: Some(failure),
                                resumes: false,
                            };
                        }
                        Err(AttemptError::Resumable(failure)) => {
                            history.last = Some(failure);
                            history.resumes = true;
                        }
                    }
                }
                if max_failures == FIRST_ROUND_ATTEMPTS && index + 1 < mirrors.len() {
                    let (url, reason) = (mirror.shown(), history.summary());
                    self.reporter.warn(format!("cannot download {url}: {reason}; trying the next mirror"));
                }
            }
        }
        Err(Error::Failed(
            mirrors.iter().map(Mirror::shown).zip(histories.iter().map(History::summary)).collect(),
        ))
    }

    /// Returns the pause before a mirror's next attempt, or `None` if it has no attempt left.
    fn delay(&self, history: &History) -> Option<Duration> {
        if history.resumes {
            return Some(Duration::ZERO);
        }
        let (attempts, asked_for) = match history.last.as_ref().map(|failure| failure.retry) {
            None => return Some(Duration::ZERO),
            Some(Retry::Absent | Retry::Never | Retry::UnknownHost) => return None,
            Some(Retry::Unreachable | Retry::Forbidden) => (self.settings.attempts.div_ceil(2), None),
            Some(Retry::Transient(asked_for)) => (self.settings.attempts, asked_for),
        };
        let longest =
            if self.settings.max_retry_delay.is_zero() { MAX_DELAY } else { self.settings.max_retry_delay };
        let asked_for = asked_for.unwrap_or_default().min(MAX_DELAY);
        (history.failures < attempts).then(|| backoff(history.failures, longest).max(asked_for))
    }

    fn pause(&self, delay: Duration, mirror: &Mirror, history: &History) -> Result<(), Interrupted> {
        if let (Some(job), Some(reason)) = (self.job, &history.last) {
            self.reporter
                .send(Event::Status { job, text: &format!("retrying {}: {reason}", mirror.shown()) });
        }
        self.stop.sleep(delay)
    }
}

impl History {
    fn summary(&self) -> String {
        let reason = self.last.as_ref().map_or("", |failure| &failure.reason);
        if self.failures > 1 {
            format!("{reason} (after {} attempts)", self.failures)
        } else {
            reason.to_owned()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_mirror_does_not_hold_up_the_next() {
        let settings =
            Settings { attempts: 5, max_retry_delay: Duration::from_nanos(1), ..Settings::default() };
        let stop = Stop::new(Interrupt::default());
        let retrier = Retrier { settings: &settings, reporter: &Reporter::silent(), stop: &stop, job: None };
        let mirrors = ["a", "b", "c"].map(|name| Mirror::parse(&format!("file:///{name}")).unwrap());
        let mut asked = String::new();
        let result: Result<(), Error> = retrier.run(&mirrors, |mirror| {
            asked += &mirror.base_name;
            let retry = if mirror.base_name == "b" { Retry::Absent } else { Retry::Transient(None) };
            Err(Failure::new(retry, "no").into())
        });
        assert_eq!(asked, "aaabcccaacc");
        assert!(
            result.unwrap_err().to_string().contains("file:///a: no (after 5 attempts)\n  file:///b: no\n")
        );
    }

    #[test]
    fn pauses_double_unless_the_server_asks_for_longer() {
        let (settings, stop) = (Settings::default(), Stop::new(Interrupt::default()));
        let retrier = Retrier { settings: &settings, reporter: &Reporter::silent(), stop: &stop, job: None };
        let delay = |failures, seconds: Option<u64>| {
            let last = Some(Failure::new(Retry::Transient(seconds.map(Duration::from_secs)), ""));
            retrier.delay(&History { failures, last, resumes: false }).map(|delay| delay.as_millis())
        };
        assert!(matches!(delay(1, None), Some(75..=125)));
        assert!(matches!(delay(4, Some(0)), Some(600..=1000)));
        assert_eq!(
            [delay(1, Some(7)), delay(1, Some(u64::MAX)), delay(8, Some(7))],
            [Some(7000), Some(60_000), None]
        );
    }
}
