//! Results that are computed once, with cycles between them found.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::hash::Hash;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::{LINEAGE, Lineage, lock, spawn};
use crate::failure::Failure;

/// How long a chain of repositories, extensions and loads that need one another may be.
const MAX_DEPTH: usize = 1000;

/// Makes looking for a cycle and adding an edge one step.
static GRAPH: Mutex<()> = Mutex::new(());

/// A node in the graph of who waits for whom.
pub(super) struct Task {
    pub(super) name: String,
    pub(super) depth: usize,
    waits_for: Mutex<Vec<Arc<Task>>>,
    waits: Mutex<Waits>,
}

/// The waits of a task that have ended.
#[derive(Default)]
struct Waits {
    total: Duration,
    longest: Option<(Duration, Arc<Task>)>,
    /// The task's own start, length and thread, once it has ended.
    run: Option<(Instant, Duration, ThreadId)>,
}

/// When a task ran, and what held it up.
#[derive(Clone)]
pub(crate) struct Span {
    task: Arc<Task>,
    pub(crate) started: Instant,
    pub(crate) elapsed: Duration,
    pub(crate) thread: ThreadId,
}

impl Span {
    fn of(task: &Arc<Task>) -> Option<Self> {
        let (started, elapsed, thread) = lock(&task.waits).run?;
        Some(Self { task: Arc::clone(task), started, elapsed, thread })
    }

    pub(crate) fn name(&self) -> &str {
        &self.task.name
    }

    /// Its time, less its waits for other tasks.
    pub(crate) fn own_time(&self) -> Duration {
        self.elapsed.saturating_sub(lock(&self.task.waits).total)
    }

    /// The task that it waited for longest.
    pub(crate) fn longest_wait(&self) -> Option<Self> {
        let (_, task) = lock(&self.task.waits).longest.clone()?;
        Self::of(&task)
    }
}

impl Task {
    /// The names along a path from this task to `goal`, last first.
    fn path_to(self: &Arc<Self>, goal: &Arc<Self>, seen: &mut HashSet<*const Self>) -> Option<Vec<String>> {
        if Arc::ptr_eq(self, goal) {
            return Some(vec![self.name.clone()]);
        }
        if !seen.insert(Arc::as_ptr(self)) {
            return None;
        }
        let next = lock(&self.waits_for).clone();
        let mut path = next.iter().find_map(|task| task.path_to(goal, seen))?;
        path.push(self.name.clone());
        Some(path)
    }
}

/// An edge of the graph, for as long as it is held.
struct Wait<'a> {
    waiter: &'a Arc<Task>,
    target: &'a Arc<Task>,
    began: Instant,
}

impl<'a> Wait<'a> {
    fn begin(waiter: &'a Arc<Task>, target: &'a Arc<Task>) -> Result<Self> {
        let _graph = lock(&GRAPH);
        if let Some(mut path) = target.path_to(waiter, &mut HashSet::new()) {
            path.reverse();
            bail!(
                "there is a cycle: {} needs {}; break one of these links",
                path.join(" needs "),
                target.name
            );
        }
        lock(&waiter.waits_for).push(Arc::clone(target));
        Ok(Self { waiter, target, began: Instant::now() })
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let mut edges = lock(&self.waiter.waits_for);
        if let Some(index) = edges.iter().position(|task| Arc::ptr_eq(task, self.target)) {
            edges.swap_remove(index);
        }
        let (length, mut waits) = (self.began.elapsed(), lock(&self.waiter.waits));
        waits.total += length;
        if waits.longest.as_ref().is_none_or(|(longest, _)| *longest < length) {
            waits.longest = Some((length, Arc::clone(self.target)));
        }
    }
}

struct Slot<V> {
    task: Arc<Task>,
    result: OnceLock<Result<V, Failure>>,
}

