//! Finds the entries that share a damaged file through the pool.

use std::fs;
use std::path::Path;

use crate::best_effort::best_effort;
use crate::store::layout::EntryPaths;
use crate::store::pool::Poolable;
use crate::store::record::{self, Found, OpenRecord};
use crate::store::{Store, files, manifest_file};
use crate::tree::{Inode, Manifest};

impl Store {
    /// Drops every entry that has a hard link to one of the `damaged` files of the tree at `paths`, and takes those
    /// files out of the pool.
    pub(in crate::store) fn drop_entries_sharing(&self, paths: &EntryPaths, damaged: &Manifest) {
        let mut damaged_files = Vec::new();
        for file in Poolable::all_in(damaged) {
            let Some(inode) = inode_at(&paths.tree.join(file.path)) else { continue };
            let pooled = file.path_in(&self.0.layout.pool());
            if inode_at(&pooled) == Some(inode) {
                best_effort("remove a damaged file from the pool", files::remove(&pooled));
            }
            damaged_files.push((*file.digest, inode));
        }
        if damaged_files.is_empty() {
            return;
        }
        let searched = self.map_entries(|key, id, found| {
            let Found::Ours(OpenRecord { record: Some(record), .. }) = found else { return None };
            let other = self.0.layout.entry(&key, id);
            let is_damaged = |file: Poolable| {
                damaged_files.iter().any(|(digest, inode)| {
                    digest == file.digest && inode_at(&other.tree.join(file.path)) == Some(*inode)
                })
            };
            let shares_damage = record.header.poolable > 0
                && manifest_file::read(&other.manifest(), &record.header.manifest)
                    .is_ok_and(|manifest| Poolable::all_in(&manifest).any(is_damaged));
            if shares_damage {
                best_effort("drop a damaged entry", record::drop_entry(&other));
            }
            None::<()>
        });
        // An entry that is missed here is still checked by each output base that is new to it.
        best_effort("find the entries that share a damaged file", searched);
    }
}

/// Returns the inode that `path` names, without following a link, or `None` if it cannot be read.
fn inode_at(path: &Path) -> Option<Inode> {
    fs::symlink_metadata(path).ok().map(|metadata| Inode::of(&metadata))
}
