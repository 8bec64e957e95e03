//! What we know of Bazel's entries and Bazel does not store: their repositories' names, and their sizes.
//!
//! `ctl/bazel-entries` has a line `HASH/ID SIZE NAME` for each, whose name may be empty. It is only a hint.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use super::policy::Item;
use crate::best_effort::best_effort;
use crate::record_lock::RecordLock;
use crate::store::Store;
use crate::store::files::{self, BLOCK};
use crate::store::layout::{BazelEntry, ItemName};

/// The size and the name of each entry, by its path within its cache.
#[derive(Default)]
pub(super) struct BazelHints(HashMap<String, (u64, String)>);

impl BazelHints {
    /// Returns the entry's size on disk, if it was stored.
    pub(super) fn size(&self, entry: &BazelEntry) -> Option<u64> {
        self.0.get(&entry.relative_path()).map(|(size, _)| *size)
    }

    /// Returns the canonical name of the entry's repository, which is known only if we made the entry.
    pub(super) fn repository(&self, entry: &BazelEntry) -> Option<&str> {
        self.0.get(&entry.relative_path()).map(|(_, name)| name.as_str()).filter(|name| !name.is_empty())
    }
}

impl Store {
    /// Counts a tree that was just put in Bazel's contents cache against the size limit, which may evict other items,
    /// and stores its repository's canonical name. `size` is the bytes that the tree takes on disk.
    ///
    /// The caller holds that cache's `lock` shared. While nobody else does, older entries can still be evicted.
    pub(crate) fn admit_bazel_entry(&self, tree: &Path, repository: &str, size: u64, lock: &Arc<RecordLock>) {
        // The record and the directory of the hash take a block each.
        let size = size + 2 * BLOCK;
        let entry = BazelEntry(tree.to_owned());
        let line = format!("{} {size} {repository}\n", entry.relative_path());
        let path = self.0.layout.bazel_hints();
        let file =
            files::with_parent_directory(&path, || File::options().create(true).append(true).open(&path));
        best_effort(
            "save the name of an entry of Bazel's",
            file.and_then(|mut file| file.write_all(line.as_bytes())),
        );
        self.0.size_tracker.bazel_lock.get_or_init(|| (entry.cache(), Arc::downgrade(lock)));
        self.admit(ItemName::Bazel(entry), size);
    }

    /// Reads the stored sizes and repository names of Bazel's entries. Lines that do not parse are skipped.
    pub(super) fn bazel_hints(&self) -> BazelHints {
        let text = fs::read(self.0.layout.bazel_hints()).unwrap_or_default();
        let note = |line: &[u8]| {
            let (path, rest) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
            let (size, name) = rest.split_once(' ')?;
            // No tree is this large, and sums of such sizes cannot overflow.
            let size = size.parse().ok().filter(|size| *size < 1 << 44)?;
            Some((path.to_owned(), (size, name.to_owned())))
        };
        BazelHints(text.split_inclusive(|byte| *byte == b'\n').filter_map(note).collect())
    }

    /// Updates the file of hints after a scan: it stores the sizes of `survivors`, and forgets the entries that have
    /// gone. An entry that was added since the scan keeps its line.
    pub(super) fn rewrite_bazel_hints(&self, survivors: &[Item<ItemName>]) {
        let BazelHints(known) = self.bazel_hints();
        let caches = Vec::from_iter(self.bazel_caches());
        let mut hints = known.clone();
        hints.retain(|path, _| caches.iter().any(|cache| cache.0.join(path).exists()));
        for item in survivors {
            if let ItemName::Bazel(entry) = &item.name {
                hints.entry(entry.relative_path()).or_default().0 = item.size;
            }
        }
        if hints != known {
            let lines = hints.iter().map(|(path, (size, name))| format!("{path} {size} {name}\n"));
            let written = files::write_atomically(&self.0.layout.bazel_hints(), &String::from_iter(lines));
            best_effort("save the sizes of Bazel's entries", written);
        }
    }
}
