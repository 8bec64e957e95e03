//! Downloads wait here for their host, and hold no thread meanwhile. So a slow host holds up no other.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use super::client::{DOWNLOADS_PER_HOST, Load};
use crate::tasks::{Background, lock};

/// This matches the number of rules that may run, so that no rule's only download waits for another's.
pub(super) const MAX_TRANSFERS: usize = 64;

type Job = Box<dyn FnOnce() + Send>;
/// Each host has one queue for each kind of request, so that its small files do not wait behind its archives.
type LineName = (String, Load);

#[derive(Clone)]
pub(super) struct HostQueue(Arc<Shared>);

struct Shared {
    workers: Background,
    lines: Mutex<HashMap<LineName, Line>>,
    /// `--http_max_parallel_downloads`.
    max_parallel: Option<NonZeroUsize>,
}

#[derive(Default)]
struct Line {
    running: usize,
    waiting: VecDeque<Job>,
}

/// The right to run one job of a queue. When it is dropped, even by a panic, the next job gets it.
struct Turn {
    queue: HostQueue,
    line: LineName,
}

impl HostQueue {
    pub(super) fn new(max_parallel: Option<NonZeroUsize>) -> Self {
        let workers = Background::new("download", MAX_TRANSFERS);
        Self(Arc::new(Shared { workers, lines: Mutex::default(), max_parallel }))
    }

    pub(super) fn submit(&self, host: String, load: Load, job: impl FnOnce() + Send + 'static) {
        let limit = match (self.0.max_parallel, load) {
            (Some(limit), _) => limit.get(),
            (None, Load::Download) => DOWNLOADS_PER_HOST as usize,
            (None, Load::RegistryFile) => MAX_TRANSFERS / 2,
        };
        let name = (host, load);
        let mut lines = lock(&self.0.lines);
        let line = lines.entry(name.clone()).or_default();
        if line.running >= limit {
            line.waiting.push_back(Box::new(job));
            return;
        }
        line.running += 1;
        drop(lines);
        self.start(name, Box::new(job));
    }

    pub(super) fn wait_until_idle(&self, is_patient: impl Fn() -> bool) {
        self.0.workers.wait_until_idle(is_patient);
    }

    fn start(&self, line: LineName, job: Job) {
        let turn = Turn { queue: self.clone(), line };
        self.0.workers.submit(move || {
            let _turn = turn;
            job();
        });
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut lines = lock(&self.queue.0.lines);
        let Some(line) = lines.get_mut(&self.line) else { return };
        let Some(next) = line.waiting.pop_front() else {
            line.running -= 1;
            return;
        };
        drop(lines);
        self.queue.start(self.line.clone(), next);
    }
}
