//! Shares the work on one archive with as many threads as there are idle cores.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, Scope, ScopedJoinHandle};

use crossbeam_channel::{Receiver, Sender};

use super::error::Problem;
use crate::tasks::core_count;

/// Past this many, threads only wait for the file system's locks.
const MAX_HELPERS: usize = 11;
/// Helpers take the oldest job and the owner the newest. A queue this long keeps them in different
/// folders, which matters because the kernel creates one file at a time in a folder.
const QUEUE_LENGTH: usize = 24;

type Job<'a> = Box<dyn FnOnce() -> Result<(), Problem> + Send + 'a>;

/// Cores belong to the process, so this counts over all archives.
static BUSY_CORES: AtomicUsize = AtomicUsize::new(0);

/// Counts a thread as unpacking, until it is dropped.
pub(super) struct Core(());

impl Core {
    pub(super) fn occupy() -> Self {
        BUSY_CORES.fetch_add(1, Ordering::Relaxed);
        Self(())
    }

    fn occupy_if_idle() -> Option<Self> {
        let one_more = |busy| (busy < core_count()).then_some(busy + 1);
        BUSY_CORES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok().map(|_| Self(()))
    }

    /// Gives up the calling thread's core for the length of a wait.
    pub(super) fn idle<T>(wait: impl FnOnce() -> T) -> T {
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

/// Runs jobs in any order. Its owner never waits for room in the queue: it does the job itself.
pub(super) struct Crew<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    queue: Option<(Sender<Job<'env>>, Receiver<Job<'env>>)>,
    helpers: Vec<ScopedJoinHandle<'scope, Result<(), Problem>>>,
}

impl<'scope, 'env> Crew<'scope, 'env> {
    pub(super) fn new(scope: &'scope Scope<'scope, 'env>) -> Self {
        Self { scope, queue: None, helpers: Vec::new() }
    }

    pub(super) fn has_helpers(&self) -> bool {
        !self.helpers.is_empty()
    }

    /// Takes on one more helper, if a core is idle and the helpers so far have their hands full.
    pub(super) fn recruit(&mut self) {
        let keeping_up = self.has_helpers() && self.queue.as_ref().is_some_and(|(queue, _)| queue.is_empty());
        if keeping_up || self.helpers.len() >= MAX_HELPERS.min(core_count() - 1) {
            return;
        }
        let Some(core) = Core::occupy_if_idle() else { return };
        let jobs = self.queue.get_or_insert_with(|| crossbeam_channel::bounded(QUEUE_LENGTH)).1.clone();
        let work = move || {
            let _core = core;
            while let Ok(job) = Core::idle(|| jobs.recv()) {
                job()?;
            }
            Ok(())
        };
        // If the system has no thread to give, the work goes on without it.
        self.helpers.extend(thread::Builder::new().name("unpack".into()).spawn_scoped(self.scope, work));
    }

    pub(super) fn run(
        &mut self,
        job: impl FnOnce() -> Result<(), Problem> + Send + 'env,
    ) -> Result<(), Problem> {
        // Only a failure ends a helper early.
        if self.helpers.iter().any(ScopedJoinHandle::is_finished) {
            self.finish()?;
        }
        match &self.queue {
            Some((queue, _)) => queue.try_send(Box::new(job)).or_else(|full| full.into_inner()()),
            None => job(),
        }
    }

    /// Returns once every job is done. The crew can be used again.
    pub(super) fn finish(&mut self) -> Result<(), Problem> {
        while let Some(job) = self.take_job() {
            job()?;
        }
        self.queue = None;
        self.helpers.drain(..).try_for_each(|helper| Core::idle(|| join(helper)))
    }

    fn take_job(&self) -> Option<Job<'env>> {
        self.queue.as_ref()?.1.try_recv().ok()
    }
}

impl Drop for Crew<'_, '_> {
    /// After a failure, nobody needs the jobs that still wait.
    fn drop(&mut self) {
        while self.take_job().is_some() {}
    }
}

pub(super) fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
