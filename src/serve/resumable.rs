//! ByteStream writes that have begun. Each outlives its connection for a while, so that it can resume.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::MutexGuard;

use crate::store::blobs::Writer;
use crate::tasks::lock;

const KEEP_FOR: Duration = Duration::from_secs(600);
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// A write without a client holds a file open. Beyond this many, the one that has been idle longest is dropped.
const MAX_PARKED: usize = 256;

/// One write. A stream that resumes it may overlap with the one that broke, so they share it.
#[derive(Clone)]
pub(super) struct Slot(Arc<State>);

struct State {
    /// This is `None` once the write has been committed, or has failed to be.
    writer: tokio::sync::Mutex<Option<Writer>>,
    last_use: Mutex<Instant>,
}

/// The writes in progress, by resource name.
#[derive(Clone, Default)]
pub(super) struct Resumable(Arc<Mutex<HashMap<String, Slot>>>);

impl Slot {
    pub(super) async fn writer(&self) -> MutexGuard<'_, Option<Writer>> {
        *lock(&self.0.last_use) = Instant::now();
        self.0.writer.lock().await
    }

    /// Returns the time of the last use, if no stream holds this write now.
    fn parked_since(&self) -> Option<Instant> {
        (Arc::strong_count(&self.0) == 1).then(|| *lock(&self.0.last_use))
    }
}

impl Resumable {
    /// Starts the task that drops abandoned writes. This must be called within a runtime.
    pub(super) fn start() -> Self {
        let writes = Self::default();
        let swept = writes.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                swept.drop_parked(KEEP_FOR);
            }
        });
        writes
    }

    pub(super) fn get(&self, name: &str) -> Option<Slot> {
        lock(&self.0).get(name).cloned()
    }

    pub(super) fn insert(&self, name: &str, writer: Writer) -> Slot {
        let slot = Slot(Arc::new(State { writer: Some(writer).into(), last_use: Instant::now().into() }));
        let mut slots = lock(&self.0);
        let parked = || slots.iter().filter_map(|(name, slot)| Some((slot.parked_since()?, name)));
        if parked().count() >= MAX_PARKED
            && let Some(oldest) = parked().min().map(|(_, name)| name.clone())
        {
            slots.remove(&oldest);
        }
        slots.insert(name.to_owned(), slot.clone());
        slot
    }

    pub(super) fn remove(&self, name: &str) {
        lock(&self.0).remove(name);
    }

    /// Gives up the writes that have had no client for `age`, and their room.
    pub(super) fn drop_parked(&self, age: Duration) {
        lock(&self.0).retain(|_, slot| slot.parked_since().is_none_or(|since| since.elapsed() < age));
    }
}
