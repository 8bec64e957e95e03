//! Counts and evicts the entries of Bazel's repo contents cache, as is done for ours.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::bazel_cache::{BazelCache, TRASH, entries_in};
use super::inventory::{Inventory, room_of};
use super::measure::Measured;
use super::policy::{Item, Mode, Verdict};
use crate::digest::Digest;
use crate::record_lock::{Access, RecordLock};
use crate::store::layout::{BazelEntry, Name};
use crate::store::stamp::Stamp;
use crate::store::{Store, files};
use crate::tasks::try_map_on_cores;
use crate::tree;

/// The exclusive hold on one of Bazel's caches.
enum Exclusive {
    Taken {
        _lock: RecordLock,
    },
    /// This process had the lock shared, and gets it back so.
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
    /// Removes an entry, unless Bazel is at work or used it after `known_use`. That frees `size`.
    pub(super) fn remove_bazel_entry(
        &self,
        entry: &BazelEntry,
        known_use: Stamp,
        size: u64,
        mode: Mode,
    ) -> io::Result<Verdict> {
        let cache = entry.cache();
        // A dry run makes no file, and without the file nobody holds the lock.
        let needs_lock = mode == Mode::Remove || cache.is_in_use();
        let lock = if needs_lock { self.lock_exclusively(&cache)? } else { None };
        if needs_lock && lock.is_none() {
            return Ok(Verdict::InUse);
        }
        match fs::symlink_metadata(entry.record()).map(|record| Stamp::modified(&record)) {
            Ok(used) if used > known_use => return Ok(Verdict::Renewed(used)),
            Ok(_) => {}
            Err(error) if files::is_absence(&error) => return Ok(Verdict::Gone),
            Err(error) => return Err(files::at(&entry.record())(error)),
        }
        if mode == Mode::Remove {
            files::remove(&entry.record())?;
            let trash = cache.discard(&entry.0)?;
            // Every Bazel command waits for the lock, so the slow deletion runs without it.
            drop(lock);
            tree::remove(&trash)?;
        }
        Ok(Verdict::Freed(size))
    }

    fn lock_exclusively(&self, cache: &BazelCache) -> io::Result<Option<Exclusive>> {
        let ours = self.0.bookkeeper.bazel_lock.get().filter(|(held, _)| held.0 == cache.0);
        Ok(match ours.and_then(|(_, lock)| lock.upgrade()) {
            Some(lock) => lock.try_change(Access::Exclusive).then(|| Exclusive::Raised(lock)),
            None => cache.lock()?.map(|lock| Exclusive::Taken { _lock: lock }),
        })
    }

    pub(super) fn bazel_caches(&self) -> impl Iterator<Item = BazelCache> {
        let usual = self.0.layout.contents();
        let is_usual = |named: &PathBuf| usual.canonicalize().is_ok_and(|usual| usual == *named);
        let named = self.0.limits.bazel_contents.as_ref().and_then(|directory| directory.canonicalize().ok());
        let named = named.filter(|named| !is_usual(named));
        [usual].into_iter().chain(named).map(BazelCache)
    }

    /// Adds Bazel's entries, as yet without their sizes.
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
                    Some(used) => inventory.items.push(Item { used, name: Name::Bazel(entry), size: 0 }),
                    None => unrecorded.push(entry),
                }
            }
            let trash = cache.0.join(TRASH);
            inventory.usage.overhead += room_of(&trash);
            let has_trash = files::names_in(&trash).is_ok_and(|names| !names.is_empty());
            if cache.is_in_use() && (has_trash || !unrecorded.is_empty()) {
                inventory.litter.bazel.push((cache, unrecorded));
            }
        }
        Ok(())
    }

    /// Gives Bazel's entries the sizes that were noted, and measures the others.
    pub(super) fn size_bazel_entries(&self, inventory: &mut Inventory) -> io::Result<()> {
        let Inventory { items, usage, .. } = inventory;
        let notes = self.bazel_notes();
        let entries = items.iter().enumerate().filter_map(|(number, item)| match &item.name {
            Name::Bazel(entry) => Some((number, notes.size(entry))),
            _ => None,
        });
        let sizes = try_map_on_cores(&Vec::from_iter(entries), |&(number, noted)| {
            let measure = || self.measure(&items[number].name, &HashSet::new()).map(Measured::total);
            noted.map_or_else(measure, Ok).map(|size| (number, size))
        })?;
        for (number, size) in sizes {
            items[number].size = size;
            usage.bazel_entries.add(size);
        }
        Ok(())
    }
}
