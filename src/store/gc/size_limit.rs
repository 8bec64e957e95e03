//! Keeps the size limit as things are added, across processes.
//!
//! A cache has no index until someone sets a limit. From then on every process notes what it adds.

use std::cell::LazyCell;
use std::io::{self, Write};
use std::sync::{Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use super::bazel_cache::BazelCache;
use super::delete::Remover;
use super::index::Index;
use super::inventory::{Inventory, Sizes};
use super::policy::{EvictionTarget, Heap, Item, Mode, Queue, Verdict};
use crate::best_effort::best_effort;
use crate::record_lock::RecordLock;
use crate::store::Store;
use crate::store::files::{self, Temporary};
use crate::store::layout::Name;
use crate::store::stamp::Stamp;
use crate::tasks::{FirstTime, lock};

/// Anything smaller is counted when it has arrived.
const MIN_RESERVATION: u64 = 256 * 1024;

/// A cache of fewer items takes milliseconds to survey, so each process starts from the files.
const SMALL_CACHE: u64 = 2000;

/// When all is in use, looking through it after each addition would take quadratic time. So a search that
/// took longer than this in vain is followed by a rest of [`REST_FACTOR`] times its length.
const SLOW_SEARCH: Duration = Duration::from_millis(20);
const REST_FACTOR: u32 = 10;

/// A file's time may be behind the clock by a tick, which is less than this many nanoseconds.
const CLOCK_LAG: i64 = 1_000_000_000;

/// What one process remembers between additions.
#[derive(Default)]
pub(in crate::store) struct Bookkeeper {
    books: Mutex<Books>,
    size_warning: FirstTime,
    failure_warning: FirstTime,
    /// A contents cache of Bazel's, and the shared lock that this process holds on it.
    pub(super) bazel_lock: OnceLock<(BazelCache, Weak<RecordLock>)>,
    is_on_local_disk: OnceLock<bool>,
}

#[derive(Default)]
struct Books {
    index: Option<Index>,
    surveyed: bool,
    resting_until: Option<Instant>,
}

/// What room is needed for.
#[derive(Clone, Copy)]
enum Addition<'a> {
    /// It is in the cache, and in use.
    Arrived(&'a Item<Name>),
    Expected(u64),
}

enum Accounted {
    Yes,
    /// The cache is small, and this process has not looked at its files yet.
    SurveyIsCheap,
}

/// The cache is over its limit.
struct Need {
    limit: u64,
    /// The size of the cache, with what is `promised`.
    total: u64,
    promised: u64,
    incoming: u64,
    /// When the search for room began.
    started: Instant,
}

impl Store {
    /// Counts something that was just put in the cache and is still held, and evicts to make up for it.
    pub(in crate::store) fn admit(&self, name: Name, size: u64) {
        // The lock, unlike the index, is also there while the index is being written.
        let has_index = || self.0.layout.index_lock().exists();
        let is_counted = self.0.limits.max_size.is_some() || has_index();
        if !is_counted || !self.may_evict_unasked() {
            return;
        }
        // The index must not know of a later use than the file does.
        let used = Stamp(Stamp::now().0 - CLOCK_LAG);
        self.with_books(|books| self.account(books, Addition::Arrived(&Item { used, name, size })));
    }

    /// Makes room for `size` bytes, which every process counts as taken while the returned file lives.
    pub(in crate::store) fn reserve(&self, size: u64) -> Option<Temporary> {
        let limit = self.0.limits.max_size?;
        // A size that cannot fit may be a lie, and must not empty the cache.
        if size < MIN_RESERVATION || size > limit || !self.may_evict_unasked() {
            return None;
        }
        self.with_books(|books| {
            self.account(books, Addition::Expected(size))?;
            let reservation = Temporary::new_in(&self.0.layout.reservations())?;
            reservation.file().write_all(size.to_string().as_bytes())?;
            Ok(reservation)
        })
    }

    /// Runs `work` under the index lock. A fetch does not fail because of the books.
    fn with_books<T>(&self, work: impl FnOnce(&mut Books) -> io::Result<T>) -> Option<T> {
        let mut books = lock(&self.0.bookkeeper.books);
        let result = self.lock_index().and_then(|_lock| work(&mut books));
        if let Err(error) = &result
            && self.0.limits.max_size.is_some()
            && self.0.interrupt.check().is_ok()
            && self.0.bookkeeper.failure_warning.claim()
        {
            self.0
                .reporter
                .warn(format_args!("cannot keep the repository cache within its size limit: {error}"));
        }
        best_effort("update the index of the cache", result)
    }

    fn account(&self, books: &mut Books, addition: Addition) -> io::Result<()> {
        match self.account_in_index(books, addition) {
            Ok(Accounted::Yes) => return Ok(()),
            Ok(Accounted::SurveyIsCheap) => {}
            Err(error) => tracing::debug!(%error, "the cache's index is of no use"),
        }
        books.index = None;
        self.0.interrupt.check()?;
        Index::remove(&self.0.layout.index())?;
        if self.0.limits.max_size.is_none() {
            // Whoever has a limit writes a new one.
            return Ok(());
        }
        books.surveyed = true;
        self.account_by_inventory(books, addition)
    }

    fn account_in_index(&self, books: &mut Books, addition: Addition) -> io::Result<Accounted> {
        let path = self.0.layout.index();
        let mut index = match books.index.take() {
            Some(index) if index.is_at(&path) => index,
            _ => Index::open(&path)?,
        };
        let mut ledger = index.begin(&self.0.layout)?;
        if self.0.limits.max_size.is_some() && !books.surveyed && ledger.summary.surveyed < SMALL_CACHE {
            return Ok(Accounted::SurveyIsCheap);
        }
        if let Addition::Arrived(item) = addition {
            ledger.add(item)?;
        }
        let total = ledger.summary.total;
        if let Some(need) = self.need(books, total, addition) {
            let remover = Remover::new(self, Mode::Remove, Sizes::Recorded);
            ledger.summary.total = self.make_room(books, &mut ledger, need, remover)?;
        }
        ledger.commit()?;
        books.index = Some(index);
        Ok(Accounted::Yes)
    }

    fn account_by_inventory(&self, books: &mut Books, addition: Addition) -> io::Result<()> {
        let started = Instant::now();
        let Inventory { items, usage, litter } = self.inventory(Sizes::Recorded)?;
        let mut remover = Remover::new(self, Mode::Remove, Sizes::Recorded);
        let mut total = usage.total().saturating_sub(remover.clear(&litter));
        let mut heap = Heap::new(items);
        total = EvictionTarget::GARBAGE_ONLY
            .evict(&mut heap, total, &self.0.interrupt, |item| remover.remove(item))?;
        if let Some(need) = self.need(books, total, addition) {
            total = self.make_room(books, &mut heap, Need { started, ..need }, remover)?;
        }
        let survivors = heap.into_survivors();
        self.renew_bazel_notes(&survivors);
        Index::write(&self.0.layout, survivors, total)
    }

    /// Whether to evict from a cache whose size is `total`.
    fn need(&self, books: &Books, total: u64, addition: Addition) -> Option<Need> {
        let limit = self.0.limits.max_size?;
        let reservations = self.0.layout.reservations();
        let reserved = files::read_held(&reservations).filter_map(|size| size.parse().ok());
        let (incoming, expected) = match addition {
            Addition::Arrived(item) => (item.size, 0),
            Addition::Expected(size) => (size, size),
        };
        let promised = reserved.fold(expected, u64::saturating_add);
        let total = total.saturating_add(promised);
        let started = Instant::now();
        let is_resting = books.resting_until.is_some_and(|end| started < end);
        (total > limit && !is_resting).then_some(Need { limit, total, promised, incoming, started })
    }

    /// Evicts from `queue`, and returns the new size of the cache.
    fn make_room(
        &self,
        books: &mut Books,
        queue: &mut impl Queue<Name>,
        Need { limit, total: needed, promised, incoming, started }: Need,
        mut remover: Remover,
    ) -> io::Result<u64> {
        let target = EvictionTarget::by_size(Some(limit), needed, incoming);
        let links = LazyCell::new(|| self.0.limits.output_bases.links());
        let caches = Vec::from_iter(self.bazel_caches());
        let is_linked = |name: &Name| links.name_of(&self.directory_of(name)).is_some();
        let left =
            target.evict_sparing(queue, needed, &self.0.interrupt, is_linked, |item| match &item.name {
                // This process may have just handed it over, which is as good as a lease.
                Name::Bazel(_) if item.used >= Stamp(Stamp::from(self.0.opened).0 - CLOCK_LAG) => {
                    Verdict::InUse
                }
                // The index was written under other flags, so a survey has to replace it.
                Name::Bazel(entry) if caches.iter().all(|cache| cache.0 != entry.cache().0) => Verdict::Gone,
                _ => remover.remove(item),
            })?;
        let searched = started.elapsed();
        books.resting_until =
            (left == needed && searched > SLOW_SEARCH).then(|| Instant::now() + searched * REST_FACTOR);
        let total = left.saturating_sub(promised);
        if total > limit && self.0.bookkeeper.size_warning.claim() {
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

    /// On a network file system, eviction may not see what other machines are using. So only `cache gc` evicts there.
    pub(super) fn may_evict_unasked(&self) -> bool {
        *self.0.bookkeeper.is_on_local_disk.get_or_init(|| {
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
