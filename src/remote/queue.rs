//! Runs uploads in the background, on threads that exist only while there is work.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::interrupt::Interrupt;

/// Each may hold one part of a tree in memory.
const MAX_WORKERS: usize = 8;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Default)]
pub(super) struct Queue(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    workers: usize,
}

impl Queue {
    pub(super) fn push(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state();
        state.jobs.push_back(Box::new(job));
        if state.workers < MAX_WORKERS {
            state.workers += 1;
            drop(state);
            let queue = self.clone();
            if thread::Builder::new().name("upload".into()).spawn(move || queue.work()).is_err() {
                self.work();
            }
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.state().workers == 0
    }

    pub(super) fn wait_until_idle(&self, interrupt: &Interrupt) {
        let (_, worker_left) = &*self.0;
        let mut state = self.state();
        while state.workers > 0 && interrupt.check().is_ok() {
            (state, _) =
                worker_left.wait_timeout(state, Interrupt::POLL).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn work(&self) {
        while let Some(job) = self.next_or_leave() {
            job();
        }
    }

    fn next_or_leave(&self) -> Option<Job> {
        let (_, worker_left) = &*self.0;
        let mut state = self.state();
        let job = state.jobs.pop_front();
        if job.is_none() {
            state.workers -= 1;
            worker_left.notify_all();
        }
        job
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let (state, _) = &*self.0;
        state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
