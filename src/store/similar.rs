//! Finds the files that the cache already has of a tree that is about to arrive.
//!
//! Nothing here is leased, checked or counted as a use: whoever copies a file must verify what comes of it.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::pool::Poolable;
use super::record::Found;
use super::{EntryInfo, Store, manifest_file};
use crate::best_effort::best_effort;
use crate::tree::Manifest;

/// The number is small because each tree costs the reading of a manifest.
const MAX_TREES: usize = 3;

/// Finds local files that need not be downloaded from the remote cache.
pub(crate) struct SimilarTrees {
    store: Store,
    /// The entries are listed once, when the first large tree arrives.
    entries: OnceLock<Vec<EntryInfo>>,
}

impl SimilarTrees {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, entries: OnceLock::new() }
    }

    /// Returns the roots and manifests of a few cached versions of the repository `name`: entries whose names differ
    /// from it at most in digits. Those of the same name come first, and then the most recently used.
    pub(crate) fn versions_of(&self, name: &str) -> Vec<(&Path, Manifest)> {
        let stem = |name: &str| name.replace(|c: char| c.is_ascii_digit(), "");
        let list = || best_effort("list the entries of the cache", self.store.entries()).unwrap_or_default();
        let entries = self.entries.get_or_init(list);
        let wanted = stem(name);
        let mut similar: Vec<_> =
            entries.iter().filter(|entry| stem(&entry.provenance.name) == wanted).collect();
        similar.sort_by_key(|entry| (entry.provenance.name != name, Reverse(entry.last_use)));
        let trees =
            similar.into_iter().filter_map(|entry| Some((entry.path.as_path(), self.manifest(entry)?)));
        trees.take(MAX_TREES).collect()
    }

    /// Reads an entry's manifest. Returns `None` if the entry has gone or is damaged.
    fn manifest(&self, entry: &EntryInfo) -> Option<Manifest> {
        let paths = self.store.0.layout.entry(&entry.key, entry.id);
        let Found::Ours(open) = Found::look_up(&paths) else { return None };
        manifest_file::read(&paths.manifest(), &open.record?.header.manifest).ok()
    }

    /// Maps the path of each file in `manifest` that the pool already has to the pool's copy.
    pub(crate) fn pooled<'a>(&self, manifest: &'a Manifest) -> HashMap<&'a Path, PathBuf> {
        let pool = self.store.0.layout.pool();
        let places = Poolable::all_in(manifest).map(|file| (file.path, file.path_in(&pool)));
        places.filter(|(_, place)| place.is_file()).collect()
    }
}
