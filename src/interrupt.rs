//! Asks work in progress to stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// A flag that all clones share. Long loops check it, and every wait wakes up to look at it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Interrupt(Arc<AtomicBool>);

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("interrupted")]
pub(crate) struct Interrupted;

impl Interrupt {
    /// How long a wait may go without a look at the flag.
    pub(crate) const POLL: Duration = Duration::from_millis(50);

    pub(crate) fn trigger(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn check(&self) -> Result<(), Interrupted> {
        if self.0.load(Ordering::Relaxed) { Err(Interrupted) } else { Ok(()) }
    }
}

impl From<Interrupted> for io::Error {
    // Not `ErrorKind::Interrupted`, which readers retry.
    fn from(interrupted: Interrupted) -> Self {
        Self::other(interrupted)
    }
}
