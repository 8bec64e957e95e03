//! Waits for a lock or a process. It polls, since a blocking call would not see an interrupt.

use std::time::{Duration, Instant};

use crate::interrupt::{Interrupt, Interrupted};

const FIRST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// The caller tries, and calls [`Self::pause`] after each attempt that fails.
pub(crate) struct Wait<'a> {
    started: Instant,
    timeout: Option<Duration>,
    interrupt: &'a Interrupt,
    has_paused: bool,
    is_announced: bool,
}

impl<'a> Wait<'a> {
    /// Without a `timeout`, only an interrupt ends the wait.
    pub(crate) fn new(timeout: Option<Duration>, interrupt: &'a Interrupt) -> Self {
        Self { started: Instant::now(), timeout, interrupt, has_paused: false, is_announced: false }
    }

    /// Sleeps until the next attempt is due, for longer as the wait goes on. Returns false once the time is up.
    pub(crate) fn pause(&mut self) -> Result<bool, Interrupted> {
        self.has_paused = true;
        self.interrupt.check()?;
        let waited = self.elapsed();
        if self.timeout.is_some_and(|timeout| waited >= timeout) {
            return Ok(false);
        }
        std::thread::sleep((waited / 8).clamp(FIRST_PAUSE, LONGEST_PAUSE));
        Ok(true)
    }

    /// Returns true once, when the wait has lasted for `quiet`. That is the moment to tell the user of it.
    pub(crate) fn should_announce(&mut self, quiet: Duration) -> bool {
        let is_due = !self.is_announced && self.elapsed() >= quiet;
        self.is_announced |= is_due;
        is_due
    }

    pub(crate) fn has_paused(&self) -> bool {
        self.has_paused
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }
}
