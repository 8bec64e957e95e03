//! Counts and evicts the entries of Bazel's repo contents cache, as is done for ours.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::bazel_cache::{BazelContentsCache, TRASH, entries_in};
use super::inventory::{Inventory, size_at};
use super::measure::Measured;
use super::policy::{Item, Mode, Verdict};
use crate::digest::Digest;
use crate::record_lock::{Access, RecordLock};
use crate::store::layout::{BazelEntry, ItemName};
use crate::store::stamp::Stamp;
use crate::store::{Store, files};
use crate::tasks::try_map_on_cores;
use crate::tree;

/// An exclusive lock on one of Bazel's repo contents caches.
enum Exclusive {
    Taken {
        _lock: RecordLock,
    },
    /// This process held the lock shared, and goes back to that afterwards.
    Raised(Arc<RecordLock>),
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        if let Self::Raised(lock) = self {
            lock.try_change(Access::Shared);
        }
    }
}

impl Store {
    /// Removes one of Bazel's entries, unless a Bazel command holds its cache's lock or used the entry after
    /// `known_use`. `size` is what the verdict reports as freed.
    pub(super) fn remove_bazel_entry(
        &self,
        entry: &BazelEntry,
        known_use: Stamp,
        size: u64,
        mode: Mode,
    ) -> io::Result<Verdict> {
        let cache = entry.cache();
        // A dry run makes no file, and without the file nobody holds the lock.
        let needs_lock = mode == Mode::Remove || cache.has_lock_file();
        let lock = if needs_lock { self.try_lock_bazel_cache(&cache)? } else { None };
        if needs_lock && lock.is_none() {
            return Ok(Verdict::InUse);
        }
        match fs::symlink_metadata(entry.record()).map(|record| Stamp::last_use(&record)) {
            Ok(used) if used > known_use => return Ok(Verdict::Renewed(used)),
            Ok(_) => {}
            Err(error) if files::is_not_found(&error) => return Ok(Verdict::Gone),
            Err(error) => return Err(files::with_path(&entry.record())(error)),
        }
        if mode == Mode::Remove {
            files::remove(&entry.record())?;
            let trash = cache.move_to_trash(&entry.0)?;
            // Every Bazel command waits for the lock, so the slow deletion runs without it.
            drop(lock);
            tree::remove(&trash)?;
        }
        Ok(Verdict::Freed(size))
    }

    /// Locks `cache` exclusively, by upgrading this process's shared lock if it has one. Returns `None` if another
    /// process holds the lock.
    fn try_lock_bazel_cache(&self, cache: &BazelContentsCache) -> io::Result<Option<Exclusive>> {
        let ours = self.0.size_tracker.bazel_lock.get().filter(|(held, _)| held.0 == cache.0);
        Ok(match ours.and_then(|(_, lock)| lock.upgrade()) {
            Some(lock) => lock.try_change(Access::Exclusive).then(|| Exclusive::Raised(lock)),
            None => cache.lock()?.map(|lock| Exclusive::Taken { _lock: lock }),
        })
    }

    /// Returns the repo contents caches of Bazel's that our limits cover: the one among our entries, and any other that
    /// the user named.
    pub(super) fn bazel_caches(&self) -> impl Iterator<Item = BazelContentsCache> {
        let usual = self.0.layout.contents();
        let is_usual = |named: &PathBuf| usual.canonicalize().is_ok_and(|usual| usual == *named);
        let named = self.0.limits.bazel_contents.as_ref().and_then(|directory| directory.canonicalize().ok());
        let named = named.filter(|named| !is_usual(named));
        [usual].into_iter().chain(named).map(BazelContentsCache)
    }

    /// Adds Bazel's entries to the inventory with a size of zero, together with the leftovers in its caches.
    pub(super) fn find_bazel_entries(&self, inventory: &mut Inventory) -> io::Result<()> {
        for cache in self.bazel_caches() {
            let mut hashes = files::readable_names_in(&cache.0)?;
            hashes.retain(|name| name.parse::<Digest>().is_ok());
            let found = try_map_on_cores(&hashes, |hash| {
                self.0.interrupt.check()?;
                entries_in(&cache.0.join(hash))
            })?;
            let mut unrecorded = Vec::new();
            for (entry, used) in found.into_iter().flatten() {
                match used {
                    Some(used) => inventory.items.push(Item { used, name: ItemName::Bazel(entry), size: 0 }),
                    None => unrecorded.push(entry),
                }
            }
            let trash = cache.0.join(TRASH);
            inventory.usage.overhead += size_at(&trash);
            let has_trash = files::names_in(&trash).is_ok_and(|names| !names.is_empty());
            if cache.has_lock_file() && (has_trash || !unrecorded.is_empty()) {
                inventory.leftovers.bazel.push((cache, unrecorded));
            }
        }
        Ok(())
    }

    /// Fills in the sizes of Bazel's entries in the inventory: from the hints where there is one, and else by
    /// measuring.
    pub(super) fn size_bazel_entries(&self, inventory: &mut Inventory) -> io::Result<()> {
        let Inventory { items, usage, .. } = inventory;
        let hints = self.bazel_hints();
        let entries = items.iter().enumerate().filter_map(|(number, item)| match &item.name {
            ItemName::Bazel(entry) => Some((number, hints.size(entry))),
            _ => None,
        });
        let sizes = try_map_on_cores(&Vec::from_iter(entries), |&(number, hinted)| {
            let measure = || self.measure(&items[number].name, &HashSet::new()).map(Measured::total);
            hinted.map_or_else(measure, Ok).map(|size| (number, size))
        })?;
        for (number, size) in sizes {
            items[number].size = size;
            usage.bazel_entries.add(size);
        }
        Ok(())
    }
}
