//! Counts the cores that are at work on files, over the whole process.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

static BUSY_CORES: AtomicUsize = AtomicUsize::new(0);

/// Finding it out reads several files, so that is done once.
pub(crate) fn core_count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
    *COUNT
}

/// Counts a thread as busy, until it is dropped.
pub(crate) struct Core(());

impl Core {
    pub(crate) fn occupy() -> Self {
        BUSY_CORES.fetch_add(1, Ordering::Relaxed);
        Self(())
    }

    pub(super) fn occupy_if_idle() -> Option<Self> {
        let one_more = |busy| (busy < core_count()).then_some(busy + 1);
        BUSY_CORES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok().map(|_| Self(()))
    }

    /// Gives up the calling thread's core for the length of a wait.
    pub(crate) fn idle<T>(wait: impl FnOnce() -> T) -> T {
        BUSY_CORES.fetch_sub(1, Ordering::Relaxed);
        let result = wait();
        BUSY_CORES.fetch_add(1, Ordering::Relaxed);
        result
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        BUSY_CORES.fetch_sub(1, Ordering::Relaxed);
    }
}
