//! The files of Bazel's repo contents cache, whose entries by default lie among ours.
//!
//! One is a tree `<hash>/<id>` and a record `<id>.recorded_inputs`, whose mtime is its last use. Whoever reads or
//! adds entries holds `gc_lock` shared, and whoever removes one holds it exclusively.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::record_lock::{Access, RecordLock};
use crate::store::files;
use crate::store::layout::BazelEntry;
use crate::store::stamp::Stamp;
use crate::tree;

const RECORD_SUFFIX: &str = ".recorded_inputs";
/// A record has this ending while we make its tree.
const STAGED_SUFFIX: &str = ".new";
const LOCK: &str = "gc_lock";
pub(super) const TRASH: &str = "_trash";

/// A directory that Bazel uses as its repo contents cache.
pub(super) struct BazelContentsCache(pub(super) PathBuf);

impl BazelEntry {
    /// Returns the path of the entry's `.recorded_inputs` file.
    pub(super) fn record(&self) -> PathBuf {
        let mut path = self.0.clone().into_os_string();
        path.push(RECORD_SUFFIX);
        path.into()
    }

    /// Returns the directory that holds all of Bazel's candidates with the same hash.
    pub(super) fn directory(&self) -> &Path {
        self.0.parent().unwrap_or(&self.0)
    }

    /// Returns `<hash>/<id>`, the path of the tree within its cache.
    pub(super) fn relative_path(&self) -> String {
        self.0.strip_prefix(self.cache().0).unwrap_or(&self.0).to_string_lossy().into_owned()
    }

    /// Returns the repo contents cache that holds the entry.
    pub(super) fn cache(&self) -> BazelContentsCache {
        BazelContentsCache(self.directory().parent().unwrap_or(&self.0).to_owned())
    }
}

impl BazelContentsCache {
    /// Returns whether `gc_lock` exists, which shows that Bazel, or a hand-over to it, has used this cache.
    pub(super) fn has_lock_file(&self) -> bool {
        self.0.join(LOCK).exists()
    }

    /// Takes `gc_lock` exclusively without waiting, and creates the file if need be. Returns `None` if another process
    /// holds it.
    pub(super) fn lock(&self) -> io::Result<Option<RecordLock>> {
        RecordLock::try_take(&self.0.join(LOCK), Access::Exclusive)
    }

    /// Moves a tree to `_trash` in one step, since an output base may link to it. Returns the path for the caller to
    /// delete.
    pub(super) fn move_to_trash(&self, tree: &Path) -> io::Result<PathBuf> {
        let trash = self.0.join(TRASH).join(format!("{:016x}", files::random()));
        fs_err::create_dir_all(self.0.join(TRASH))?;
        files::move_to_trash(tree, &trash)?;
        // In Bazel 8 the directory stays, for the counter that keeps its ids from coming back.
        files::remove_if_empty(tree.parent().unwrap_or(tree));
        Ok(trash)
    }

    /// Deletes what killed processes left: the trash, and those of `trees` that still have no record. It does nothing
    /// while another process holds the cache's lock.
    pub(super) fn remove_leftovers(&self, trees: &[BazelEntry]) -> io::Result<()> {
        let Some(lock) = self.lock()? else { return Ok(()) };
        for entry in trees.iter().filter(|entry| !entry.record().exists()) {
            self.move_to_trash(&entry.0)?;
        }
        // Under the exclusive lock, no process is still making one of these.
        let trash = files::names_in(&self.0.join(TRASH))?;
        drop(lock);
        trash.iter().try_for_each(|name| tree::remove(&self.0.join(TRASH).join(name)).map(drop))
    }
}

/// Lists Bazel's entries in the directory of one hash, each with its last use. A tree without a record has no last use.
pub(super) fn entries_in(directory: &Path) -> io::Result<Vec<(BazelEntry, Option<Stamp>)>> {
    let names = files::readable_names_in(directory)?;
    let entry = |name: &String| match name.strip_suffix(RECORD_SUFFIX) {
        Some(id) => {
            // A record starts with its hash, so an empty file is not one that we know.
            let record = fs::symlink_metadata(directory.join(name)).ok().filter(|record| record.len() > 0)?;
            (!id.is_empty()).then(|| (BazelEntry(directory.join(id)), Some(Stamp::last_use(&record))))
        }
        None => {
            let id = name.strip_suffix(STAGED_SUFFIX).unwrap_or(name);
            (is_bazel_id(id) && !names.contains(&format!("{id}{RECORD_SUFFIX}")))
                .then(|| (BazelEntry(directory.join(name)), None))
        }
    };
    Ok(names.iter().filter_map(entry).collect())
}

/// Returns whether `name` is one that Bazel gives its entries: a UUID, or in Bazel 8 a small number.
fn is_bazel_id(name: &str) -> bool {
    let is_uuid = name.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && name.split('-').all(files::is_hex);
    is_uuid || name.len() < 10 && name.bytes().all(|byte| byte.is_ascii_digit())
}
