//! Which mirror is asked when, and how long to wait in between.

use std::time::{Duration, Instant};

use super::mirror::Mirror;
use super::{Error, Settings};
use crate::interrupt::{Interrupt, Interrupted};
use crate::report::{Event, Reporter};

const FIRST_DELAY: Duration = Duration::from_millis(100);
/// The longest pause, whatever a server asks for in `Retry-After`.
const MAX_DELAY: Duration = Duration::from_secs(60);
/// How often a mirror is tried before the next gets its turn. It has its other attempts afterwards.
const FIRST_ROUND_ATTEMPTS: u32 = 3;

/// Why an attempt failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    /// No mirror can help.
    #[error(transparent)]
    Fatal(#[from] Error),
    #[error("{1}")]
    Mirror(Outlook, String),
}

/// What another attempt at the same mirror would bring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outlook {
    /// The same: the file is not there.
    Absent,
    /// The same, for any other reason.
    Hopeless,
    /// The same, since the host has no address.
    UnknownHost,
    /// Seldom more, since no connection came about. It gets half the attempts.
    Unreachable,
    /// Seldom more, but some servers answer 403 when they are busy. It gets half the attempts.
    Forbidden,
    /// Perhaps the file, after the pause that the server asked for.
    Passing(Option<Duration>),
    /// The rest of the file. An attempt that got further than any before does not count.
    Resumable,
}

impl Fault {
    pub(super) fn hopeless(reason: impl ToString) -> Self {
        Self::Mirror(Outlook::Hopeless, reason.to_string())
    }
}

impl From<Interrupted> for Fault {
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
struct Record {
    failures: u32,
    last: Option<(Outlook, String)>,
}

impl Retrier<'_> {
    /// The result of the first attempt that succeeds.
    pub(super) fn run<T>(
        &self,
        mirrors: &[Mirror],
        mut attempt: impl FnMut(&Mirror) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let mut records = vec![Record::default(); mirrors.len()];
        for allowance in [FIRST_ROUND_ATTEMPTS, u32::MAX] {
            for (index, (mirror, record)) in mirrors.iter().zip(&mut records).enumerate() {
                while record.failures < allowance
                    && let Some(delay) = self.delay(record)
                {
                    self.pause(delay, mirror, record)?;
                    match attempt(mirror) {
                        Ok(value) => return Ok(value),
                        Err(Fault::Fatal(error)) => return Err(error),
                        Err(Fault::Mirror(outlook, reason)) => {
                            record.failures += u32::from(outlook != Outlook::Resumable);
                            record.last = Some((outlook, reason));
                        }
                    }
                }
                if allowance == FIRST_ROUND_ATTEMPTS && index + 1 < mirrors.len() {
                    let (url, reason) = (mirror.shown(), record.summary());
                    self.reporter.warn(format!("cannot download {url}: {reason}; trying the next mirror"));
                }
            }
        }
        Err(Error::Failed(
            mirrors.iter().map(Mirror::shown).zip(records.iter().map(Record::summary)).collect(),
        ))
    }

    /// The pause before a mirror's next attempt, if it has one left.
    fn delay(&self, record: &Record) -> Option<Duration> {
        let (attempts, asked_for) = match record.last {
            None | Some((Outlook::Resumable, _)) => return Some(Duration::ZERO),
            Some((Outlook::Absent | Outlook::Hopeless | Outlook::UnknownHost, _)) => return None,
            Some((Outlook::Unreachable | Outlook::Forbidden, _)) => {
                (self.settings.attempts.div_ceil(2), None)
            }
            Some((Outlook::Passing(asked_for), _)) => (self.settings.attempts, asked_for),
        };
        let longest =
            Some(self.settings.max_retry_delay).filter(|delay| !delay.is_zero()).unwrap_or(MAX_DELAY);
        let backoff = FIRST_DELAY.saturating_mul(2u32.saturating_pow(record.failures.saturating_sub(1)));
        let jittered = backoff.min(longest).mul_f64(0.75 + fastrand::f64() / 2.0);
        (record.failures < attempts).then(|| jittered.max(asked_for.unwrap_or_default().min(MAX_DELAY)))
    }

    fn pause(&self, delay: Duration, mirror: &Mirror, record: &Record) -> Result<(), Interrupted> {
        if let (Some(job), Some((_, reason))) = (self.job, &record.last) {
            self.reporter
                .send(Event::Status { job, text: &format!("retrying {}: {reason}", mirror.shown()) });
        }
        self.stop.sleep(delay)
    }
}

impl Record {
    fn summary(&self) -> String {
        let reason = self.last.as_ref().map_or("", |(_, reason)| reason);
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
            let outlook = if mirror.base_name == "b" { Outlook::Absent } else { Outlook::Passing(None) };
            Err(Fault::Mirror(outlook, "no".to_owned()))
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
            let last = Some((Outlook::Passing(seconds.map(Duration::from_secs)), String::new()));
            retrier.delay(&Record { failures, last }).map(|delay| delay.as_millis())
        };
        assert!(matches!(delay(1, None), Some(75..=125)));
        assert!(matches!(delay(4, Some(0)), Some(600..=1000)));
        assert_eq!(
            [delay(1, Some(7)), delay(1, Some(u64::MAX)), delay(8, Some(7))],
            [Some(7000), Some(60_000), None]
        );
    }
}
