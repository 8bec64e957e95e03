//! Runs a function over a list on as many threads as the work turns out to need.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use super::{LINEAGE, Lineage, core_count, spawn};

/// If work is expected to wait, then more workers will help once items take longer than this.
const TIMEOUT: Duration = Duration::from_millis(2);

/// Otherwise a stall is likely a `.bzl` file being loaded, or a busy machine. Only a longer one may be a slow disk.
const TIMEOUT_WITH_HITS: Duration = Duration::from_millis(30);

/// After this long without progress, workers that wait for other threads are replaced. Shorter waits,
/// as for a `.bzl` file, would only leave too many at work when they end.
const LONG_STALL: Duration = Duration::from_millis(500);

/// How many such replacements there may be.
const MAX_REPLACEMENTS: usize = 256;

/// What workers tell the pool that they belong to.
#[derive(Default)]
pub(super) struct PoolState {
    /// How many wait for another thread's task.
    idle: AtomicUsize,
    expects_waiting: AtomicBool,
}

/// Counts a worker as idle, until it is dropped.
pub(super) struct Idle<'a>(&'a PoolState);

impl PoolState {
    pub(super) fn idle(&self) -> Idle<'_> {
        self.idle.fetch_add(1, Relaxed);
        Idle(self)
    }

    fn timeout(&self) -> Duration {
        if self.expects_waiting.load(Relaxed) { TIMEOUT } else { TIMEOUT_WITH_HITS }
    }
}

impl Drop for Idle<'_> {
    fn drop(&mut self) {
        self.0.idle.fetch_sub(1, Relaxed);
    }
}

/// Says that the calling thread may wait for the network or a program, so that its pool is quick to add others.
pub(crate) fn expect_waiting() {
    LINEAGE.with_borrow(|lineage| {
        if let Some(pool) = &lineage.pool {
            pool.expects_waiting.store(true, Relaxed);
        }
    });
}

/// Maps `items` in order with up to `jobs` at work at once.
///
/// It starts with a thread for each core, which is best for cache hits, and doubles them whenever
/// progress stalls.
pub(crate) fn parallel_map<T: Sync, R: Send>(
    items: &[T],
    jobs: usize,
    work: impl Fn(&T) -> R + Sync,
) -> Result<Vec<R>> {
    let (next, live, state) = (AtomicUsize::new(0), AtomicUsize::new(0), Arc::<PoolState>::default());
    let lineage = Lineage { pool: Some(Arc::clone(&state)), ..LINEAGE.with_borrow(Lineage::clone) };
    let jobs = jobs.max(1);
    let ceiling = || jobs + state.idle.load(Relaxed).min(MAX_REPLACEMENTS);
    let (drained, drained_signal) = mpsc::channel();
    let worker = || {
        let mut done = Vec::new();
        // One that is too many leaves, and is counted out in the same step.
        while live.fetch_update(Relaxed, Relaxed, |count| (count > ceiling()).then(|| count - 1)).is_err() {
            let index = next.fetch_add(1, Relaxed);
            let Some(item) = items.get(index) else {
                _ = drained.send(());
                break;
            };
            done.push((index, work(item)));
        }
        done
    };
    let mut results = thread::scope(|scope| {
        let mut workers = Vec::new();
        let mut wanted = if items.len() > 1 { core_count() } else { 1 };
        let (mut claimed, mut last_progress) = (0, Instant::now());
        while claimed < items.len() {
            let allowed = if last_progress.elapsed() > LONG_STALL { ceiling() } else { jobs };
            for _ in 0..wanted.min(allowed).saturating_sub(live.load(Relaxed)).min(items.len() - claimed) {
                live.fetch_add(1, Relaxed);
                match spawn(scope, lineage.clone(), worker) {
                    Ok(thread) => workers.push(thread),
                    Err(error) if workers.is_empty() => return Err(error).context("cannot start a thread"),
                    Err(_) => _ = live.fetch_sub(1, Relaxed),
                }
            }
            let pause = if live.load(Relaxed) < allowed { TIMEOUT } else { TIMEOUT * 25 };
            if drained_signal.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                break;
            }
            if std::mem::replace(&mut claimed, next.load(Relaxed)) != claimed {
                last_progress = Instant::now();
            } else if last_progress.elapsed() >= state.timeout() {
                wanted = live.load(Relaxed) * 2;
            }
        }
        let joined: Vec<_> = workers.into_iter().map(|thread| thread.join()).collect();
        let joined: Result<Vec<_>, _> = joined.into_iter().collect();
        let joined = joined.map_err(|_| anyhow!("internal error in a worker; please report it"))?;
        Ok(joined.into_iter().flatten().collect::<Vec<_>>())
    })?;
    results.sort_unstable_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;
    use crate::tasks::Memo;

    #[test]
    fn a_worker_that_waits_for_another_is_replaced() {
        let (memo, meeting) = (Memo::<u8, ()>::default(), Barrier::new(2));
        let meet = || {
            meeting.wait();
            Ok(())
        };
        // Both jobs go to key 0, which ends only once key 1 has begun.
        let results = parallel_map(&[0, 0, 1], 2, |key| memo.get(key, meet).is_ok());
        assert_eq!(results.unwrap(), [true; 3]);
    }
}
