//! Keeps the size limit as things are added, across processes.
//!
//! A cache has no index until someone sets a limit. From then on every process records what it adds.

use std::cell::LazyCell;
use std::io::{self, Write};
use std::sync::{Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::bazel_cache::BazelContentsCache;
use super::delete::Remover;
use super::index::Index;
use super::inventory::{Inventory, Sizes};
use super::policy::{EvictionTarget, Heap, Item, Mode, Queue, Verdict};
use crate::best_effort::best_effort;
use crate::record_lock::RecordLock;
use crate::store::Store;
use crate::store::files::{self, Temporary};
use crate::store::layout::ItemName;
use crate::store::stamp::Stamp;
use crate::tasks::{FirstTime, lock};

/// No space is reserved for anything smaller. It is counted once it has arrived.
const MIN_RESERVATION: u64 = 256 * 1024;

/// A cache of fewer items takes milliseconds to scan, so each process starts from the files instead of the index.
const SMALL_CACHE: u64 = 2000;

/// When everything is in use, searching after each addition would take quadratic time. So a search that took longer
/// than this and freed nothing is followed by a pause of [`PAUSE_FACTOR`] times its length.
const SLOW_SEARCH: Duration = Duration::from_millis(20);
const PAUSE_FACTOR: u32 = 10;

/// A file's time may be behind the clock by a tick, which is less than this many nanoseconds.
const CLOCK_LAG: i64 = 1_000_000_000;

/// What one process remembers between additions, to keep the size limit.
#[derive(Default)]
pub(in crate::store) struct SizeTracker {
    accounts: Mutex<Accounts>,
    size_warning: FirstTime,
    failure_warning: FirstTime,
    /// A contents cache of Bazel's, and the shared lock that this process holds on it.
    pub(super) bazel_lock: OnceLock<(BazelContentsCache, Weak<RecordLock>)>,
    is_on_local_disk: OnceLock<bool>,
}

#[derive(Default)]
struct Accounts {
    index: Option<Index>,
    /// Whether this process has scanned the cache's files.
    scanned: bool,
    /// Nothing is evicted before this time; see [`SLOW_SEARCH`].
    paused_until: Option<Instant>,
}

/// What is being added to the cache.
#[derive(Clone, Copy)]
enum Addition<'a> {
    /// This item is in the cache already, and in use.
    Arrived(&'a Item<ItemName>),
    /// This many bytes are about to be written.
    Expected(u64),
}

enum Accounted {
    Yes,
    /// The cache is small, and this process has not looked at its files yet.
    ScanIsCheap,
}

/// By how much the cache is over its limit.
struct Excess {
    limit: u64,
    /// The size of the cache, with what is `promised`.
    total: u64,
    /// The bytes that are reserved for writes under way.
    promised: u64,
    incoming: u64,
    /// When the search for space began.
    started: Instant,
}

impl Store {
    /// Counts an item that was just put in the cache against the size limit, and evicts others if the limit is
    /// exceeded. It waits for the index lock, and does nothing on a network file system or if no limit was ever set.
    /// The caller must still hold the item's lease.
    pub(in crate::store) fn admit(&self, name: ItemName, size: u64) {
        // The lock, unlike the index, is also there while the index is being written.
        let has_index = || self.0.layout.index_lock().exists();
        let is_counted = self.0.limits.max_size.is_some() || has_index();
        if !is_counted || !self.may_evict_automatically() {
            return;
        }
        // The index must not know of a later use than the file does.
        let used = Stamp(Stamp::now().0 - CLOCK_LAG);
        self.with_index_lock(|accounts| {
            self.account(accounts, Addition::Arrived(&Item { used, name, size }))
        });
    }

    /// Waits for the index lock, reserves `size` bytes under the size limit, and evicts if need be. Every process
    /// counts them as taken while the returned file lives. Returns `None` if nothing was reserved, as without a limit,
    /// or for a size that is small or could never fit.
    pub(in crate::store) fn reserve(&self, size: u64) -> Option<Temporary> {
        let limit = self.0.limits.max_size?;
        // A size that cannot fit may be a lie, and must not empty the cache.
        if size < MIN_RESERVATION || size > limit || !self.may_evict_automatically() {
            return None;
        }
        self.with_index_lock(|accounts| {
            self.account(accounts, Addition::Expected(size))?;
            let reservation = Temporary::new_in(&self.0.layout.reservations())?;
            reservation.file().write_all(size.to_string().as_bytes())?;
            Ok(reservation)
        })
    }

    /// Runs `work` under the index lock. A failure must not fail a fetch, so it gives `None` and at most one warning.
    fn with_index_lock<T>(&self, work: impl FnOnce(&mut Accounts) -> io::Result<T>) -> Option<T> {
        let mut accounts = lock(&self.0.size_tracker.accounts);
        let result = self.lock_index().and_then(|_lock| work(&mut accounts));
        if let Err(error) = &result
            && self.0.limits.max_size.is_some()
            && self.0.interrupt.check().is_ok()
            && self.0.size_tracker.failure_warning.claim()
        {
            self.0
                .reporter
                .warn(format_args!("cannot keep the repository cache within its size limit: {error}"));
        }
        best_effort("update the index of the cache", result)
    }

    /// Counts an addition, and evicts if the cache is then over its limit. It uses the index if it can. Otherwise it
    /// deletes the index and, if there is a limit, scans the files and writes a new one.
    fn account(&self, accounts: &mut Accounts, addition: Addition) -> io::Result<()> {
        match self.account_in_index(accounts, addition) {
            Ok(Accounted::Yes) => return Ok(()),
            Ok(Accounted::ScanIsCheap) => {}
            Err(error) => tracing::debug!(%error, "the cache's index is of no use"),
        }
        accounts.index = None;
        self.0.interrupt.check()?;
        Index::remove(&self.0.layout.index())?;
        if self.0.limits.max_size.is_none() {
            // Whoever has a limit writes a new one.
            return Ok(());
        }
        accounts.scanned = true;
        self.account_by_inventory(accounts, addition)
    }

    /// Counts an addition and evicts by the index alone. Fails if the index cannot be trusted, and does nothing if a
    /// scan would be cheap.
    fn account_in_index(&self, accounts: &mut Accounts, addition: Addition) -> io::Result<Accounted> {
        let path = self.0.layout.index();
        let mut index = match accounts.index.take() {
            Some(index) if index.is_at(&path) => index,
            _ => Index::open(&path)?,
        };
        let mut transaction = index.begin(&self.0.layout)?;
        if self.0.limits.max_size.is_some() && !accounts.scanned && transaction.summary.scanned < SMALL_CACHE
        {
            return Ok(Accounted::ScanIsCheap);
        }
        if let Addition::Arrived(item) = addition {
            transaction.add(item)?;
        }
        let total = transaction.summary.total;
        if let Some(excess) = self.excess(accounts, total, addition) {
            let remover = Remover::new(self, Mode::Remove, Sizes::Recorded);
            transaction.summary.total = self.make_room(accounts, &mut transaction, excess, remover)?;
        }
        transaction.commit()?;
        accounts.index = Some(index);
        Ok(Accounted::Yes)
    }

    /// Scans the cache, removes garbage, evicts what is over the limit with the addition, and writes a new index.
    fn account_by_inventory(&self, accounts: &mut Accounts, addition: Addition) -> io::Result<()> {
        let started = Instant::now();
        let Inventory { items, usage, leftovers } = self.inventory(Sizes::Recorded)?;
        let mut remover = Remover::new(self, Mode::Remove, Sizes::Recorded);
        let mut total = usage.total().saturating_sub(remover.remove_leftovers(&leftovers));
        let mut heap = Heap::new(items);
        total = EvictionTarget::GARBAGE_ONLY
            .evict(&mut heap, total, &self.0.interrupt, |item| remover.remove(item))?;
        if let Some(excess) = self.excess(accounts, total, addition) {
            total = self.make_room(accounts, &mut heap, Excess { started, ..excess }, remover)?;
        }
        let survivors = heap.into_survivors();
        self.rewrite_bazel_hints(&survivors);
        Index::write(&self.0.layout, survivors, total)
    }

    /// Adds all reservations to `total`, the size of the cache, and describes the excess if that is over the limit.
    /// Returns `None` if it is not, or while eviction is paused.
    fn excess(&self, accounts: &Accounts, total: u64, addition: Addition) -> Option<Excess> {
        let limit = self.0.limits.max_size?;
        let reservations = self.0.layout.reservations();
        let reserved = files::read_live_files(&reservations).filter_map(|size| size.parse().ok());
        let (incoming, expected) = match addition {
            Addition::Arrived(item) => (item.size, 0),
            Addition::Expected(size) => (size, size),
        };
        let promised = reserved.fold(expected, u64::saturating_add);
        let total = total.saturating_add(promised);
        let started = Instant::now();
        let is_paused = accounts.paused_until.is_some_and(|end| started < end);
        (total > limit && !is_paused).then_some(Excess { limit, total, promised, incoming, started })
    }

    /// Evicts from `queue` to remove an excess, and returns the new size of the cache. It warns once if the limit
    /// cannot be kept. After a slow search that freed nothing, it pauses eviction for a while.
    fn make_room(
        &self,
        accounts: &mut Accounts,
        queue: &mut impl Queue<ItemName>,
        Excess { limit, total: needed, promised, incoming, started }: Excess,
        mut remover: Remover,
    ) -> io::Result<u64> {
        let target = EvictionTarget::by_size(Some(limit), needed, incoming);
        let links = LazyCell::new(|| self.0.limits.output_bases.links());
        let caches = Vec::from_iter(self.bazel_caches());
        let is_linked = |name: &ItemName| links.name_of(&self.directory_of(name)).is_some();
        let left =
            target.evict_sparing(queue, needed, &self.0.interrupt, is_linked, |item| match &item.name {
                // This process may have just handed it over, which is as good as a lease.
                ItemName::Bazel(_) if item.used >= Stamp(Stamp::from(self.0.opened).0 - CLOCK_LAG) => {
                    Verdict::InUse
                }
                // The index was written under other flags, so a scan has to replace it.
                ItemName::Bazel(entry) if caches.iter().all(|cache| cache.0 != entry.cache().0) => {
                    Verdict::Gone
                }
                _ => remover.remove(item),
            })?;
        let searched = started.elapsed();
        accounts.paused_until =
            (left == needed && searched > SLOW_SEARCH).then(|| Instant::now() + searched * PAUSE_FACTOR);
        let total = left.saturating_sub(promised);
        if total > limit && self.0.size_tracker.size_warning.claim() {
            let reason = match remover.failures.first() {
                Some(failure) => format!("not everything can be removed ({failure})"),
                None => "what is in use is leased, and stays".into(),
            };
            self.0.reporter.warn(format_args!(
                "the repository cache exceeds its size limit: {reason}; consider a larger --repository_cache_max_size"
            ));
        }
        Ok(total)
    }

    /// Returns whether a fetch may evict, which it may not on a network file system: there it might not see what other
    /// machines are using. In that case it warns once if there is a size limit.
    pub(super) fn may_evict_automatically(&self) -> bool {
        *self.0.size_tracker.is_on_local_disk.get_or_init(|| {
            let is_local =
                !self.root().ancestors().find(|above| above.exists()).is_some_and(files::is_on_network);
            if !is_local && self.0.limits.max_size.is_some() {
                self.0.reporter.warn(format_args!(
                    "{} is on a network file system, so its size limit is not kept as things are added; \
                     run `repofetch cache gc` when no other machine is using it",
                    self.root().display()
                ));
            }
            is_local
        })
    }
}
