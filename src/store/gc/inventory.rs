//! Finds out what a repository cache holds from its files, which are the truth.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::bazel_entries::BazelCache;
use super::hard_links::{HardLinks, Inode, SharedFile};
use super::policy::Item;
use crate::digest::{Algorithm, Checksum, Digest};
use crate::inputs::Provenance;
use crate::store::files::{self, BLOCK, Temporary, download_size};
use crate::store::layout::{BazelEntry, EntryId, Name, PAYLOAD, State};
use crate::store::record::{Found, OpenRecord};
use crate::store::stamp::Stamp;
use crate::store::{Store, pool};
use crate::tasks::try_map_on_cores;

/// Bazel takes no lock on what it is writing, so only age shows that something half made was given up.
pub(in crate::store) const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

/// How many things there are, and the room that they take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Tally {
    pub(crate) count: usize,
    pub(crate) size: u64,
}

impl Tally {
    pub(in crate::store) fn add(&mut self, size: u64) {
        self.count += 1;
        self.size = self.size.saturating_add(size);
    }
}

/// The room that a cache takes. The parts add up to the total, which is what the size limit bounds.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Usage {
    pub(crate) downloads: Tally,
    /// Without their pooled files.
    pub(crate) entries: Tally,
    /// Without the files that they share with our entries or the pool.
    pub(crate) bazel_entries: Tally,
    pub(crate) pool: Tally,
    /// Folders and bookkeeping.
    pub(crate) overhead: u64,
    /// How much more the entries would take without the pool.
    pub(crate) saved_by_pooling: u64,
}

impl Usage {
    pub(crate) fn total(&self) -> u64 {
        [self.downloads.size, self.entries.size, self.bazel_entries.size, self.pool.size]
            .into_iter()
            .fold(self.overhead, u64::saturating_add)
    }
}

/// An entry, for people to look at. Nothing keeps it from going.
#[derive(Clone, Debug)]
pub(crate) struct EntryInfo {
    pub(crate) key: Digest,
    pub(crate) id: EntryId,
    pub(crate) path: PathBuf,
    pub(crate) provenance: Provenance,
    /// As if it shared no file.
    pub(crate) size: u64,
    pub(crate) last_use: SystemTime,
    pub(crate) superseded: bool,
}

#[derive(Default)]
pub(in crate::store) struct Inventory {
    pub(in crate::store) items: Vec<Item<Name>>,
    pub(in crate::store) usage: Usage,
    pub(in crate::store) litter: Litter,
    /// `None` if only our entries and the pool share files.
    pub(in crate::store) hard_links: Option<HardLinks>,
}

/// What killed processes may have left.
#[derive(Default)]
pub(in crate::store) struct Litter {
    /// Temporary files and locks. Those that are held are in use.
    pub(in crate::store) files: Vec<PathBuf>,
    pub(in crate::store) empty_folders: Vec<PathBuf>,
    /// Pooled files that no tree links to, with their sizes.
    pub(in crate::store) pooled: Vec<(PathBuf, u64)>,
    /// Bazel's caches that hold trash, or these trees without a record.
    pub(super) bazel: Vec<(BazelCache, Vec<BazelEntry>)>,
}

impl Store {
    /// Every entry that a workspace may link to, in no particular order. None is renewed.
    pub(crate) fn entries(&self) -> io::Result<Vec<EntryInfo>> {
        let entries = self.map_entries(&mut Litter::default(), |key, id, found| {
            let Found::Ours(open) = found else { return Ok(None) };
            let last_use = open.last_use();
            Ok(open.record.filter(|_| last_use != Stamp::NEVER).map(|record| EntryInfo {
                key,
                id,
                path: self.0.layout.entry(&key, id).tree,
                size: record.header.size,
                provenance: record.provenance,
                last_use: last_use.time(),
                superseded: open.state == State::Superseded,
            }))
        })?;
        Ok(entries)
    }

    pub(crate) fn usage(&self) -> io::Result<Usage> {
        Ok(self.inventory()?.usage)
    }

    pub(in crate::store) fn inventory(&self) -> io::Result<Inventory> {
        let mut inventory = Inventory::default();
        let poolable = self.count_entries(&mut inventory)?;
        let (linked, pool) = self.count_pool(&mut inventory)?;
        self.find_bazel_entries(&mut inventory)?;
        if linked > poolable || inventory.items.iter().any(|item| matches!(item.name, Name::Bazel(_))) {
            self.measure(&mut inventory, pool)?;
        } else {
            // Large files that the pool's link counts do not account for are copies of their own.
            let usage = &mut inventory.usage;
            usage.entries.size = usage.entries.size.saturating_add(poolable - linked);
        }
        self.count_downloads(&mut inventory)?;
        self.count_bookkeeping(&mut inventory)?;
        Ok(inventory)
    }

    /// Calls `visit` for every id in `contents`, from several threads. Other tools' files have other names.
    pub(in crate::store) fn map_entries<T: Send>(
        &self,
        litter: &mut Litter,
        visit: impl Fn(Digest, EntryId, Found) -> io::Result<Option<T>> + Sync,
    ) -> io::Result<Vec<T>> {
        let layout = &self.0.layout;
        let mut keys = Vec::<Digest>::new();
        for name in files::names_in(&layout.contents())? {
            match name.strip_suffix(".lock") {
                Some(key) => litter.files.extend(key.parse().map(|key| layout.key_lock(&key))),
                None => keys.extend(name.parse::<Digest>()),
            }
        }
        let visited = try_map_on_cores(&keys, |key| -> io::Result<_> {
            self.0.interrupt.check()?;
            let folder = layout.key(key);
            // Another user's folder may be closed to us.
            let names = files::names_in(&folder).or_else(unless_forbidden)?;
            let mut ids: Vec<_> = names.iter().filter_map(|name| Some(EntryId::split(name)?.0)).collect();
            ids.sort_unstable();
            ids.dedup();
            let mut results = Vec::new();
            for id in ids {
                results.extend(visit(*key, id, Found::at(&layout.entry(key, id)))?);
            }
            Ok((results, Some(folder).filter(|folder| names.is_empty() && is_abandoned(folder))))
        })?;
        let (results, empty): (Vec<_>, Vec<_>) = visited.into_iter().unzip();
        litter.empty_folders.extend(empty.into_iter().flatten());
        Ok(results.into_iter().flatten().collect())
    }

