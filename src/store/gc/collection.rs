//! Garbage collection of a whole repository cache, and the removal of chosen entries.

use std::collections::HashSet;
use std::fs;
use std::hash::Hash;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::SystemTime;

use super::bazel_notes::BazelNotes;
use super::delete::Remover;
use super::index::{self, Index};
use super::inventory::{Inventory, Sizes};
use super::listing::{BazelEntryInfo, EntryInfo};
use super::output_bases::Links;
use super::policy::{EvictionTarget, Heap, Item, Mode, Verdict};
use crate::best_effort::best_effort;
use crate::digest::{Checksum, Digest};
use crate::inputs::FileHasher;
use crate::store::layout::{EntryId, Name, PAYLOAD};
use crate::store::stamp::Stamp;
use crate::store::{Store, downloads, files, record};

/// What a collection keeps of one store.
#[derive(Clone, Debug)]
pub(crate) enum Keep<T> {
    Everything,
    /// What the age and the size allow.
    WithinLimits,
    /// These, as far as the age and the size allow.
    Only(HashSet<T>),
    /// The others, as far as the age and the size allow.
    AllBut(HashSet<T>),
}

impl<T: Eq + Hash> Keep<T> {
    fn rejects(&self, name: &T) -> bool {
        match self {
            Self::Everything | Self::WithinLimits => false,
            Self::Only(wanted) => !wanted.contains(name),
            Self::AllBut(unwanted) => unwanted.contains(name),
        }
    }
}

/// What to collect. Whatever is in use stays.
#[derive(Clone, Debug)]
pub(crate) struct Collection {
    pub(crate) unused_since: Option<SystemTime>,
    pub(crate) max_size: Option<u64>,
    pub(crate) entries: Keep<EntryId>,
    /// By their trees, without links.
    pub(crate) bazel_entries: Keep<PathBuf>,
    pub(crate) downloads: Keep<Checksum>,
    pub(crate) mode: Mode,
}

impl Collection {
    fn spares(&self, name: &Name) -> bool {
        match name {
            Name::Entry(..) => matches!(self.entries, Keep::Everything),
            Name::Download(_) => matches!(self.downloads, Keep::Everything),
            Name::Bazel(_) => matches!(self.bazel_entries, Keep::Everything),
        }
    }

    fn rejects(&self, name: &Name) -> bool {
        match name {
            Name::Entry(_, id) => self.entries.rejects(id),
            Name::Download(checksum) => self.downloads.rejects(checksum),
            Name::Bazel(entry) => self.bazel_entries.rejects(&entry.0.canonicalize().unwrap_or_default()),
        }
    }
}

/// Something that went, or would go, and the room that this frees.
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
    /// Why others could not be removed.
    pub(crate) failures: Vec<io::Error>,
}

impl Store {
    /// A collection under the limits that the store was opened with.
    pub(crate) fn collection(&self, mode: Mode) -> Collection {
        Collection {
            unused_since: SystemTime::now().checked_sub(self.0.limits.ttl_or_default()),
            max_size: self.0.limits.max_size,
            entries: Keep::WithinLimits,
            bazel_entries: Keep::WithinLimits,
            downloads: Keep::WithinLimits,
            mode,
        }
    }

    pub(crate) fn collect(&self, collection: &Collection) -> io::Result<Collected> {
        if files::is_on_network(self.root()) {
            self.0.reporter.warn(format_args!(
                "{} is on a network file system, where eviction may not see what other machines are using",
                self.root().display()
            ));
        }
        self.collect_by(Sizes::Measured, collection)
    }

    pub(super) fn collect_by(&self, sizes: Sizes, collection: &Collection) -> io::Result<Collected> {
        if !self.root().try_exists().map_err(files::at(self.root()))?
            && self.0.limits.bazel_contents.is_none()
        {
            return Ok(Collected::default());
        }
        let mut collector = Collector::new(self, collection.mode, sizes);
        if collection.mode == Mode::Remove {
            // Most of the deleting is done here, where it keeps no fetch waiting for the index.
            collector.pass(Sizes::Recorded, &Collection { max_size: None, ..collection.clone() })?;
        }
        collector.finish(sizes, collection)
    }

    /// Removes entries however recently they were used. One that is in use is never hit again, and goes later.
    pub(crate) fn remove(&self, entries: &[EntryInfo], of_bazel: &[BazelEntryInfo]) -> io::Result<Collected> {
        for entry in entries {
            self.0.interrupt.check()?;
            record::drop_entry(&self.0.layout.entry(&entry.key, entry.id))?;
        }
        let unwanted = of_bazel.iter().filter_map(|entry| entry.path.canonicalize().ok()).collect();
        self.collect(&Collection { bazel_entries: Keep::AllBut(unwanted), ..self.tidying() })
    }

