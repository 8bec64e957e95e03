//! Work that is done once however many threads want it, and work that is done side by side.
//!
//! A thread that wants a result which nobody is making yet makes it itself. So whatever a thread
//! waits for is running, and only a true cycle could block. That is found and made an error.

mod memo;
mod pool;

use std::cell::RefCell;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Scope, ScopedJoinHandle};

pub(crate) use memo::Memo;
pub(crate) use pool::parallel_map;

/// Starlark's parser and compiler recurse. Only the pages that are touched cost memory.
const STACK_SIZE: usize = 64 << 20;

/// What a thread knows of the work that it is part of. Threads that it starts inherit it.
#[derive(Clone, Default)]
struct Lineage {
    task: Option<Arc<memo::Task>>,
    /// Counts the workers of the enclosing pool that wait for another thread's task.
    idle_workers: Option<Arc<AtomicUsize>>,
    /// How many more tasks may nest on this thread's stack. None may on a thread that is not ours.
    stack_room: usize,
}

thread_local! {
    static LINEAGE: RefCell<Lineage> = RefCell::default();
}

fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    lineage: Lineage,
    work: impl FnOnce() -> T + Send + 'scope,
) -> io::Result<ScopedJoinHandle<'scope, T>> {
    thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, move || {
        LINEAGE.set(Lineage { stack_room: 8, ..lineage });
        work()
    })
}

/// Whether the running task was started by another task, which is waiting for it.
pub(crate) fn is_nested() -> bool {
    LINEAGE.with_borrow(|lineage| lineage.task.as_ref().is_some_and(|task| task.depth > 0))
}

/// Locks a mutex whose data stays sound even if a holder panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
