//! The server's warnings.

use std::fmt::Display;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::report::Reporter;
use crate::tasks::lock;

const QUIET_TIME: Duration = Duration::from_secs(5);

/// A fault that every request meets must not flood the log, so after a warning it is quiet for a while.
#[derive(Clone)]
pub(super) struct Log {
    reporter: Reporter,
    last: Arc<Mutex<Option<Instant>>>,
}

impl Log {
    pub(super) fn new(reporter: Reporter) -> Self {
        Self { reporter, last: Arc::default() }
    }

    pub(super) fn warn(&self, message: impl Display) {
        let mut last = lock(&self.last);
        if last.is_none_or(|last| last.elapsed() >= QUIET_TIME) {
            *last = Some(Instant::now());
            self.reporter.warn(message);
        }
    }
}
