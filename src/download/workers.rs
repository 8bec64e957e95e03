//! Threads for transfers, which exist only while there is work.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::lock;

/// As many as there may be rules running, so that no rule's one download waits for another's.
const MAX_TRANSFERS: usize = 64;
/// How long cancelled transfers get to remove their files.
const CLEANUP_PATIENCE: Duration = Duration::from_millis(500);

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Workers(Arc<(Mutex<Queue>, Condvar)>);

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Task>,
    threads: usize,
}

impl Workers {
    /// Fails if there is no thread, and none can be started.
    pub(super) fn submit(&self, task: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let mut queue = lock(&self.0.0);
        if queue.threads < MAX_TRANSFERS {
            let shared = Arc::clone(&self.0);
            match std::thread::Builder::new()
                .name("download".to_owned())
                .spawn(move || work(&shared.0, &shared.1))
            {
                Ok(_) => queue.threads += 1,
                Err(error) if queue.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        queue.tasks.push_back(Box::new(task));
        Ok(())
    }
}

fn work(queue: &Mutex<Queue>, ended: &Condvar) {
    loop {
        let mut queue = lock(queue);
        let Some(task) = queue.tasks.pop_front() else {
            queue.threads -= 1;
            return ended.notify_all();
        };
        drop(queue);
        task();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let (queue, ended) = &*self.0;
        drop(ended.wait_timeout_while(lock(queue), CLEANUP_PATIENCE, |queue| queue.threads > 0));
    }
}
