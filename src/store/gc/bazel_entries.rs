//! The entries of Bazel's repo contents cache, which by default lie among ours.
//!
//! One is a tree `<hash>/<id>` and a record `<id>.recorded_inputs`, whose mtime is its last use. Whoever reads or
//! adds entries holds `gc_lock` shared, and whoever removes one holds it exclusively.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::inventory::{Inventory, room_of, unless_forbidden};
use super::measure::Measured;
use super::policy::{Item, Mode, Verdict};
use crate::digest::Digest;
use crate::record_lock::{Access, RecordLock};
use crate::store::layout::{BazelEntry, Name};
use crate::store::stamp::Stamp;
use crate::store::{Store, files};
use crate::tasks::try_map_on_cores;
use crate::tree;

const RECORD_SUFFIX: &str = ".recorded_inputs";
/// A record has this ending while we make its tree.
const STAGED_SUFFIX: &str = ".new";
const LOCK: &str = "gc_lock";
const TRASH: &str = "_trash";

/// A directory that Bazel uses as its repo contents cache.
pub(in crate::store) struct BazelCache(pub(super) PathBuf);

impl BazelEntry {
    pub(super) fn record(&self) -> PathBuf {
        let mut path = self.0.clone().into_os_string();
        path.push(RECORD_SUFFIX);
        path.into()
    }

    /// The directory of its hash.
    pub(super) fn directory(&self) -> &Path {
        self.0.parent().unwrap_or(&self.0)
    }

    /// Its hash and its id.
    pub(super) fn relative_path(&self) -> String {
        self.0.strip_prefix(self.cache().0).unwrap_or(&self.0).to_string_lossy().into_owned()
    }

    pub(super) fn cache(&self) -> BazelCache {
        BazelCache(self.directory().parent().unwrap_or(&self.0).to_owned())
    }
}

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

impl BazelCache {
    /// Whether a Bazel, or a hand-over to one, has ever used it.
    pub(super) fn is_in_use(&self) -> bool {
        self.0.join(LOCK).exists()
    }

    fn lock(&self) -> io::Result<Option<RecordLock>> {
        RecordLock::try_take(&self.0.join(LOCK), Access::Exclusive)
    }

    /// Moves a tree out of sight at once, since an output base may link to it. Returns what is left to delete.
    fn discard(&self, tree: &Path) -> io::Result<PathBuf> {
        let trash = self.0.join(TRASH).join(format!("{:016x}", files::random()));
        fs_err::create_dir_all(self.0.join(TRASH))?;
        match fs::rename(tree, &trash) {
            Err(error) if files::is_absence(&error) => {}
            // An overlay file system cannot rename a directory that comes from a container's image.
            Err(error) if error.kind() == ErrorKind::CrossesDevices => _ = tree::remove(tree)?,
            moved => moved.map_err(files::at(tree))?,
        }
        // In Bazel 8 the directory stays, for the counter that keeps its ids from coming back.
        let _ = tree.parent().map(fs::remove_dir);
        Ok(trash)
    }

    /// Deletes what killed processes left: the trash, and those of `trees` that still have no record.
    pub(super) fn clear(&self, trees: &[BazelEntry]) -> io::Result<()> {
        let Some(lock) = self.lock()? else { return Ok(()) };
        for entry in trees.iter().filter(|entry| !entry.record().exists()) {
            self.discard(&entry.0)?;
        }
        // Nobody who was making one of these can still be at it.
        let trash = files::names_in(&self.0.join(TRASH))?;
        drop(lock);
        trash.iter().try_for_each(|name| tree::remove(&self.0.join(TRASH).join(name)).map(drop))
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
            // Every Bazel command waits for the lock, so the slow part goes without.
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
        let named = self.0.limits.bazel_contents.as_ref().and_then(|directory| directory.canonicalize().ok());
        let named = named.filter(|named| !usual.canonicalize().is_ok_and(|usual| usual == *named));
        [usual].into_iter().chain(named).map(BazelCache)
    }

    /// Adds Bazel's entries, as yet without their sizes.
    pub(super) fn find_bazel_entries(&self, inventory: &mut Inventory) -> io::Result<()> {
        for cache in self.bazel_caches() {
            let mut hashes = files::names_in(&cache.0).or_else(unless_forbidden)?;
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

/// Each with its last use, or with none if it is a tree that lacks its record.
fn entries_in(directory: &Path) -> io::Result<Vec<(BazelEntry, Option<Stamp>)>> {
    let names = files::names_in(directory).or_else(unless_forbidden)?;
    let entry = |name: &String| match name.strip_suffix(RECORD_SUFFIX) {
        Some(id) => {
            // A record starts with its hash, so an empty file is not one that we know.
            let record = fs::symlink_metadata(directory.join(name)).ok().filter(|record| record.len() > 0)?;
            (!id.is_empty()).then(|| (BazelEntry(directory.join(id)), Some(Stamp::modified(&record))))
        }
        None => {
            let id = name.strip_suffix(STAGED_SUFFIX).unwrap_or(name);
            (is_bazel_id(id) && !names.contains(&format!("{id}{RECORD_SUFFIX}")))
                .then(|| (BazelEntry(directory.join(name)), None))
        }
    };
    Ok(names.iter().filter_map(entry).collect())
}

/// A UUID, or in Bazel 8 a small number.
fn is_bazel_id(name: &str) -> bool {
    let is_uuid = name.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && name.split('-').all(files::is_hex);
    is_uuid || name.len() < 10 && name.bytes().all(|byte| byte.is_ascii_digit())
}
