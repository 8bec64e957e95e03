//! Takes entries and downloads out of a repository cache, unless they are in use.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::inventory::{self, Leftovers, Sizes};
use super::policy::{Item, Mode, Verdict};
use crate::best_effort::best_effort;
use crate::digest::{Checksum, Digest};
use crate::store::layout::{EntryId, EntryPaths, ItemName, MARKER_PREFIX, PAYLOAD, State};
use crate::store::pool::{self, Poolable};
use crate::store::record::{self, Found, Header};
use crate::store::stamp::Stamp;
use crate::store::{Store, files, manifest_file};
use crate::tree::{self, Inode};

/// Removes the items that the eviction policy chooses, or in a dry run works out what that would free.
pub(super) struct Remover<'a> {
    store: &'a Store,
    mode: Mode,
    /// In a dry run, how many links to each pooled file would have gone by now.
    unlinked: HashMap<PathBuf, u64>,
    sizes: Sizes,
    /// The error behind each [`Verdict::Failed`].
    pub(super) failures: Vec<io::Error>,
    /// The repository of the entry that was last removed, if its record names one.
    pub(super) repository: Option<String>,
}

impl<'a> Remover<'a> {
    pub(super) fn new(store: &'a Store, mode: Mode, sizes: Sizes) -> Self {
        Self { store, mode, unlinked: HashMap::new(), sizes, failures: Vec::new(), repository: None }
    }

    /// Removes an entry, ours or Bazel's, or a download, unless it is in use or was used after `item.used`. An error is
    /// added to `self.failures`.
    pub(super) fn remove(&mut self, item: &Item<ItemName>) -> Verdict {
        self.repository = None;
        let result = match &item.name {
            ItemName::Entry(key, id) => self.remove_entry(key, *id, item.used),
            ItemName::Download(checksum) => self.remove_download(checksum, item.used),
            ItemName::Bazel(entry) => self
                .size_freed_by(&item.name, item.size, &HashSet::new())
                .and_then(|size| self.store.remove_bazel_entry(entry, item.used, size, self.mode)),
        };
        result.unwrap_or_else(|error| {
            self.failures.push(error);
            Verdict::Failed
        })
    }

    /// Returns the bytes that removing an item frees, without its files in the `pool`. That is the `recorded` size or a
    /// measured one, to match how the cache's total was counted.
    fn size_freed_by(&self, name: &ItemName, recorded: u64, pool: &HashSet<Inode>) -> io::Result<u64> {
        match self.sizes {
            Sizes::Recorded => Ok(recorded),
            Sizes::Measured => Ok(self.store.measure(name, pool)?.total()),
        }
    }

    /// Removes what killed processes left behind, and the pooled files that no tree links to. Returns the bytes of
    /// those pooled files, since the rest is not counted in the cache's size.
    pub(super) fn remove_leftovers(&self, leftovers: &Leftovers) -> u64 {
        if self.mode == Mode::DryRun {
            return leftovers.pooled.iter().map(|(_, size)| size).sum();
        }
        leftovers.files.iter().for_each(|path| files::remove_if_abandoned(path));
        leftovers.empty_directories.iter().for_each(|path| files::remove_if_empty(path));
        for (cache, trees) in &leftovers.bazel {
            best_effort(format_args!("clean up {}", cache.0.display()), cache.remove_leftovers(trees));
        }
        let mut freed = 0;
        for (path, size) in &leftovers.pooled {
            if pool::remove_if_unused(path) {
                freed += size;
            }
        }
        freed
    }

    /// Deletes one of our entries, with the pooled files that only it used, unless it is leased or was used after
    /// `known_use`. Files without a record are deleted too, and an entry whose record is in a later format or
    /// unreadable counts as in use.
    fn remove_entry(&mut self, key: &Digest, id: EntryId, known_use: Stamp) -> io::Result<Verdict> {
        let paths = self.store.0.layout.entry(key, id);
        let open = match Found::look_up(&paths) {
            Found::Ours(open) => open,
            Found::Foreign => return Ok(Verdict::InUse),
            Found::NoRecord => {
                if self.mode == Mode::Remove {
                    delete_entry(&paths, id)?;
                }
                return Ok(Verdict::Gone);
            }
        };
        let renewed = || {
            let used = open.last_use();
            (used > known_use).then_some(Verdict::Renewed(used))
        };
        // The check before the lock keeps us out of the way of a process that is about to take a lease.
        if let Some(verdict) = renewed() {
            return Ok(verdict);
        }
        let is_free = files::try_lock_exclusive(&open.file)
            && files::is_at(&open.file, &paths.record(open.state))
            && !self.store.0.leases.is_listed(id);
        if !is_free {
            return Ok(Verdict::InUse);
        }
        if let Some(verdict) = renewed() {
            return Ok(verdict);
        }

        let own_size_and_pooled_files =
            open.record.as_ref().map(|record| self.own_size_and_pooled_files(&paths, &record.header));
        let (own, pooled) = own_size_and_pooled_files.unwrap_or_default();
        let pooled_inodes = pooled.iter().map(|(_, file)| Inode::of(file)).collect();
        let own = self.size_freed_by(&ItemName::Entry(*key, id), own, &pooled_inodes)?;
        self.repository = open.record.map(|record| record.provenance.name);
        if self.mode == Mode::Remove {
            record::drop_entry(&paths)?;
            delete_entry(&paths, id)?;
        }
        let mut freed = own;
        for (path, file) in pooled {
            if self.release_pooled(path) {
                freed = freed.saturating_add(files::size_on_disk(&file));
            }
        }
        Ok(Verdict::Freed(freed))
    }

