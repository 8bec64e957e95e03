//! Finds out what a repository cache holds by scanning its files, without the index.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use super::bazel_cache::BazelContentsCache;
use super::policy::Item;
use crate::digest::{Algorithm, Checksum, Digest};
use crate::store::files::{self, BLOCK, Temporary, download_size};
use crate::store::layout::{BazelEntry, EntryId, ItemName, PAYLOAD};
use crate::store::record::{Found, OpenRecord};
use crate::store::stamp::Stamp;
use crate::store::{Store, pool};
use crate::tasks::try_map_on_cores;
use crate::tree::Inode;

/// Bazel takes no lock on what it is writing, so only age shows that something half made was given up.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

/// A number of items, and the bytes that they take on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Tally {
    pub(crate) count: usize,
    pub(crate) size: u64,
}

impl Tally {
    /// Counts one more item of `size` bytes.
    pub(crate) fn add(&mut self, size: u64) {
        self.count += 1;
        self.size = self.size.saturating_add(size);
    }
}

/// The bytes that a cache takes on disk. The parts add up to the total, which is what the size limit bounds.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Usage {
    pub(crate) downloads: Tally,
    /// Pooled files are not counted here, but in `pool`.
    pub(crate) entries: Tally,
    pub(crate) bazel_entries: Tally,
    pub(crate) pool: Tally,
    /// The bytes of directories and bookkeeping files.
    pub(crate) overhead: u64,
    /// How much more the entries would take without the pool.
    pub(crate) saved_by_pooling: u64,
}

impl Usage {
    /// Returns the size of the whole cache.
    pub(crate) fn total(&self) -> u64 {
        [self.downloads.size, self.entries.size, self.bazel_entries.size, self.pool.size]
            .into_iter()
            .fold(self.overhead, u64::saturating_add)
    }

    /// Returns the tally that counts items of the same kind as `name`.
    pub(super) fn tally_of(&mut self, name: &ItemName) -> &mut Tally {
        match name {
            ItemName::Entry(..) => &mut self.entries,
            ItemName::Download(_) => &mut self.downloads,
            ItemName::Bazel(_) => &mut self.bazel_entries,
        }
    }
}

/// How sizes are found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sizes {
    /// Sizes are taken from the records, which costs a few system calls for each entry.
    Recorded,
    /// Every file is looked at.
    Measured,
}

/// All that a scan of the cache found.
#[derive(Default)]
pub(super) struct Inventory {
    pub(super) items: Vec<Item<ItemName>>,
    pub(super) usage: Usage,
    pub(super) leftovers: Leftovers,
}

/// What killed processes may have left.
#[derive(Default)]
pub(super) struct Leftovers {
    /// Temporary files and locks. Those that are held are in use.
    pub(super) files: Vec<PathBuf>,
    pub(super) empty_directories: Vec<PathBuf>,
    /// Pooled files that no tree links to, with their sizes.
    pub(super) pooled: Vec<(PathBuf, u64)>,
    /// Bazel's caches that hold trash, or these trees without a record.
    pub(super) bazel: Vec<(BazelContentsCache, Vec<BazelEntry>)>,
}

impl Store {
    /// Measures how much disk space each part of the cache takes. It looks at every file.
    pub(crate) fn usage(&self) -> io::Result<Usage> {
        Ok(self.inventory(Sizes::Measured)?.usage)
    }

    /// Scans the cache, and returns every evictable item, the space that is used, and the leftovers. Nothing is
    /// changed.
    pub(super) fn inventory(&self, sizes: Sizes) -> io::Result<Inventory> {
        let mut inventory = Inventory::default();
        let poolable = self.count_entries(&mut inventory)?;
        let (linked, pool) = self.count_pool(&mut inventory)?;
        self.find_bazel_entries(&mut inventory)?;
        self.count_downloads(&mut inventory)?;
        self.count_bookkeeping(&mut inventory)?;
        if sizes == Sizes::Measured {
            self.measure_all(&mut inventory, &pool)?;
        } else {
            self.size_bazel_entries(&mut inventory)?;
            // Large files that the pool's link counts do not account for are copies of their own.
            let entries = &mut inventory.usage.entries;
            entries.size = entries.size.saturating_add(poolable.saturating_sub(linked));
        }
        Ok(inventory)
    }

    /// Calls `visit` for every entry of ours, in any state and from several threads, and collects what it returns.
    pub(in crate::store) fn map_entries<T: Send>(
        &self,
        visit: impl Fn(Digest, EntryId, Found) -> Option<T> + Sync,
    ) -> io::Result<Vec<T>> {
        self.scan_entries(&mut Leftovers::default(), visit)
    }

    /// Works like [`Self::map_entries`], and adds the key locks and abandoned directories that it sees to `leftovers`.
    fn scan_entries<T: Send>(
        &self,
        leftovers: &mut Leftovers,
        visit: impl Fn(Digest, EntryId, Found) -> Option<T> + Sync,
    ) -> io::Result<Vec<T>> {
        let layout = &self.0.layout;
        let mut keys = Vec::<Digest>::new();
        for name in files::names_in(&layout.contents())? {
            match name.strip_suffix(".lock") {
                Some(key) => leftovers.files.extend(key.parse().map(|key| layout.key_lock(&key))),
                None => keys.extend(name.parse::<Digest>()),
            }
        }
        let visited = try_map_on_cores(&keys, |key| -> io::Result<_> {
            self.0.interrupt.check()?;
            let directory = layout.key(key);
            let names = files::readable_names_in(&directory)?;
            let mut ids: Vec<_> = names.iter().filter_map(|name| Some(EntryId::split(name)?.0)).collect();
            ids.sort_unstable();
            ids.dedup();
            let results =
                ids.into_iter().filter_map(|id| visit(*key, id, Found::look_up(&layout.entry(key, id))));
            let is_litter = names.is_empty() && is_abandoned(&directory);
            Ok((Vec::from_iter(results), is_litter.then_some(directory)))
        })?;
        let (results, empty): (Vec<_>, Vec<_>) = visited.into_iter().unzip();
        leftovers.empty_directories.extend(empty.into_iter().flatten());
        Ok(results.into_iter().flatten().collect())
    }

