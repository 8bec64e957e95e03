//! What a cache holds, for people to look at. Nothing keeps it from going, and nothing is renewed.

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use super::inventory::Inventory;
use crate::digest::{Checksum, Digest};
use crate::inputs::Provenance;
use crate::store::Store;
use crate::store::layout::{EntryId, Name, State};
use crate::store::record::Found;
use crate::store::stamp::Stamp;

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

#[derive(Clone, Debug)]
pub(crate) struct BazelEntryInfo {
    pub(crate) path: PathBuf,
    /// It is known if we made the entry, or if an output base links to it.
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
    /// Every entry that a workspace may link to, in no particular order.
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

    pub(crate) fn bazel_entries(&self) -> io::Result<Vec<BazelEntryInfo>> {
        let mut inventory = Inventory::default();
        self.find_bazel_entries(&mut inventory)?;
        self.size_bazel_entries(&mut inventory)?;
        let notes = self.bazel_notes();
        let links = self.0.limits.output_bases.links();
        let entries = inventory.items.into_iter().filter_map(|item| {
            let Name::Bazel(entry) = item.name else { return None };
            let repository = notes.repository(&entry).or_else(|| links.name_of(&entry.0)).map(str::to_owned);
            Some(BazelEntryInfo { path: entry.0, repository, size: item.size, last_use: item.used.time() })
        });
        Ok(entries.collect())
    }

    pub(crate) fn downloads(&self) -> io::Result<Vec<DownloadInfo>> {
        let mut inventory = Inventory::default();
        self.count_downloads(&mut inventory)?;
        let downloads =
            inventory.items.into_iter().filter(|item| item.used != Stamp::NEVER).filter_map(|item| {
                let Name::Download(checksum) = item.name else { return None };
                let path = self.0.layout.download(&checksum);
                Some(DownloadInfo { checksum, path, size: item.size, last_use: item.used.time() })
            });
        Ok(downloads.collect())
    }
}
