//! Keeps the size limit as things are added, across processes.
//!
//! A cache has no index until someone sets a limit. From then on every process notes what it adds.

use std::io::{self, Write};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::delete::Remover;
use super::index::Index;
use super::inventory::Inventory;
use super::policy::{Goal, Heap, Item, Mode, Queue, Verdict};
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

/// What one process remembers between additions.
#[derive(Default)]
pub(in crate::store) struct Bookkeeper {
    books: Mutex<Books>,
    size_warning: FirstTime,
    failure_warning: FirstTime,
    file_system_check: FirstTime,
}

#[derive(Default)]
struct Books {
    index: Option<Index>,
    surveyed: bool,
    /// Whether the last inventory found files that are shared with Bazel.
    shares_files: bool,
    resting_until: Option<Instant>,
}

/// What room is needed for.
#[derive(Clone, Copy)]
enum Addition<'a> {
    /// It is in the cache, and in use.
    Arrived(&'a Item<Name>),
    Expected(u64),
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
        if self.0.limits.max_size.is_none() && !self.0.layout.index_lock().exists() {
            return;
        }
        // The index must not know of a later use than the file does, and files' clocks lag by a tick.
        let used = Stamp(Stamp::now().0 - 1_000_000_000);
        self.with_books(|books| self.account(books, Addition::Arrived(&Item { used, name, size })));
    }

    /// Makes room for `size` bytes, which every process counts as taken while the returned file lives.
    pub(in crate::store) fn reserve(&self, size: u64) -> Option<Temporary> {
        // A size that cannot fit may be a lie, and must not empty the cache.
        self.0.limits.max_size.filter(|limit| (MIN_RESERVATION..=*limit).contains(&size))?;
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
        result.ok()
    }

    fn account(&self, books: &mut Books, addition: Addition) -> io::Result<()> {
        if self.account_in_index(books, addition).is_ok() {
            return Ok(());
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

    fn account_in_index(&self, books: &mut Books, addition: Addition) -> io::Result<()> {
        let path = self.0.layout.index();
        let mut index =
            books.index.take().filter(|index| index.is_at(&path)).map_or_else(|| Index::open(&path), Ok)?;
        let mut ledger = index.begin()?;
        if self.0.limits.max_size.is_some() && !books.surveyed && ledger.summary.surveyed < SMALL_CACHE {
            return Err(io::Error::other("a survey is cheap"));
        }
        if let Addition::Arrived(item) = addition {
            ledger.add(item)?;
        }
        let total = ledger.summary.total;
        if let Some(need) = self.need(books, total, addition) {
            if books.shares_files || self.bazel_caches().any(|cache| cache.is_in_use()) {
                return Err(io::Error::other("only an inventory tells what an entry frees"));
            }
            ledger.summary.total =
                self.make_room(books, &mut ledger, need, Remover::new(self, Mode::Remove))?;
        }
        ledger.commit()?;
        books.index = Some(index);
        Ok(())
    }

    fn account_by_inventory(&self, books: &mut Books, addition: Addition) -> io::Result<()> {
        let started = Instant::now();
        let Inventory { items, usage, litter, hard_links } = self.inventory()?;
        let mut remover = Remover::new(self, Mode::Remove);
        books.shares_files = hard_links.is_some();
        remover.hard_links = hard_links;
        let mut total = usage.total().saturating_sub(remover.clear(&litter));
        let mut heap = Heap::new(items);
        total = Goal::TIDY.pursue(&mut heap, total, &self.0.interrupt, |item| remover.remove(item))?;
        if let Some(need) = self.need(books, total, addition) {
            total = self.make_room(books, &mut heap, Need { started, ..need }, remover)?;
        }
        Index::write(&self.0.layout.index(), heap.into_survivors(), total)
    }

    /// Whether to evict from a cache whose size is `total`.
    fn need(&self, books: &Books, total: u64, addition: Addition) -> Option<Need> {
        let limit = self.0.limits.max_size?;
        self.warn_if_on_network();
        let reservations = self.0.layout.reservations();
        let reserved = files::read_held(&reservations).filter_map(|size| size.parse().ok());
        let (incoming, expected) = match addition {
            Addition::Arrived(item) => (item.size, 0),
            Addition::Expected(size) => (size, size),
        };
        let promised = reserved.fold(expected, u64::saturating_add);
        let (total, started) = (total.saturating_add(promised), Instant::now());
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
        let goal = Goal::TIDY.within(Some(limit), needed, incoming);
        let left = goal.pursue(queue, needed, &self.0.interrupt, |item| match item.name {
            // This process may have just handed it over, which is as good as a lease.
            Name::Bazel(_) if item.used >= Stamp::from(self.0.opened) => Verdict::InUse,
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

    pub(super) fn warn_if_on_network(&self) {
        if self.0.bookkeeper.file_system_check.claim() && files::is_on_network(self.root()) {
            self.0.reporter.warn(format_args!(
                "{} is on a network file system, where eviction may not see what other machines are using",
                self.root().display()
            ));
        }
    }
}
