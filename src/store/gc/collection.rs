//! Garbage collection of a whole repository cache, and the removal of chosen entries.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::hash::Hash;
use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use super::delete::Remover;
use super::hard_links::HardLinks;
use super::index::Index;
use super::inventory::{EntryInfo, Inventory};
use super::policy::{Goal, Heap, Item, Mode, Verdict};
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
}

impl<T: Eq + Hash> Keep<T> {
    fn rejects(&self, name: &T) -> bool {
        matches!(self, Self::Only(wanted) if !wanted.contains(name))
    }
}

/// What to collect. Whatever is in use stays.
#[derive(Clone, Debug)]
pub(crate) struct Collection {
    pub(crate) unused_since: Option<SystemTime>,
    pub(crate) max_size: Option<u64>,
    pub(crate) entries: Keep<EntryId>,
    /// By their trees, without links. Those that were made from the `entries` that stay need not be named.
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

    /// What goes however recently it was used. An entry that we gave to Bazel shares the fate of its source, if
    /// that was chosen to stay or was dropped: a file that is damaged in one is damaged in both.
    fn rejected(&self, items: &[Item<Name>], hard_links: Option<&HardLinks>) -> BTreeSet<Name> {
        let names = items.iter().map(|item| &item.name);
        let mut rejected: BTreeSet<_> = names.filter(|name| self.rejects(name)).cloned().collect();
        let Some(hard_links) = hard_links else { return rejected };
        if matches!(self.bazel_entries, Keep::Only(_)) {
            hard_links
                .made_from(|source| !self.rejects(source))
                .iter()
                .for_each(|kept| _ = rejected.remove(kept));
        }
        let dropped = items.iter().filter(|item| item.used == Stamp::NEVER);
        let dropped: BTreeSet<_> = dropped.map(|item| &item.name).collect();
        rejected.extend(hard_links.made_from(|source| dropped.contains(source)));
        rejected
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
        if !self.root().try_exists().map_err(files::at(self.root()))?
            && self.0.limits.bazel_contents.is_none()
        {
            return Ok(Collected::default());
        }
        self.warn_if_on_network();
        let mut collector = Collector::new(self, collection.mode);
        if collection.mode == Mode::Remove {
            // Most of the deleting is done here, where it keeps no fetch waiting for the index.
            collector.pass(&Collection { max_size: None, ..collection.clone() })?;
        }
        collector.finish(collection)
    }

    /// Removes entries however recently they were used. One that is in use is never hit again, and goes later.
    pub(crate) fn remove(&self, entries: &[EntryInfo]) -> io::Result<Collected> {
        for entry in entries {
            self.0.interrupt.check()?;
            record::drop_entry(&self.0.layout.entry(&entry.key, entry.id))?;
        }
        self.tidy()
    }

    /// Removes what is half made or dropped, and brings the index up to date.
    pub(in crate::store) fn tidy(&self) -> io::Result<Collected> {
        self.collect(&Collection { unused_since: None, max_size: None, ..self.collection(Mode::Remove) })
    }

    /// Forgets the names of registry files that are no longer cached. That a registry lacks one is kept.
    fn forget_dangling_names(&self) {
        let folder = self.0.layout.names();
        for path in files::names_in(&folder).unwrap_or_default().iter().map(|name| folder.join(name)) {
            let digest = fs::read_to_string(&path).ok().and_then(|text| downloads::parse_name(&text));
            let digest = digest.filter(|digest| *digest != FileHasher::absent());
            if digest.is_some_and(|digest| !self.0.layout.download(&digest.into()).join(PAYLOAD).exists()) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

struct Collector<'a> {
    store: &'a Store,
    remover: Remover<'a>,
    collected: Collected,
}

impl<'a> Collector<'a> {
    fn new(store: &'a Store, mode: Mode) -> Self {
        Self { store, remover: Remover::new(store, mode), collected: Collected::default() }
    }

    /// The last pass. It finds the pooled files that earlier ones set free, and leaves an exact index.
    fn finish(mut self, collection: &Collection) -> io::Result<Collected> {
        let (store, index) = (self.store, self.store.0.layout.index());
        let removes = collection.mode == Mode::Remove;
        if removes {
            store.forget_dangling_names();
        }
        let keeps_index = removes && (collection.max_size.is_some() || index.exists());
        // On a full disk there may be no room for the lock or the index, and collecting matters more.
        let lock = keeps_index.then(|| store.lock_index().ok()).flatten();
        let survivors = self.pass(collection)?;
        if lock.is_some() && Index::write(&index, survivors, self.collected.remaining).is_err() {
            let _ = Index::remove(&index);
        }
        Ok(Collected { failures: self.remover.failures, ..self.collected })
    }

    /// Surveys the cache and evicts. Returns what stays.
    fn pass(&mut self, collection: &Collection) -> io::Result<Vec<Item<Name>>> {
        // What an earlier pass could not remove comes up again.
        (self.collected.in_use, self.collected.held_by_bazel) = (0, 0);
        self.remover.failures.clear();

        let interrupt = &self.store.0.interrupt;
        let Inventory { items, usage, litter, hard_links } = self.store.inventory()?;
        let rejected = collection.rejected(&items, hard_links.as_ref());
        self.remover.hard_links = hard_links;
        let cleared = self.remover.clear(&litter);
        self.collected.freed += cleared;
        let mut total = usage.total().saturating_sub(cleared);
        let (mut survivors, mut limited) = (Vec::new(), Vec::new());
        for item in items {
            interrupt.check()?;
            if collection.spares(&item.name) {
                survivors.push(item);
            } else if !rejected.contains(&item.name) {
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
        total =
            Goal::TIDY
                .unused_since(collection.unused_since)
                .pursue(&mut heap, total, interrupt, |item| self.offer(item))?;
        total =
            Goal::TIDY
                .within(collection.max_size, total, 0)
                .pursue(&mut heap, total, interrupt, |item| self.offer(item))?;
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
                    Name::Bazel(entry) => Removed::BazelEntry { tree: entry.0, size },
                });
            }
            Verdict::InUse if matches!(item.name, Name::Bazel(_)) => self.collected.held_by_bazel += 1,
            Verdict::InUse => self.collected.in_use += 1,
            _ => {}
        }
        verdict
    }
}
