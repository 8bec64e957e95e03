//! Which trees share which files, where link counts alone do not tell.
//!
//! Among our entries only the pool's files are shared, and the records give every size. A tree that was given to
//! Bazel, though, has hard links to an entry's files, and may lie outside the cache. Then each tree is measured.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::inventory::{Inventory, Tally};
use crate::store::layout::{Name, State};
use crate::store::{Store, files};
use crate::tasks::try_map_on_cores;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Inode(u64, u64);

impl Inode {
    pub(super) fn of(metadata: &Metadata) -> Self {
        Self(metadata.dev(), metadata.ino())
    }
}

#[derive(Default)]
pub(in crate::store) struct HardLinks {
    trees: BTreeMap<Name, Tree>,
    files: HashMap<Inode, SharedFile>,
}

#[derive(Default)]
struct Tree {
    /// The room of its folders, its record, and the files that have no other name.
    own: u64,
    linked: Vec<Inode>,
}

#[derive(Default)]
pub(super) struct SharedFile {
    size: u64,
    /// Those in the cache.
    trees: u64,
    pooled: Option<PathBuf>,
}

impl SharedFile {
    pub(super) fn pooled(path: PathBuf, size: u64) -> Self {
        Self { size, trees: 0, pooled: Some(path) }
    }
}

impl HardLinks {
    /// Takes an entry off the books. Returns the room that goes with it, and the pooled files that are part of that.
    /// `None` if it was not measured.
    pub(super) fn release(&mut self, name: &Name) -> Option<(u64, Vec<PathBuf>)> {
        let Tree { own: mut freed, linked } = self.trees.remove(name)?;
        let mut pooled = Vec::new();
        for inode in linked {
            let file = self.files.entry(inode).or_default();
            file.trees = file.trees.saturating_sub(1);
            if file.trees == 0 {
                freed += file.size;
                pooled.extend(file.pooled.take());
            }
        }
        Some((freed, pooled))
    }

    /// Bazel's entries that were made from those of ours that are `chosen`. A pooled file proves no such thing.
    pub(super) fn made_from(&self, chosen: impl Fn(&Name) -> bool) -> Vec<Name> {
        let (bazels, ours): (Vec<_>, Vec<_>) =
            self.trees.iter().partition(|(name, _)| matches!(name, Name::Bazel(_)));
        let inodes = ours.iter().filter(|(name, _)| chosen(name)).flat_map(|(_, tree)| &tree.linked);
        let inodes: HashSet<_> = inodes.filter(|inode| self.files[inode].pooled.is_none()).collect();
        let made =
            bazels.into_iter().filter(|(_, tree)| tree.linked.iter().any(|inode| inodes.contains(inode)));
        made.map(|(name, _)| name.clone()).collect()
    }
}

impl Store {
    /// Replaces the entries' sizes by measured ones. A file that is shared counts once: in the pool, or else with
    /// our entry.
    pub(super) fn measure(
        &self,
        inventory: &mut Inventory,
        pool: Vec<(Inode, SharedFile)>,
    ) -> io::Result<()> {
        let Inventory { items, usage, litter, hard_links } = inventory;
        let HardLinks { trees, files } = hard_links.insert(HardLinks::default());
        files.extend(pool);
        items.sort_by_key(|item| matches!(item.name, Name::Bazel(_)));
        let measured = try_map_on_cores(items, |item| self.measure_entry(&item.name))?;
        (usage.entries, usage.saved_by_pooling) = (Tally::default(), 0);
        let mut folders = HashSet::new();
        for (item, measured) in items.iter_mut().zip(measured) {
            let Some(Measured { mut own, linked, folder }) = measured else { continue };
            own += folder.filter(|(inode, _)| folders.insert(*inode)).map_or(0, |(_, size)| size);
            item.size = own;
            for (inode, size) in &linked {
                let file = files.entry(*inode).or_insert(SharedFile { size: *size, ..SharedFile::default() });
                file.trees += 1;
                match (&file.pooled, file.trees) {
                    (None, 1) => item.size += size,
                    (Some(_), 2..) => usage.saved_by_pooling += size,
                    _ => {}
                }
            }
            let is_bazels = matches!(item.name, Name::Bazel(_));
            if is_bazels { &mut usage.bazel_entries } else { &mut usage.entries }.add(item.size);
            trees.insert(item.name.clone(), Tree { own, linked: linked.into_keys().collect() });
        }
        let unused = files.values().filter(|file| file.trees == 0);
        litter.pooled = unused.filter_map(|file| Some((file.pooled.clone()?, file.size))).collect();
        Ok(())
    }

    fn measure_entry(&self, name: &Name) -> io::Result<Option<Measured>> {
        let (tree, beside) = match name {
            Name::Download(_) => return Ok(None),
            Name::Bazel(entry) => (entry.0.clone(), vec![entry.record()]),
            Name::Entry(key, id) => {
                let paths = self.0.layout.entry(key, *id);
                let records = State::IN_ORDER.map(|state| paths.record(state));
                (paths.tree.clone(), [paths.manifest()].into_iter().chain(records).collect())
            }
        };
        let folder = tree.parent().and_then(|folder| fs::metadata(folder).ok());
        let folder = folder.map(|folder| (Inode::of(&folder), files::allocated(&folder)));
        let mut measured = Measured { folder, ..Measured::default() };
        // What goes meanwhile, or is closed to us, is not counted.
        for path in [&tree].into_iter().chain(&beside) {
            fs::symlink_metadata(path).iter().for_each(|metadata| measured.add(metadata));
        }
        let mut waiting = Vec::from_iter(is_folder(&tree).then_some(tree));
        while let Some(folder) = waiting.pop() {
            self.0.interrupt.check()?;
            for member in fs::read_dir(folder).into_iter().flatten().flatten() {
                let Ok(metadata) = member.metadata() else { continue };
                measured.add(&metadata);
                waiting.extend(metadata.is_dir().then(|| member.path()));
            }
        }
        Ok(Some(measured))
    }
}

#[derive(Default)]
struct Measured {
    own: u64,
    linked: BTreeMap<Inode, u64>,
    /// The one that it shares with the other candidates of its key.
    folder: Option<(Inode, u64)>,
}

impl Measured {
    fn add(&mut self, metadata: &Metadata) {
        if metadata.is_dir() || metadata.nlink() == 1 {
            self.own += files::allocated(metadata);
        } else {
            self.linked.insert(Inode::of(metadata), files::allocated(metadata));
        }
    }
}

fn is_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir())
}
