//! Garbage collection of a whole repository cache, and the removal of chosen entries.

use std::collections::HashSet;
use std::fs;
use std::hash::Hash;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::SystemTime;

use super::bazel_hints::BazelHints;
use super::delete::Remover;
use super::index::{self, Index};
use super::inventory::{Inventory, Sizes};
use super::listing::{BazelEntryInfo, EntryInfo};
use super::output_bases::Links;
use super::policy::{EvictionTarget, Heap, Item, Mode, Verdict};
use crate::best_effort::best_effort;
use crate::digest::{Checksum, Digest};
use crate::inputs::FileHasher;
use crate::store::layout::{EntryId, ItemName, PAYLOAD};
use crate::store::stamp::Stamp;
use crate::store::{Store, downloads, files, record};

/// Which items of one kind a garbage collection keeps.
#[derive(Clone, Debug)]
pub(crate) enum Keep<T> {
    /// All stay, even beyond the age and size limits.
    Everything,
    /// All stay that the age and size limits allow.
    WithinLimits,
    /// Only these stay, as far as the limits allow.
    Only(HashSet<T>),
    /// These are removed, and the others stay as far as the limits allow.
    AllBut(HashSet<T>),
}

impl<T: Eq + Hash> Keep<T> {
    /// Returns whether `name` is to be removed whatever the limits allow.
    fn rejects(&self, name: &T) -> bool {
        match self {
            Self::Everything | Self::WithinLimits => false,
            Self::Only(wanted) => !wanted.contains(name),
            Self::AllBut(unwanted) => unwanted.contains(name),
        }
    }
}

/// What one garbage collection is to remove. Whatever is in use stays.
#[derive(Clone, Debug)]
pub(crate) struct Collection {
    pub(crate) unused_since: Option<SystemTime>,
    pub(crate) max_size: Option<u64>,
    pub(crate) entries: Keep<EntryId>,
    /// Bazel's entries are named by the canonical paths of their trees.
    pub(crate) bazel_entries: Keep<PathBuf>,
    pub(crate) downloads: Keep<Checksum>,
    pub(crate) mode: Mode,
}

impl Collection {
    /// Returns whether the item is exempt from the age and size limits.
    fn spares(&self, name: &ItemName) -> bool {
        match name {
            ItemName::Entry(..) => matches!(self.entries, Keep::Everything),
            ItemName::Download(_) => matches!(self.downloads, Keep::Everything),
            ItemName::Bazel(_) => matches!(self.bazel_entries, Keep::Everything),
        }
    }

    /// Returns whether the item is to be removed whatever the limits allow.
    fn rejects(&self, name: &ItemName) -> bool {
        match name {
            ItemName::Entry(_, id) => self.entries.rejects(id),
            ItemName::Download(checksum) => self.downloads.rejects(checksum),
            ItemName::Bazel(entry) => self.bazel_entries.rejects(&entry.0.canonicalize().unwrap_or_default()),
        }
    }
}

/// An item that was removed, or would be in a dry run, and the bytes that this frees.
#[derive(Clone, Debug)]
pub(crate) enum Removed {
    /// An entry whose record is damaged names no repository.
    Entry {
        key: Digest,
        id: EntryId,
        repository: Option<String>,
        size: u64,
    },
    Download {
        checksum: Checksum,
        size: u64,
    },
    BazelEntry {
        tree: PathBuf,
        repository: Option<String>,
        size: u64,
    },
}

/// The outcome of a garbage collection.
#[derive(Debug, Default)]
pub(crate) struct Collected {
    pub(crate) removed: Vec<Removed>,
    pub(crate) freed: u64,
    /// The size of the cache afterwards.
    pub(crate) remaining: u64,
    /// How many things should have gone, but are in use.
    pub(crate) in_use: usize,
    /// How many of Bazel's entries should have gone, but a Bazel command is running.
    pub(crate) held_by_bazel: usize,
    /// The errors of the items that could not be removed.
    pub(crate) failures: Vec<io::Error>,
}

