//! Spreads work on many files over the cores. Unlike [`parallel_map`](super::parallel_map), it is for work that
//! waits for nothing but the disk.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

/// Fewer items than this are not worth a thread.
const ITEMS_PER_THREAD: usize = 16;

/// More threads than this only queue up in the file system.
const MAX_THREADS: usize = 16;

/// Finding it out reads several files, so that is done once.
pub(crate) fn core_count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
    *COUNT
}

/// Applies `work` to every item, and stops at the first error. Results come in no particular order.
pub(crate) fn try_map_on_cores<T: Sync, R: Send, E: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let wanted = (items.len() / ITEMS_PER_THREAD).min(MAX_THREADS);
    if wanted < 2 {
        return items.iter().map(work).collect();
    }
    let threads = wanted.min(core_count());
    let next = AtomicUsize::new(0);
    let drain = || -> Result<Vec<R>, E> {
        std::iter::from_fn(|| items.get(next.fetch_add(1, Ordering::Relaxed)))
            .map(|item| work(item).inspect_err(|_| next.store(items.len(), Ordering::Relaxed)))
            .collect()
    };
    thread::scope(|scope| {
        // If a thread cannot be had, the others do its share.
        let others: Vec<_> =
            (1..threads).filter_map(|_| thread::Builder::new().spawn_scoped(scope, drain).ok()).collect();
        let mut results = drain()?;
        for other in others {
            results.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(results)
    })
}
