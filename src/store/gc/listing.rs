//! Lists what a cache holds. Listing takes no lease, and does not count as a use.

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use super::inventory::Inventory;
use crate::digest::{Checksum, Digest};
use crate::inputs::Provenance;
use crate::store::Store;
use crate::store::layout::{EntryId, ItemName, State};
use crate::store::record::Found;
use crate::store::stamp::Stamp;

#[derive(Clone, Debug)]
pub(crate) struct EntryInfo {
    pub(crate) key: Digest,
    pub(crate) id: EntryId,
    pub(crate) path: PathBuf,
    pub(crate) provenance: Provenance,
    /// The bytes that the entry would take if it shared no file.
    pub(crate) size: u64,
    pub(crate) last_use: SystemTime,
    pub(crate) superseded: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct BazelEntryInfo {
    pub(crate) path: PathBuf,
    /// The name is known if we made the entry, or if an output base links to it.
    pub(crate) repository: Option<String>,
    pub(crate) size: u64,
    pub(crate) last_use: SystemTime,
}

#[derive(Clone, Debug)]
pub(crate) struct DownloadInfo {
    pub(crate) checksum: Checksum,
    pub(crate) path: PathBuf,
    pub(crate) size: u64,
    pub(crate) last_use: SystemTime,
}

impl Store {
    /// Lists our current and superseded entries, in no particular order. Those whose record cannot be read are left
    /// out.
    pub(crate) fn entries(&self) -> io::Result<Vec<EntryInfo>> {
        self.map_entries(|key, id, found| {
            let Found::Ours(open) = found else { return None };
            let last_use = open.last_use();
            if last_use == Stamp::NEVER {
                return None;
            }
            let record = open.record?;
            Some(EntryInfo {
                key,
                id,
                path: self.0.layout.entry(&key, id).tree,
                size: record.header.size,
                provenance: record.provenance,
                last_use: last_use.time(),
                superseded: open.state == State::Superseded,
            })
        })
    }

    /// Lists the entries of Bazel's repo contents caches, with their sizes and, where known, their repositories.
    pub(crate) fn bazel_entries(&self) -> io::Result<Vec<BazelEntryInfo>> {
        let mut inventory = Inventory::default();
        self.find_bazel_entries(&mut inventory)?;
        self.size_bazel_entries(&mut inventory)?;
        let hints = self.bazel_hints();
        let links = self.0.limits.output_bases.links();
        let entries = inventory.items.into_iter().filter_map(|item| {
            let ItemName::Bazel(entry) = item.name else { return None };
            let repository = hints.repository(&entry).or_else(|| links.name_of(&entry.0)).map(str::to_owned);
            Some(BazelEntryInfo { path: entry.0, repository, size: item.size, last_use: item.used.time() })
        });
        Ok(entries.collect())
    }

    /// Lists the files in the download cache, in no particular order.
    pub(crate) fn downloads(&self) -> io::Result<Vec<DownloadInfo>> {
        let mut inventory = Inventory::default();
        self.count_downloads(&mut inventory)?;
        let downloads =
            inventory.items.into_iter().filter(|item| item.used != Stamp::NEVER).filter_map(|item| {
                let ItemName::Download(checksum) = item.name else { return None };
                let path = self.0.layout.download(&checksum);
                Some(DownloadInfo { checksum, path, size: item.size, last_use: item.used.time() })
            });
        Ok(downloads.collect())
    }
}
