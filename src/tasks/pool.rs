//! Runs a function over a list on as many threads as the work turns out to need.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::{LINEAGE, Lineage, spawn};

/// Items that take longer than this probably wait for something, so more workers will help.
const PATIENCE: Duration = Duration::from_millis(2);

/// A bound on the workers that wait for other threads, which do not count as jobs.
const MAX_IDLE_WORKERS: usize = 256;

/// Maps `items` in order with up to `jobs` at work at once.
///
/// It starts with a thread for each core, which is best for cache hits, and doubles them whenever
/// progress stalls.
pub(crate) fn parallel_map<T: Sync, R: Send>(
    items: &[T],
    jobs: usize,
    work: impl Fn(&T) -> R + Sync,
) -> Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let idle = Arc::new(AtomicUsize::new(0));
    let lineage = Lineage { idle_workers: Some(Arc::clone(&idle)), ..LINEAGE.with_borrow(Lineage::clone) };
    let (drained, drained_signal) = mpsc::channel();
    let worker = || {
        let claims = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let done: Vec<_> = claims.map_while(|index| Some((index, work(items.get(index)?)))).collect();
        _ = drained.send(());
        done
    };
    let mut results = thread::scope(|scope| {
        let mut workers = Vec::new();
        let mut wanted =
            if items.len() > 1 { thread::available_parallelism().map_or(1, usize::from) } else { 1 };
        let mut claimed = 0;
        while claimed < items.len() {
            let allowed = jobs.max(1) + idle.load(Relaxed).min(MAX_IDLE_WORKERS);
            for _ in 0..wanted.min(allowed).saturating_sub(workers.len()).min(items.len() - claimed) {
                match spawn(scope, lineage.clone(), worker) {
                    Ok(thread) => workers.push(thread),
                    Err(error) if workers.is_empty() => return Err(error).context("cannot start a thread"),
                    Err(_) => break,
                }
            }
            let pause = if workers.len() < allowed { PATIENCE } else { PATIENCE * 25 };
            if drained_signal.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                break;
            }
            let before = std::mem::replace(&mut claimed, next.load(Relaxed));
            if claimed == before {
                wanted = workers.len() * 2;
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