impl Store {
    /// Returns the settings for a garbage collection under the store's own age and size limits. It does not run it.
    pub(crate) fn default_collection(&self, mode: Mode) -> Collection {
        Collection {
            unused_since: SystemTime::now().checked_sub(self.0.limits.ttl_or_default()),
            max_size: self.0.limits.max_size,
            entries: Keep::WithinLimits,
            bazel_entries: Keep::WithinLimits,
            downloads: Keep::WithinLimits,
            mode,
        }
    }

    /// Runs a garbage collection, with sizes measured on disk, and returns what it removed. It warns on a network file
    /// system.
    pub(crate) fn collect(&self, collection: &Collection) -> io::Result<Collected> {
        if files::is_on_network(self.root()) {
            self.0.reporter.warn(format_args!(
                "{} is on a network file system, where eviction may not see what other machines are using",
                self.root().display()
            ));
        }
        self.collect_with_sizes(Sizes::Measured, collection)
    }

    /// Runs a garbage collection, and finds the sizes of items in the way that `sizes` says.
    pub(super) fn collect_with_sizes(&self, sizes: Sizes, collection: &Collection) -> io::Result<Collected> {
        if !self.root().try_exists().map_err(files::with_path(self.root()))?
            && self.0.limits.bazel_contents.is_none()
        {
            return Ok(Collected::default());
        }
        let mut collector = Collector::new(self, collection.mode, sizes);
        if collection.mode == Mode::Remove {
            // Most of the deleting is done here, where it keeps no fetch waiting for the index.
            collector.run_pass(Sizes::Recorded, &Collection { max_size: None, ..collection.clone() })?;
        }
        collector.finish(sizes, collection)
    }

    /// Removes the given entries, ours and Bazel's, however recently they were used, and all that is half made or
    /// dropped. One of ours that is in use is never hit again, and is deleted by a later collection. Bazel's stay while
    /// a Bazel command holds their cache.
    pub(crate) fn remove(&self, entries: &[EntryInfo], of_bazel: &[BazelEntryInfo]) -> io::Result<Collected> {
        for entry in entries {
            self.0.interrupt.check()?;
            record::drop_entry(&self.0.layout.entry(&entry.key, entry.id))?;
        }
        let unwanted = of_bazel.iter().filter_map(|entry| entry.path.canonicalize().ok()).collect();
        self.collect(&Collection { bazel_entries: Keep::AllBut(unwanted), ..self.garbage_only_collection() })
    }

    /// Removes only what is half made or dropped, and brings the index up to date.
    pub(in crate::store) fn remove_garbage(&self) -> io::Result<Collected> {
        self.collect_with_sizes(Sizes::Recorded, &self.garbage_only_collection())
    }

    /// Returns the settings for a collection without age or size limits, which removes only what is half made or
    /// dropped.
    fn garbage_only_collection(&self) -> Collection {
        Collection { unused_since: None, max_size: None, ..self.default_collection(Mode::Remove) }
    }

    /// Removes the files in `ctl/names` whose downloads are no longer cached. Those that say that a registry lacks a
    /// file stay.
    fn forget_dangling_names(&self) {
        let directory = self.0.layout.names();
        for path in files::names_in(&directory).unwrap_or_default().iter().map(|name| directory.join(name)) {
            if let Ok(text) = fs::read_to_string(&path)
                && let Some(digest) = downloads::parse_name(&text)
                && digest != FileHasher::absent()
                && !self.0.layout.download(&digest.into()).join(PAYLOAD).exists()
            {
                files::discard(&path);
            }
        }
    }
}

/// One garbage collection in progress.
struct Collector<'a> {
    store: &'a Store,
    remover: Remover<'a>,
    collected: Collected,
    hints: BazelHints,
    links: Rc<Links>,
}

impl<'a> Collector<'a> {
    fn new(store: &'a Store, mode: Mode, sizes: Sizes) -> Self {
        Self {
            store,
            remover: Remover::new(store, mode, sizes),
            collected: Collected::default(),
            hints: store.bazel_hints(),
            links: Rc::new(store.0.limits.output_bases.links()),
        }
    }

