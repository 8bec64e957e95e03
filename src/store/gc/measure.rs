//! Measures each item of a cache, for the commands that must agree with `du`.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use super::disk_usage::DiskUsage;
use super::inventory::{Inventory, Tally, size_at};
use crate::store::layout::ItemName;
use crate::store::{Store, files};
use crate::tasks::try_map_on_cores;
use crate::tree::Inode;

/// The bytes on disk that belong to an item.
#[derive(Clone, Copy)]
pub(super) struct Measured {
    /// The bytes within the item's own directory.
    own: u64,
    /// The bytes of its record and similar files, and its share of the directory that holds all candidates of a key.
    beside: u64,
}

impl Measured {
    /// Returns all the bytes that belong to the item.
    pub(super) fn total(self) -> u64 {
        self.own + self.beside
    }
}

impl Store {
    /// Replaces the inventory's sizes by ones measured on disk. Whatever belongs to no item, and is not in the `pool`,
    /// is overhead.
    pub(super) fn measure_all(&self, inventory: &mut Inventory, pool: &HashSet<Inode>) -> io::Result<()> {
        let Inventory { items, usage, .. } = inventory;
        let numbers = Vec::from_iter(0..items.len());
        // The results come in any order, so each says whose it is.
        let measured = try_map_on_cores(&numbers, |number| {
            self.measure(&items[*number].name, pool).map(|size| (*number, size))
        })?;
        [usage.entries, usage.bazel_entries, usage.downloads] = [Tally::default(); 3];
        let mut beside = 0;
        for (number, size) in measured {
            items[number].size = size.total();
            beside += size.beside;
            usage.tally_of(&items[number].name).add(size.total());
        }

        let layout = &self.0.layout;
        let directories: HashSet<_> = items.iter().map(|item| self.directory_of(&item.name)).collect();
        let tops = [layout.downloads(), layout.pool(), layout.control()];
        let tops = tops.into_iter().chain(self.bazel_caches().map(|cache| cache.0));
        let skips = |path: &Path| directories.contains(path) || path == layout.root();
        let rest = DiskUsage::of_all(tops, skips, &self.0.interrupt)?.without(pool);
        usage.overhead = (size_at(layout.root()) + rest).saturating_sub(beside);
        Ok(())
    }

    /// Measures one item, without the files that it shares with the `pool`.
    pub(super) fn measure(&self, name: &ItemName, pool: &HashSet<Inode>) -> io::Result<Measured> {
        let directory = self.directory_of(name);
        let usage = DiskUsage::of(&directory, &self.0.interrupt)?;
        let own = match name {
            ItemName::Download(_) => return Ok(Measured { own: usage.total(), beside: 0 }),
            ItemName::Entry(..) => usage.without(pool),
            // Release 0.2 gave Bazel hard links to an entry's files, and those count with the entry.
            ItemName::Bazel(_) => usage.exclusive(),
        };
        let (Some(parent), Some(id)) = (directory.parent(), directory.file_name()) else {
            return Ok(Measured { own, beside: 0 });
        };
        let names = files::names_in(parent).unwrap_or_default();
        let with_suffix = || names.iter().filter_map(|name| Some((name, name.split_once('.')?.0)));
        let candidates = with_suffix().map(|(_, id)| id).collect::<HashSet<_>>().len().max(1);
        let records =
            with_suffix().filter(|(_, stem)| id == *stem).map(|(name, _)| size_at(&parent.join(name)));
        Ok(Measured { own, beside: records.sum::<u64>() + size_at(parent) / candidates as u64 })
    }

    /// Returns the directory that holds an item's data: an entry's tree, or a download's directory.
    pub(super) fn directory_of(&self, name: &ItemName) -> PathBuf {
        match name {
            ItemName::Entry(key, id) => self.0.layout.entry(key, *id).tree,
            ItemName::Download(checksum) => self.0.layout.download(checksum),
            ItemName::Bazel(entry) => entry.0.clone(),
        }
    }
}