    /// Returns the size of all files worth pooling, counted once for each tree.
    fn count_entries(&self, inventory: &mut Inventory) -> io::Result<u64> {
        let entries = self.map_entries(&mut inventory.litter, |key, id, found| {
            let (used, header) = match &found {
                Found::Ours(open @ OpenRecord { record, .. }) => {
                    (open.last_use(), record.as_ref().map(|r| r.header))
                }
                Found::NoRecord => (Stamp::NEVER, None),
                Found::Foreign => return Ok(None),
            };
            let (size, poolable) = header.map_or((0, 0), |header| (header.own_size(), header.poolable));
            Ok(Some((Item { used, name: Name::Entry(key, id), size }, poolable)))
        })?;
        let mut all_poolable = 0_u64;
        for (item, poolable) in entries {
            inventory.usage.entries.add(item.size);
            inventory.items.push(item);
            all_poolable = all_poolable.saturating_add(poolable);
        }
        Ok(all_poolable)
    }

    /// Returns the size of all pooled files, holes included, counted once for each tree that links to them;
    /// and the files.
    fn count_pool(&self, inventory: &mut Inventory) -> io::Result<(u64, Vec<(Inode, SharedFile)>)> {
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
            let folder = pool.join(shard);
            let mut pooled = Vec::new();
            let names = files::names_in(&folder).or_else(unless_forbidden)?;
            for path in names.iter().filter(|name| pool::is_file_name(name)).map(|name| folder.join(name)) {
                let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
                let (allocated, trees) = (files::allocated(&metadata), metadata.nlink().saturating_sub(1));
                pooled.push(PooledFile {
                    path,
                    inode: Inode::of(&metadata),
                    allocated,
                    length: metadata.len(),
                    trees,
                });
            }
            Ok((room_of(&folder), pooled))
        })?;
        let (mut linked, mut all) = (0, Vec::new());
        for (folder_size, pooled) in shards {
            inventory.usage.overhead += folder_size;
            for file in pooled {
                inventory.usage.pool.add(file.allocated);
                inventory.usage.saved_by_pooling += file.allocated * file.trees.saturating_sub(1);
                linked += files::in_blocks(file.length) * file.trees;
                inventory
                    .litter
                    .pooled
                    .extend((file.trees == 0).then(|| (file.path.clone(), file.allocated)));
                all.push((file.inode, SharedFile::pooled(file.path, file.allocated)));
            }
        }
        Ok((linked, all))
    }

    pub(in crate::store) fn count_downloads(&self, inventory: &mut Inventory) -> io::Result<()> {
        for algorithm in Algorithm::ALL {
            let folder = self.0.layout.downloads_of(algorithm);
            let items = try_map_on_cores(&files::names_in(&folder)?, |name| -> io::Result<_> {
                self.0.interrupt.check()?;
                let Ok(checksum) = Checksum::from_hex(algorithm, name) else { return Ok(None) };
                let (used, size) = match fs::metadata(folder.join(format!("{name}/{PAYLOAD}"))) {
                    Ok(payload) => (Stamp::modified(&payload), download_size(&payload)),
                    Err(error) if files::is_absence(&error) && is_abandoned(&folder.join(name)) => {
                        (Stamp::NEVER, BLOCK)
                    }
                    Err(_) => return Ok(None),
                };
                Ok(Some(Item { used, name: Name::Download(checksum), size }))
            })?;
            inventory.usage.overhead += room_of(&folder);
            for item in items.into_iter().flatten() {
                inventory.usage.downloads.add(item.size);
                inventory.items.push(item);
            }
        }
        Ok(())
    }

    fn count_bookkeeping(&self, inventory: &mut Inventory) -> io::Result<()> {
        let layout = &self.0.layout;
        for folder in [layout.downloads(), layout.names(), layout.leases(), layout.reservations()] {
            for name in files::names_in(&folder).or_else(unless_forbidden)? {
                if Temporary::is_name(&name) {
                    inventory.litter.files.push(folder.join(name));
                } else if name.parse::<Digest>().is_ok() {
                    inventory.usage.overhead += BLOCK;
                }
            }
            inventory.usage.overhead += room_of(&folder);
        }
        let folders = [layout.root().to_owned(), layout.contents(), layout.pool(), layout.control()];
        inventory.usage.overhead += folders.iter().map(|folder| room_of(folder)).sum::<u64>();
        inventory.usage.overhead += super::index::room_for(inventory.items.len());
        Ok(())
    }
}

pub(in crate::store) fn is_abandoned(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|metadata| Stamp::modified(&metadata).age() > ABANDONED_AFTER)
}

pub(super) fn room_of(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| files::allocated(&metadata))
}

pub(super) fn unless_forbidden(error: io::Error) -> io::Result<Vec<String>> {
    if error.kind() == io::ErrorKind::PermissionDenied { Ok(Vec::new()) } else { Err(error) }
}
