//! Shares work on files with as many threads as there are idle cores.
//!
//! A pool that all callers share, such as rayon's, would not do: the end of a scope waits for its jobs
//! to get a thread, so a hit would wait behind another repository's archive. Here a caller that
//! finds no idle core works on alone.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, Scope, ScopedJoinHandle};

use crossbeam_channel::{Receiver, Sender};

use super::cores::{Core, core_count};
use super::sync::lock;

/// Past this many, threads only wait for the file system's locks.
const MAX_HELPERS: usize = 11;
/// Fewer items than this are not worth a thread.
const ITEMS_PER_THREAD: usize = 16;
/// Helpers take the oldest job and the owner the newest. A queue this long keeps them in different
/// directories, which matters because the kernel creates one file at a time in a directory.
const QUEUE_LENGTH: usize = 24;

type Job<'a, E> = Box<dyn FnOnce() -> Result<(), E> + Send + 'a>;
type Queue<'a, E> = (Sender<Job<'a, E>>, Receiver<Job<'a, E>>);

/// Runs jobs in any order. Its owner never waits for room in the queue: it does the job itself.
pub(crate) struct Helpers<'scope, 'env, E> {
    scope: &'scope Scope<'scope, 'env>,
    queue: Option<Queue<'env, E>>,
    threads: Vec<ScopedJoinHandle<'scope, Result<(), E>>>,
}

impl<'scope, 'env, E: Send + 'env> Helpers<'scope, 'env, E> {
    pub(crate) fn new(scope: &'scope Scope<'scope, 'env>) -> Self {
        Self { scope, queue: None, threads: Vec::new() }
    }

    pub(crate) fn has_any(&self) -> bool {
        !self.threads.is_empty()
    }

    /// Takes on one more helper, if a core is idle and the helpers so far have their hands full.
    pub(crate) fn recruit(&mut self) {
        let keeping_up = self.has_any() && self.queue.as_ref().is_some_and(|(queue, _)| queue.is_empty());
        if !keeping_up {
            self.add();
        }
    }

    /// Takes on one more helper if a core is idle, and says whether it did.
    fn add(&mut self) -> bool {
        let is_allowed = self.threads.len() < MAX_HELPERS.min(core_count() - 1);
        let Some(core) = is_allowed.then(Core::occupy_if_idle).flatten() else { return false };
        let jobs = self.queue.get_or_insert_with(|| crossbeam_channel::bounded(QUEUE_LENGTH)).1.clone();
        let work = move || {
            let _core = core;
            while let Ok(job) = Core::idle(|| jobs.recv()) {
                job()?;
            }
            Ok(())
        };
        // If the system has no thread to give, the work goes on without it.
        let thread = thread::Builder::new().name("helper".into()).spawn_scoped(self.scope, work);
        thread.map(|thread| self.threads.push(thread)).is_ok()
    }

    pub(crate) fn run(&mut self, job: impl FnOnce() -> Result<(), E> + Send + 'env) -> Result<(), E> {
        // Only a failure ends a helper early.
        if self.threads.iter().any(ScopedJoinHandle::is_finished) {
            self.finish()?;
        }
        match &self.queue {
            Some((queue, _)) => queue.try_send(Box::new(job)).or_else(|full| full.into_inner()()),
            None => job(),
        }
    }

    /// Returns once every job is done. More may follow.
    pub(crate) fn finish(&mut self) -> Result<(), E> {
        while let Some(job) = self.take_job() {
            job()?;
        }
        self.queue = None;
        self.threads.drain(..).try_for_each(|helper| Core::idle(|| join(helper)))
    }
}

impl<'env, E> Helpers<'_, 'env, E> {
    fn take_job(&self) -> Option<Job<'env, E>> {
        self.queue.as_ref()?.1.try_recv().ok()
    }
}

impl<E> Drop for Helpers<'_, '_, E> {
    /// After a failure, nobody needs the jobs that still wait.
    fn drop(&mut self) {
        while self.take_job().is_some() {}
    }
}

/// Applies `work` to every item, and stops at the first error. The results are in the order of the items.
pub(crate) fn try_map_on_cores<T: Sync, R: Send, E: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    if items.len() < 2 * ITEMS_PER_THREAD {
        return items.iter().map(work).collect();
    }
    let (_core, next, shares) = (Core::occupy(), AtomicUsize::new(0), Mutex::new(Vec::new()));
    let step = || {
        let index = next.fetch_add(1, Ordering::Relaxed);
        let result = work(items.get(index)?).inspect_err(|_| next.store(items.len(), Ordering::Relaxed));
        Some(result.map(|result| (index, result)))
    };
    let share =
        || std::iter::from_fn(step).collect::<Result<Vec<_>, _>>().map(|done| lock(&shares).push(done));
    let mut results = Vec::new();
    thread::scope(|scope| {
        let mut helpers = Helpers::new(scope);
        loop {
            // Cores that come free on the way are taken too.
            let left = items.len().saturating_sub(next.load(Ordering::Relaxed));
            while helpers.threads.len() + 1 < left / ITEMS_PER_THREAD && helpers.add() {
                helpers.run(share)?;
            }
            match step() {
                Some(result) => results.push(result?),
                None => return helpers.finish(),
            }
        }
    })?;
    results.extend(lock(&shares).drain(..).flatten());
    // Each thread's results are in order already, which this sort makes use of.
    results.sort_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// A panic goes on in the calling thread.
pub(crate) fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn maps_every_item_once_or_fails() {
        let items = Vec::from_iter(0..5000);
        let results = try_map_on_cores(&items, |item| Ok::<_, ()>(*item)).unwrap();
        assert_eq!(results, items);
        for bad in [0, 2500, 4999] {
            assert_eq!(
                try_map_on_cores(&items, |item| if *item == bad { Err(bad) } else { Ok(()) }),
                Err(bad)
            );
        }
    }
}