    /// Removes what is half made or dropped, and brings the index up to date.
    pub(in crate::store) fn tidy(&self) -> io::Result<Collected> {
        self.collect_by(Sizes::Recorded, &self.tidying())
    }

    fn tidying(&self) -> Collection {
        Collection { unused_since: None, max_size: None, ..self.collection(Mode::Remove) }
    }

    /// Forgets the names of registry files that are no longer cached. That a registry lacks one is kept.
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

struct Collector<'a> {
    store: &'a Store,
    remover: Remover<'a>,
    collected: Collected,
    notes: BazelNotes,
    links: Rc<Links>,
}

impl<'a> Collector<'a> {
    fn new(store: &'a Store, mode: Mode, sizes: Sizes) -> Self {
        Self {
            store,
            remover: Remover::new(store, mode, sizes),
            collected: Collected::default(),
            notes: store.bazel_notes(),
            links: Rc::new(store.0.limits.output_bases.links()),
        }
    }

    /// The last pass. It finds the pooled files that earlier ones set free, and leaves an exact index.
    fn finish(mut self, sizes: Sizes, collection: &Collection) -> io::Result<Collected> {
        let store = self.store;
        let index = store.0.layout.index();
        let removes = collection.mode == Mode::Remove;
        if removes {
            store.forget_dangling_names();
        }
        let keeps_index = removes && (collection.max_size.is_some() || index.exists());
        // On a full disk there may be no room for the lock or the index, and collecting matters more.
        let lock = if keeps_index { best_effort("lock the index", store.lock_index()) } else { None };
        let is_new = !index.exists();
        let survivors = self.pass(sizes, collection)?;
        if removes {
            store.renew_bazel_notes(&survivors);
        }
        let total = self.collected.remaining + if is_new { index::room_for(survivors.len()) } else { 0 };
        if lock.is_some()
            && best_effort("write the index", Index::write(&store.0.layout, survivors, total)).is_none()
        {
            best_effort("remove the outdated index", Index::remove(&index));
        }
        Ok(Collected { failures: self.remover.failures, ..self.collected })
    }

    /// Surveys the cache and evicts. Returns what stays.
    fn pass(&mut self, sizes: Sizes, collection: &Collection) -> io::Result<Vec<Item<Name>>> {
        // What an earlier pass could not remove comes up again.
        (self.collected.in_use, self.collected.held_by_bazel) = (0, 0);
        self.remover.failures.clear();

        let store = self.store;
        let links = Rc::clone(&self.links);
        let interrupt = &store.0.interrupt;
        let Inventory { mut items, usage, litter } = store.inventory(sizes)?;
        items.sort_unstable();
        let cleared = self.remover.clear(&litter);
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
                match self.offer(&Item { used: Stamp::LATEST, ..item.clone() }) {
                    Verdict::Freed(size) => total = total.saturating_sub(size),
                    Verdict::Gone => {}
                    _ => survivors.push(item),
                }
            }
        }

        // Age goes first: if it brings the size under the limit, nothing else need go.
        let mut heap = Heap::new(limited);
        let target = EvictionTarget::by_age(collection.unused_since);
        total = target.evict(&mut heap, total, interrupt, |item| self.offer(item))?;
        let is_linked = |name: &Name| links.name_of(&store.directory_of(name)).is_some();
        let target = EvictionTarget::by_size(collection.max_size, total, 0);
        total = target.evict_sparing(&mut heap, total, interrupt, is_linked, |item| self.offer(item))?;
        self.collected.remaining = total;
        survivors.extend(heap.into_survivors());
        Ok(survivors)
    }

    fn offer(&mut self, item: &Item<Name>) -> Verdict {
        let verdict = self.remover.remove(item);
        match verdict {
            Verdict::Freed(size) => {
                self.collected.freed = self.collected.freed.saturating_add(size);
                self.collected.removed.push(match item.name.clone() {
                    Name::Entry(key, id) => {
                        Removed::Entry { key, id, repository: self.remover.repository.take(), size }
                    }
                    Name::Download(checksum) => Removed::Download { checksum, size },
                    Name::Bazel(entry) => {
                        let name = self.notes.repository(&entry).or_else(|| self.links.name_of(&entry.0));
                        Removed::BazelEntry { repository: name.map(str::to_owned), tree: entry.0, size }
                    }
                });
            }
            Verdict::InUse if matches!(item.name, Name::Bazel(_)) => self.collected.held_by_bazel += 1,
            Verdict::InUse => self.collected.in_use += 1,
            _ => {}
        }
        verdict
    }
}
