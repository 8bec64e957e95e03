//! Takes entries and downloads out of a repository cache, unless they are in use.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::inventory::{self, Litter, Sizes};
use super::policy::{Item, Mode, Verdict};
use crate::best_effort::best_effort;
use crate::digest::{Checksum, Digest};
use crate::store::layout::{EntryId, EntryPaths, MARKER_PREFIX, Name, PAYLOAD, State};
use crate::store::pool::{self, Poolable};
use crate::store::record::{self, Found, Header};
use crate::store::stamp::Stamp;
use crate::store::{Store, files, manifest_file};
use crate::tree::{self, Inode};

/// One round of removals.
pub(super) struct Remover<'a> {
    store: &'a Store,
    mode: Mode,
    /// In a dry run, how many links to each pooled file would have gone by now.
    unlinked: HashMap<PathBuf, u64>,
    sizes: Sizes,
    /// Why things are [stuck](Verdict::Stuck).
    pub(super) failures: Vec<io::Error>,
    /// The repository of the entry that was last offered, if its record told.
    pub(super) repository: Option<String>,
}

impl<'a> Remover<'a> {
    pub(super) fn new(store: &'a Store, mode: Mode, sizes: Sizes) -> Self {
        Self { store, mode, unlinked: HashMap::new(), sizes, failures: Vec::new(), repository: None }
    }

    /// Removes an item, unless it is in use or was used later than it says.
    pub(super) fn remove(&mut self, item: &Item<Name>) -> Verdict {
        self.repository = None;
        let result = match &item.name {
            Name::Entry(key, id) => self.remove_entry(key, *id, item.used),
            Name::Download(checksum) => self.remove_download(checksum, item.used),
            Name::Bazel(entry) => self
                .size_of(&item.name, item.size, &HashSet::new())
                .and_then(|size| self.store.remove_bazel_entry(entry, item.used, size, self.mode)),
        };
        result.unwrap_or_else(|error| {
            self.failures.push(error);
            Verdict::Stuck
        })
    }

    /// What an item frees, besides the files that it has in the `pool`. This must match how the cache was counted.
    fn size_of(&self, name: &Name, recorded: u64, pool: &HashSet<Inode>) -> io::Result<u64> {
        match self.sizes {
            Sizes::Recorded => Ok(recorded),
            Sizes::Measured => Ok(self.store.measure(name, pool)?.total()),
        }
    }

    /// Returns the room that came free, as far as it was counted.
    pub(super) fn clear(&self, litter: &Litter) -> u64 {
        if self.mode == Mode::DryRun {
            return litter.pooled.iter().map(|(_, size)| size).sum();
        }
        litter.files.iter().for_each(|path| files::remove_if_abandoned(path));
        litter.empty_directories.iter().for_each(|path| files::remove_if_empty(path));
        for (cache, trees) in &litter.bazel {
            best_effort(format_args!("clean up {}", cache.0.display()), cache.clear(trees));
        }
        let mut freed = 0;
        for (path, size) in &litter.pooled {
            if pool::remove_if_unused(path) {
                freed += size;
            }
        }
        freed
    }

    fn remove_entry(&mut self, key: &Digest, id: EntryId, known_use: Stamp) -> io::Result<Verdict> {
        let paths = self.store.0.layout.entry(key, id);
        let open = match Found::at(&paths) {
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
        let is_free = files::seize(&open.file)
            && files::is_at(&open.file, &paths.record(open.state))
            && !self.store.0.leases.is_listed(id);
        if !is_free {
            return Ok(Verdict::InUse);
        }
        if let Some(verdict) = renewed() {
            return Ok(verdict);
        }

        let holdings = open.record.as_ref().map(|record| self.holdings(&paths, &record.header));
        let (own, pooled) = holdings.unwrap_or_default();
        let pooled_inodes = pooled.iter().map(|(_, file)| Inode::of(file)).collect();
        let own = self.size_of(&Name::Entry(*key, id), own, &pooled_inodes)?;
        self.repository = open.record.map(|record| record.provenance.name);
        if self.mode == Mode::Remove {
            record::drop_entry(&paths)?;
            delete_entry(&paths, id)?;
        }
        let mut freed = own;
        for (path, file) in pooled {
            if self.release(path) {
                freed = freed.saturating_add(files::allocated(&file));
            }
        }
        Ok(Verdict::Freed(freed))
    }

    /// The room that is an entry's alone, and the pooled files that it links to.
    fn holdings(&self, paths: &EntryPaths, header: &Header) -> (u64, Vec<(PathBuf, fs::Metadata)>) {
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
            let place = file.place_in(&pool);
            match (fs::symlink_metadata(paths.tree.join(file.path)), fs::symlink_metadata(&place)) {
                (Ok(a), Ok(b)) if files::is_same(&a, &b) => pooled.push((place, b)),
                _ => own = own.saturating_add(file.size),
            }
        }
        (own, pooled)
    }

    /// Lets a pooled file go with its last tree.
    fn release(&mut self, pooled: PathBuf) -> bool {
        if self.mode == Mode::Remove {
            return pool::remove_if_unused(&pooled);
        }
        let links = fs::symlink_metadata(&pooled).map_or(0, |metadata| metadata.nlink());
        let unlinked = self.unlinked.entry(pooled).or_default();
        *unlinked += 1;
        links == *unlinked + 1
    }

    fn remove_download(&self, checksum: &Checksum, known_use: Stamp) -> io::Result<Verdict> {
        let directory = self.store.0.layout.download(checksum);
        let payload = directory.join(PAYLOAD);
        let verdict = match files::open_to_lock(&payload) {
            Ok(file) => {
                let metadata = file.metadata()?;
                if Stamp::modified(&metadata) > known_use {
                    return Ok(Verdict::Renewed(Stamp::modified(&metadata)));
                }
                if !files::seize(&file) {
                    return Ok(Verdict::InUse);
                }
                let name = Name::Download(checksum.clone());
                let size = self.size_of(&name, files::download_size(&metadata), &HashSet::new())?;
                if self.mode == Mode::Remove {
                    files::remove(&payload)?;
                }
                Verdict::Freed(size)
            }
            Err(error) if files::is_absence(&error) => Verdict::Gone,
            Err(error) => return Err(files::at(&payload)(error)),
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

/// Deletes all that carries an entry's id. The record goes last, so the entry is counted until it has gone.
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
