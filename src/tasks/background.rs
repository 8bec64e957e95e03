//! Runs jobs that nobody waits for at once, on threads that exist only while there is work.
//!
//! Tokio's pool for blocking work panics when the system has no thread to give, and cannot tell when it is idle.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use super::{lock, wait_a_moment};

type Job = Box<dyn FnOnce() + Send>;

/// Jobs start in the order of their submission.
pub(crate) struct Background {
    thread_name: &'static str,
    max_threads: usize,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    worker_left: Condvar,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    workers: usize,
}

impl Background {
    pub(crate) fn new(thread_name: &'static str, max_threads: usize) -> Self {
        Self { thread_name, max_threads, shared: Arc::default() }
    }

    /// If the system has no thread to give, the caller does the work.
    pub(crate) fn submit(&self, job: impl FnOnce() + Send + 'static) {
        let mut queue = lock(&self.shared.queue);
        queue.jobs.push_back(Box::new(job));
        if queue.workers == self.max_threads {
            return;
        }
        queue.workers += 1;
        drop(queue);
        let shared = Arc::clone(&self.shared);
        if thread::Builder::new().name(self.thread_name.into()).spawn(move || shared.work()).is_err() {
            self.shared.work();
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        lock(&self.shared.queue).workers == 0
    }

    /// Waits until every job is done, for as long as `is_patient` holds.
    pub(crate) fn wait_until_idle(&self, is_patient: impl Fn() -> bool) {
        let mut queue = lock(&self.shared.queue);
        while queue.workers > 0 && is_patient() {
            queue = wait_a_moment(&self.shared.worker_left, queue);
        }
    }
}

impl Shared {
    fn work(&self) {
        loop {
            let mut queue = lock(&self.queue);
            let Some(job) = queue.jobs.pop_front() else {
                queue.workers -= 1;
                return self.worker_left.notify_all();
            };
            drop(queue);
            // The panic has been reported. If it ended this worker, the queue would never be idle again.
            _ = panic::catch_unwind(AssertUnwindSafe(job));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_panics_holds_up_no_other() {
        let (background, (sender, receiver)) = (Background::new("test", 1), std::sync::mpsc::channel());
        background.submit(|| panic!("on purpose"));
        background.submit(move || sender.send(()).unwrap());
        background.wait_until_idle(|| true);
        assert_eq!(receiver.try_recv(), Ok(()));
    }
}