    /// Runs the last pass, which also finds the pooled files that an earlier pass set free. Unless this is a dry run,
    /// it then rewrites the hints, and the index if the cache keeps one.
    fn finish(mut self, sizes: Sizes, collection: &Collection) -> io::Result<Collected> {
        let store = self.store;
        let index = store.0.layout.index();
        let removes = collection.mode == Mode::Remove;
        if removes {
            store.forget_dangling_names();
        }
        let keeps_index = removes && (collection.max_size.is_some() || index.exists());
        // On a full disk there may be no space for the lock or the index, and collecting matters more.
        let lock = if keeps_index { best_effort("lock the index", store.lock_index()) } else { None };
        let is_new = !index.exists();
        let survivors = self.run_pass(sizes, collection)?;
        if removes {
            store.rewrite_bazel_hints(&survivors);
        }
        let total =
            self.collected.remaining + if is_new { index::estimated_size(survivors.len()) } else { 0 };
        if lock.is_some()
            && best_effort("write the index", Index::write(&store.0.layout, survivors, total)).is_none()
        {
            best_effort("remove the outdated index", Index::remove(&index));
        }
        Ok(Collected { failures: self.remover.failures, ..self.collected })
    }

    /// Takes an inventory, and removes leftovers, unwanted items, and then what is over the age and size limits.
    /// Returns the items that stay.
    fn run_pass(&mut self, sizes: Sizes, collection: &Collection) -> io::Result<Vec<Item<ItemName>>> {
        // What an earlier pass could not remove comes up again.
        (self.collected.in_use, self.collected.held_by_bazel) = (0, 0);
        self.remover.failures.clear();

        let store = self.store;
        let links = Rc::clone(&self.links);
        let interrupt = &store.0.interrupt;
        let Inventory { mut items, usage, leftovers } = store.inventory(sizes)?;
        items.sort_unstable();
        let cleared = self.remover.remove_leftovers(&leftovers);
        self.collected.freed += cleared;
        let mut total = usage.total().saturating_sub(cleared);
        let mut survivors = Vec::new();
        let mut limited = Vec::new();
        for item in items {
            interrupt.check()?;
            if collection.spares(&item.name) {
                survivors.push(item);
            } else if !collection.rejects(&item.name) {
                limited.push(item);
            } else {
                match self.try_remove(&Item { used: Stamp::LATEST, ..item.clone() }) {
                    Verdict::Freed(size) => total = total.saturating_sub(size),
                    Verdict::Gone => {}
                    _ => survivors.push(item),
                }
            }
        }

        // Age goes first: if it brings the size under the limit, nothing else need go.
        let mut heap = Heap::new(limited);
        let target = EvictionTarget::by_age(collection.unused_since);
        total = target.evict(&mut heap, total, interrupt, |item| self.try_remove(item))?;
        let is_linked = |name: &ItemName| links.name_of(&store.directory_of(name)).is_some();
        let target = EvictionTarget::by_size(collection.max_size, total, 0);
        total = target.evict_sparing(&mut heap, total, interrupt, is_linked, |item| self.try_remove(item))?;
        self.collected.remaining = total;
        survivors.extend(heap.into_survivors());
        Ok(survivors)
    }

    /// Tries to remove one item, and adds the outcome to the report.
    fn try_remove(&mut self, item: &Item<ItemName>) -> Verdict {
        let verdict = self.remover.remove(item);
        match verdict {
            Verdict::Freed(size) => {
                self.collected.freed = self.collected.freed.saturating_add(size);
                self.collected.removed.push(match item.name.clone() {
                    ItemName::Entry(key, id) => {
                        Removed::Entry { key, id, repository: self.remover.repository.take(), size }
                    }
                    ItemName::Download(checksum) => Removed::Download { checksum, size },
                    ItemName::Bazel(entry) => {
                        let name = self.hints.repository(&entry).or_else(|| self.links.name_of(&entry.0));
                        Removed::BazelEntry { repository: name.map(str::to_owned), tree: entry.0, size }
                    }
                });
            }
            Verdict::InUse if matches!(item.name, ItemName::Bazel(_)) => self.collected.held_by_bazel += 1,
            Verdict::InUse => self.collected.in_use += 1,
            _ => {}
        }
        verdict
    }
}