/// A table of results, failures included. The key's text names it in a cycle.
pub(crate) struct Memo<K, V>(Mutex<HashMap<K, Arc<Slot<V>>>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash + Display, V: Clone + Send> Memo<K, V> {
    pub(crate) fn get(&self, key: &K, compute: impl FnOnce() -> Result<V> + Send) -> Result<V> {
        let mut slots = lock(&self.0);
        let known = slots.get(key).cloned();
        if let Some(result) = known.as_ref().and_then(|slot| slot.result.get()) {
            return result.clone().map_err(Into::into);
        }
        let lineage = LINEAGE.with_borrow(Lineage::clone);
        let result = if let Some(slot) = known {
            drop(slots);
            await_result(&slot, &lineage)?
        } else {
            let depth = lineage.task.as_ref().map_or(0, |task| task.depth + 1);
            let task = Arc::new(Task {
                name: key.to_string(),
                depth,
                waits_for: Mutex::default(),
                waits: Mutex::default(),
            });
            let slot = Arc::new(Slot { task, result: OnceLock::new() });
            slots.insert(key.clone(), Arc::clone(&slot));
            drop(slots);
            let result = run(&slot.task, &lineage, compute).map_err(Failure::shared);
            slot.result.get_or_init(|| result).clone()
        };
        result.map_err(Into::into)
    }

    /// A result that is there already.
    pub(crate) fn peek(&self, key: &K) -> Option<V> {
        lock(&self.0).get(key)?.result.get()?.clone().ok()
    }

    /// Each computation that has ended, with its result unless it failed.
    pub(crate) fn spans(&self) -> Vec<(Span, Option<V>)> {
        let ended = |slot: &Arc<Slot<V>>| Some((Span::of(&slot.task)?, slot.result.get()?.clone().ok()));
        lock(&self.0).values().filter_map(ended).collect()
    }

    /// All that has been computed without failure so far, in no particular order.
    pub(crate) fn successes(&self) -> Vec<V> {
        lock(&self.0).values().filter_map(|slot| slot.result.get()?.clone().ok()).collect()
    }
}

fn await_result<V: Clone>(slot: &Slot<V>, lineage: &Lineage) -> Result<Result<V, Failure>> {
    let _wait = lineage.task.as_ref().map(|waiter| Wait::begin(waiter, &slot.task)).transpose()?;
    let _idle = lineage.pool.as_ref().map(|pool| pool.idle());
    Ok(slot.result.wait().clone())
}

fn run<V: Send>(task: &Arc<Task>, outer: &Lineage, compute: impl FnOnce() -> Result<V> + Send) -> Result<V> {
    if task.depth >= MAX_DEPTH {
        bail!("{} ends a chain of over {MAX_DEPTH} loads and repositories; make it shorter", task.name);
    }
    let _wait = outer.task.as_ref().map(|waiter| Wait::begin(waiter, task)).transpose()?;
    let compute = || {
        let started = Instant::now();
        let result = compute();
        lock(&task.waits).run = Some((started, started.elapsed(), thread::current().id()));
        result
    };
    let inner = Lineage { task: Some(Arc::clone(task)), ..outer.clone() };
    // A panic must become a result too, or those who wait for this one would hang.
    let outcome = match outer.nesting_left.checked_sub(1) {
        Some(nesting_left) => {
            LINEAGE.set(Lineage { nesting_left, ..inner });
            let outcome = panic::catch_unwind(AssertUnwindSafe(compute));
            LINEAGE.set(outer.clone());
            outcome
        }
        None => thread::scope(|scope| spawn(scope, inner, compute).map(|thread| thread.join())).context(
            "cannot start a thread; raise the limits on memory and processes, or lower --fetch_jobs",
        )?,
    };
    outcome.unwrap_or_else(|payload| {
        if super::overflow::is_lack_of_memory(&*payload) {
            bail!("{}: its values take too much memory for this process; see `ulimit -v`, or lower --fetch_jobs", task.name);
        }
        Err(anyhow!("internal error in {}; please report it", task.name))
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;
    use crate::tasks::parallel_map;

    #[test]
    fn many_callers_share_one_computation() {
        let (memo, runs) = (Memo::<u8, usize>::default(), AtomicUsize::new(0));
        let results =
            parallel_map(&[0; 100], 8, |key| memo.get(key, || Ok(runs.fetch_add(1, Ordering::Relaxed))).ok());
        assert_eq!(results.unwrap(), [Some(0); 100]);
    }

    #[test]
    fn a_cycle_across_threads_is_an_error() {
        let (memo, both_started) = (Memo::<u8, ()>::default(), Barrier::new(2));
        let results = parallel_map(&[0, 1], 2, |key| {
            memo.get(key, || {
                both_started.wait();
                memo.get(&(1 - key), || Ok(()))
            })
        });
        for result in results.unwrap() {
            assert!(result.unwrap_err().to_string().contains("cycle"));
        }
    }

    #[test]
    fn an_endless_chain_is_an_error() {
        fn descend(memo: &Memo<usize, ()>, key: usize) -> Result<()> {
            memo.get(&key, || descend(memo, key + 1))
        }
        assert!(descend(&Memo::default(), 0).unwrap_err().to_string().contains("chain of over"));
    }
}