    /// Adds our entries to the inventory, without their poolable files. Returns the size of those files, counted once
    /// for each tree that has them.
    fn count_entries(&self, inventory: &mut Inventory) -> io::Result<u64> {
        let entries = self.scan_entries(&mut inventory.leftovers, |key, id, found| {
            let (used, header) = match &found {
                Found::Ours(open @ OpenRecord { record, .. }) => {
                    (open.last_use(), record.as_ref().map(|r| r.header))
                }
                Found::NoRecord => (Stamp::NEVER, None),
                Found::Foreign => return None,
            };
            let (size, poolable) = header.map_or((0, 0), |header| (header.own_size(), header.poolable));
            Some((Item { used, name: ItemName::Entry(key, id), size }, poolable))
        })?;
        let mut all_poolable = 0_u64;
        for (item, poolable) in entries {
            inventory.usage.entries.add(item.size);
            inventory.items.push(item);
            all_poolable = all_poolable.saturating_add(poolable);
        }
        Ok(all_poolable)
    }

    /// Adds the pool's size and its unused files to the inventory. Returns the size of the pooled files, counted once
    /// for each tree that links to them, and their inodes.
    fn count_pool(&self, inventory: &mut Inventory) -> io::Result<(u64, HashSet<Inode>)> {
        struct PooledFile {
            path: PathBuf,
            inode: Inode,
            allocated: u64,
            length: u64,
            trees: u64,
        }
        let pool = self.0.layout.pool();
        let shards = try_map_on_cores(&files::names_in(&pool)?, |shard| -> io::Result<_> {
            self.0.interrupt.check()?;
            let directory = pool.join(shard);
            let mut pooled = Vec::new();
            let names = files::readable_names_in(&directory)?;
            for path in names.iter().filter(|name| pool::is_file_name(name)).map(|name| directory.join(name))
            {
                let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
                pooled.push(PooledFile {
                    path,
                    inode: Inode::of(&metadata),
                    allocated: files::size_on_disk(&metadata),
                    length: metadata.len(),
                    trees: metadata.nlink().saturating_sub(1),
                });
            }
            Ok((size_at(&directory), pooled))
        })?;
        let mut linked = 0;
        let mut all = HashSet::new();
        for (directory_size, pooled) in shards {
            inventory.usage.overhead += directory_size;
            for file in pooled {
                inventory.usage.pool.add(file.allocated);
                inventory.usage.saved_by_pooling += file.allocated * file.trees.saturating_sub(1);
                linked += files::round_up_to_blocks(file.length) * file.trees;
                if file.trees == 0 {
                    inventory.leftovers.pooled.push((file.path, file.allocated));
                }
                all.insert(file.inode);
            }
        }
        Ok((linked, all))
    }

    /// Adds the downloads to the inventory. An abandoned directory that lacks its file is listed as never used.
    pub(super) fn count_downloads(&self, inventory: &mut Inventory) -> io::Result<()> {
        for algorithm in Algorithm::ALL {
            let directory = self.0.layout.downloads_of(algorithm);
            let items = try_map_on_cores(&files::names_in(&directory)?, |name| -> io::Result<_> {
                self.0.interrupt.check()?;
                let Ok(checksum) = Checksum::from_hex(algorithm, name) else { return Ok(None) };
                let (used, size) = match fs::metadata(directory.join(format!("{name}/{PAYLOAD}"))) {
                    Ok(payload) => (Stamp::last_use(&payload), download_size(&payload)),
                    Err(error) if files::is_not_found(&error) && is_abandoned(&directory.join(name)) => {
                        (Stamp::NEVER, BLOCK)
                    }
                    Err(_) => return Ok(None),
                };
                Ok(Some(Item { used, name: ItemName::Download(checksum), size }))
            })?;
            inventory.usage.overhead += size_at(&directory);
            for item in items.into_iter().flatten() {
                inventory.usage.downloads.add(item.size);
                inventory.items.push(item);
            }
        }
        Ok(())
    }

    /// Adds an estimate for the directories, the index and other small files to the inventory's overhead, and lists
    /// temporary files as leftovers.
    fn count_bookkeeping(&self, inventory: &mut Inventory) -> io::Result<()> {
        let layout = &self.0.layout;
        for directory in
            [layout.downloads(), layout.names(), layout.leases(), layout.reservations(), layout.control()]
        {
            for name in files::readable_names_in(&directory)? {
                if Temporary::is_name(&name) {
                    inventory.leftovers.files.push(directory.join(name));
                } else if name.parse::<Digest>().is_ok() {
                    inventory.usage.overhead += BLOCK;
                }
            }
            inventory.usage.overhead += size_at(&directory);
        }
        let directories = [layout.root().to_owned(), layout.contents(), layout.pool()];
        inventory.usage.overhead += directories.iter().map(|directory| size_at(directory)).sum::<u64>();
        inventory.usage.overhead += super::index::estimated_size(inventory.items.len());
        Ok(())
    }
}

/// Returns whether `path` exists and has not been modified for [`ABANDONED_AFTER`].
pub(super) fn is_abandoned(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|metadata| Stamp::last_use(&metadata).age() > ABANDONED_AFTER)
}

/// Returns the bytes that one file or directory takes on disk, without what a directory holds. It is zero if absent.
pub(super) fn size_at(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| files::size_on_disk(&metadata))
}
