//! Work that is done once however many threads want it, and work that is done side by side.
//!
//! A thread that wants a result which nobody is making yet makes it itself. So whatever a thread
//! waits for is running, and only a true cycle could block. That is found and made an error.
//!
//! | Threads | For work that |
//! |---|---|
//! | [`parallel_map`] | Runs Starlark, and may wait for anything. A pool of fixed size would stall on it |
//! | [`Helpers`] | Waits only for the disk |
//! | [`Background`] | Goes on after its caller has returned |

mod background;
mod cores;
mod helpers;
mod memo;
mod overflow;
mod pool;
mod program_slots;
mod sync;

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::thread::{self, Scope, ScopedJoinHandle};

pub(crate) use self::background::Background;
pub(crate) use self::cores::{Core, core_count};
pub(crate) use self::helpers::{Helpers, join, try_map_on_cores};
pub(crate) use self::memo::{Memo, Span};
pub(crate) use self::overflow::report_stack_overflows;
pub(crate) use self::pool::{expect_waiting, parallel_map};
pub(crate) use self::program_slots::ProgramSlot;
pub(crate) use self::sync::{FirstTime, lock, wait_a_moment};

/// Starlark's parser and compiler recurse. Only the pages that are touched cost memory.
const STACK_SIZE: usize = 64 << 20;

/// What a thread knows of the work that it is part of. Threads that it starts inherit it.
#[derive(Clone, Default)]
struct Lineage {
    task: Option<Arc<memo::Task>>,
    /// The pool that the thread works for.
    pool: Option<Arc<pool::PoolState>>,
    /// How many more tasks may nest on this thread's stack. None may on a thread that is not ours.
    nesting_left: usize,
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
        overflow::note_stack();
        LINEAGE.set(Lineage { nesting_left: 8, ..lineage });
        work()
    })
}

/// Does `work`, and meanwhile `preparation`, which only saves later work some time and may be left out.
pub(crate) fn while_preparing<T>(preparation: impl FnOnce() + Send, work: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        if core_count() > 1 {
            _ = spawn(scope, LINEAGE.with_borrow(Lineage::clone), preparation);
        }
        work()
    })
}

/// Whether the running task was started by another task, which is waiting for it.
pub(crate) fn is_nested() -> bool {
    LINEAGE.with_borrow(|lineage| lineage.task.as_ref().is_some_and(|task| task.depth > 0))
}