    /// Returns the bytes that belong to an entry alone, and the path and metadata of each pooled file that it links to.
    fn own_size_and_pooled_files(
        &self,
        paths: &EntryPaths,
        header: &Header,
    ) -> (u64, Vec<(PathBuf, fs::Metadata)>) {
        if header.poolable == 0 {
            return (header.size, Vec::new());
        }
        let Ok(manifest) = manifest_file::read(&paths.manifest(), &header.manifest) else {
            return (header.size, Vec::new());
        };
        let pool = self.store.0.layout.pool();
        let mut own = header.own_size();
        let mut pooled = Vec::new();
        for file in Poolable::all_in(&manifest) {
            let place = file.path_in(&pool);
            match (fs::symlink_metadata(paths.tree.join(file.path)), fs::symlink_metadata(&place)) {
                (Ok(a), Ok(b)) if files::is_same_file(&a, &b) => pooled.push((place, b)),
                _ => own = own.saturating_add(file.size),
            }
        }
        (own, pooled)
    }

    /// Removes a pooled file if the tree that was just deleted was the last to link to it. Returns whether it was
    /// removed, or would be in a dry run.
    fn release_pooled(&mut self, pooled: PathBuf) -> bool {
        if self.mode == Mode::Remove {
            return pool::remove_if_unused(&pooled);
        }
        let links = fs::symlink_metadata(&pooled).map_or(0, |metadata| metadata.nlink());
        let unlinked = self.unlinked.entry(pooled).or_default();
        *unlinked += 1;
        links == *unlinked + 1
    }

    /// Deletes a download with its markers, unless it is open in a fetch or was used after `known_use`.
    fn remove_download(&self, checksum: &Checksum, known_use: Stamp) -> io::Result<Verdict> {
        let directory = self.store.0.layout.download(checksum);
        let payload = directory.join(PAYLOAD);
        let verdict = match files::open_to_lock(&payload) {
            Ok(file) => {
                let metadata = file.metadata()?;
                if Stamp::last_use(&metadata) > known_use {
                    return Ok(Verdict::Renewed(Stamp::last_use(&metadata)));
                }
                if !files::try_lock_exclusive(&file) {
                    return Ok(Verdict::InUse);
                }
                let name = ItemName::Download(checksum.clone());
                let size = self.size_freed_by(&name, files::download_size(&metadata), &HashSet::new())?;
                if self.mode == Mode::Remove {
                    files::remove(&payload)?;
                }
                Verdict::Freed(size)
            }
            Err(error) if files::is_not_found(&error) => Verdict::Gone,
            Err(error) => return Err(files::with_path(&payload)(error)),
        };
        if self.mode == Mode::Remove {
            for name in files::names_in(&directory)? {
                let path = directory.join(&name);
                // Bazel may be writing a new copy here.
                if name.starts_with(MARKER_PREFIX)
                    || name.starts_with("tmp-") && inventory::is_abandoned(&path)
                {
                    files::remove(&path)?;
                }
            }
            files::remove_if_empty(&directory);
        }
        Ok(verdict)
    }
}

/// Deletes an entry's tree and all files beside it. The record goes last, so the entry is counted until it has gone.
fn delete_entry(paths: &EntryPaths, id: EntryId) -> io::Result<()> {
    let trash = paths.beside("trash");
    // A killed collector may have left some.
    tree::remove(&trash)?;
    files::move_to_trash(&paths.tree, &trash)?;
    tree::remove(&trash)?;
    let names = files::names_in(paths.directory())?;
    let mut suffixes: Vec<_> =
        names.iter().filter_map(|name| EntryId::split(name)).filter(|part| part.0 == id).collect();
    suffixes.sort_by_key(|(_, suffix)| State::IN_ORDER.iter().any(|state| state.suffix() == *suffix));
    for (_, suffix) in suffixes {
        files::remove(&paths.beside(suffix))?;
    }
    files::remove_if_empty(paths.directory());
    Ok(())
}
