//! The server's log. A failure that every request meets must not flood it, so each kind of line has a quota.

use std::fmt::Display;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::report::Reporter;
use crate::tasks::lock;

const PERIOD: Duration = Duration::from_secs(5);
const WARNINGS_PER_PERIOD: u64 = 1;
const REFUSALS_PER_PERIOD: u64 = 50;
/// A client chooses much of the text of a refusal.
const MAX_LINE_LENGTH: usize = 400;

#[derive(Clone)]
pub(super) struct Log {
    reporter: Reporter,
    warnings: Arc<Mutex<Quota>>,
    refusals: Arc<Mutex<Quota>>,
}

struct Quota {
    limit: u64,
    period_start: Instant,
    lines: u64,
}

impl Log {
    pub(super) fn new(reporter: Reporter) -> Self {
        let quota = |limit| Arc::new(Mutex::new(Quota { limit, period_start: Instant::now(), lines: 0 }));
        Self { reporter, warnings: quota(WARNINGS_PER_PERIOD), refusals: quota(REFUSALS_PER_PERIOD) }
    }

    pub(super) fn warn(&self, message: impl Display) {
        if let Some(suffix) = lock(&self.warnings).take(Instant::now()) {
            self.reporter.warn(format_args!("{message}{suffix}"));
        }
    }

    pub(super) fn refusal(&self, message: impl Display) {
        if let Some(suffix) = lock(&self.refusals).take(Instant::now()) {
            let line: String = message.to_string().chars().take(MAX_LINE_LENGTH).collect();
            self.reporter.note(line.replace(char::is_control, " ") + &suffix);
        }
    }
}

impl Quota {
    /// Returns `None` if the quota is used up. Else it returns a suffix that tells of any lines that were left out.
    fn take(&mut self, now: Instant) -> Option<String> {
        let mut suffix = String::new();
        if now.duration_since(self.period_start) >= PERIOD {
            if self.lines > self.limit {
                suffix = format!(" ({} lines were left out before this one)", self.lines - self.limit);
            }
            (self.period_start, self.lines) = (now, 0);
        }
        self.lines += 1;
        (self.lines <= self.limit).then_some(suffix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_period_tells_how_many_lines_were_left_out() {
        let start = Instant::now();
        let mut quota = Quota { limit: 2, period_start: start, lines: 0 };
        assert_eq!([(); 5].map(|()| quota.take(start).is_some()), [true, true, false, false, false]);
        assert_eq!(quota.take(start + PERIOD).unwrap(), " (3 lines were left out before this one)");
        assert_eq!(quota.take(start + PERIOD).unwrap(), "");
    }
}
