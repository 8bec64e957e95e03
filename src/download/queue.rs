//! Downloads wait here for their host, and hold no thread meanwhile. So a slow host holds up no other.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use super::client::{DOWNLOADS_PER_HOST, RequestKind};
use crate::tasks::{Background, lock};

/// This matches the number of rules that may run, so that no rule's only download waits for another's.
pub(super) const MAX_TRANSFERS: usize = 64;

type Job = Box<dyn FnOnce() + Send>;
/// Each host has one queue for each kind of request, so that its small files do not wait behind its archives.
type QueueKey = (String, RequestKind);

#[derive(Clone)]
pub(super) struct HostQueue(Arc<Shared>);

struct Shared {
    workers: Background,
    queues: Mutex<HashMap<QueueKey, Queue>>,
    /// `--http_max_parallel_downloads`.
    max_parallel: Option<NonZeroUsize>,
}

#[derive(Default)]
struct Queue {
    running: usize,
    waiting: VecDeque<Job>,
}

/// A permit to run one job of a queue. When it is dropped, even by a panic, the next job gets it.
struct Permit {
    owner: HostQueue,
    key: QueueKey,
}

impl HostQueue {
    pub(super) fn new(max_parallel: Option<NonZeroUsize>) -> Self {
        let workers = Background::new("download", MAX_TRANSFERS);
        Self(Arc::new(Shared { workers, queues: Mutex::default(), max_parallel }))
    }

    pub(super) fn submit(&self, host: String, kind: RequestKind, job: impl FnOnce() + Send + 'static) {
        let limit = match (self.0.max_parallel, kind) {
            (Some(limit), _) => limit.get(),
            (None, RequestKind::Download) => DOWNLOADS_PER_HOST as usize,
            (None, RequestKind::RegistryFile) => MAX_TRANSFERS / 2,
        };
        let key = (host, kind);
        let mut queues = lock(&self.0.queues);
        let queue = queues.entry(key.clone()).or_default();
        if queue.running >= limit {
            queue.waiting.push_back(Box::new(job));
            return;
        }
        queue.running += 1;
        drop(queues);
        self.start(key, Box::new(job));
    }

    pub(super) fn wait_until_idle(&self, keep_waiting: impl Fn() -> bool) {
        self.0.workers.wait_until_idle(keep_waiting);
    }

    fn start(&self, key: QueueKey, job: Job) {
        let permit = Permit { owner: self.clone(), key };
        self.0.workers.submit(move || {
            let _permit = permit;
            job();
        });
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut queues = lock(&self.owner.0.queues);
        let Some(queue) = queues.get_mut(&self.key) else { return };
        let Some(next) = queue.waiting.pop_front() else {
            queue.running -= 1;
            return;
        };
        drop(queues);
        self.owner.start(self.key.clone(), next);
    }
}
