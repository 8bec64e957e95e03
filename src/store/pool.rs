//! The pool holds each large file once, and every tree that has the file has a hard link to it.
//!
//! A file's link count is its reference count. Pooling only saves space, so any failure (a link limit, another
//! file system, another user's file) just leaves a tree with its own copy.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::files::{self, Interruptible};
use super::layout::EntryPaths;
use super::{Store, check};
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::tree::{Manifest, MemberKind};

/// Smaller files are most of a tree's files but little of its size, and each link costs a system call.
const MIN_SIZE: u64 = 64 * 1024;

const EXECUTABLE_SUFFIX: &str = "_exec";

/// A file of a tree that is worth pooling.
pub(super) struct Poolable<'a> {
    /// The path is relative to the root of the tree.
    pub(super) path: &'a Path,
    /// The file's length, rounded up to whole blocks.
    pub(super) size: u64,
    pub(super) digest: &'a Digest,
    executable: bool,
}

impl Poolable<'_> {
    /// Returns the files of a manifest that are large enough to be pooled.
    pub(super) fn all_in(manifest: &Manifest) -> impl Iterator<Item = Poolable<'_>> {
        manifest.members.iter().filter_map(|member| match &member.kind {
            MemberKind::File { digest, size, executable } if *size >= MIN_SIZE => Some(Poolable {
                path: &member.path,
                size: files::round_up_to_blocks(*size),
                digest,
                executable: *executable,
            }),
            _ => None,
        })
    }

    /// Returns the path that the file has in the pool. Hard links share their mode, so the executable form of the same
    /// bytes has another path.
    pub(super) fn path_in(&self, pool: &Path) -> PathBuf {
        let suffix = if self.executable { EXECUTABLE_SUFFIX } else { "" };
        pool.join(format!("{:02x}/{}{suffix}", self.digest.0[0], self.digest))
    }
}

/// Returns whether `name` has the form of a pooled file's name.
pub(super) fn is_file_name(name: &str) -> bool {
    name.strip_suffix(EXECUTABLE_SUFFIX).unwrap_or(name).parse::<Digest>().is_ok()
}

/// Removes a pooled file if no tree links to it, and returns whether it did. A tree that links to it in the same
/// instant keeps the bytes.
pub(super) fn remove_if_unused(pooled: &Path) -> bool {
    let is_unused = fs::symlink_metadata(pooled).is_ok_and(|metadata| metadata.nlink() == 1);
    let removed = is_unused && fs::remove_file(pooled).is_ok();
    if removed && let Some(directory) = pooled.parent() {
        files::remove_if_empty(directory);
    }
    removed
}

/// What became of a tree's file.
enum Pooled {
    /// The pool lacked a good copy, and now has the tree's.
    Added,
    /// The tree now links to the copy that the pool had.
    Shared,
}

impl Store {
    /// Hard-links each large file of a published tree with the pool's copy, or adds it to the pool. Returns by how many
    /// bytes these files make the cache grow.
    pub(super) fn pool_large_files(&self, paths: &EntryPaths, manifest: &Manifest) -> u64 {
        let pool = self.0.layout.pool();
        let mut added = 0;
        for file in Poolable::all_in(manifest) {
            let (own, pooled) = (paths.tree.join(file.path), file.path_in(&pool));
            let mut linked = fs::hard_link(&own, &pooled);
            if linked.as_ref().is_err_and(files::is_not_found) {
                added += files::BLOCK;
                linked = files::with_parent_directory(&pooled, || fs::hard_link(&own, &pooled));
            }
            let outcome = match linked {
                Ok(()) => Ok(Pooled::Added),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    self.link_to_pooled(&file, &own, &pooled, &paths.beside("link"))
                }
                Err(error) => Err(error),
            };
            added += match best_effort(format_args!("pool {}", own.display()), outcome) {
                Some(Pooled::Shared) => 0,
                Some(Pooled::Added) => {
                    own.metadata().map_or(file.size, |metadata| files::size_on_disk(&metadata))
                }
                None => file.size,
            };
        }
        added
    }

    /// Replaces the tree's file `own` by a hard link to `pooled`. If `pooled` is damaged, `own` takes its place in the
    /// pool instead. `scratch` is a free path for a temporary link.
    fn link_to_pooled(
        &self,
        file: &Poolable,
        own: &Path,
        pooled: &Path,
        scratch: &Path,
    ) -> io::Result<Pooled> {
        self.0.interrupt.check()?;
        // Linking first makes sure that the file which is checked is the file which is used.
        fs::hard_link(pooled, scratch)?;
        let replace = || {
            if self.is_identical_copy(scratch, own, file.digest)? {
                return fs::rename(scratch, own).map(|()| Pooled::Shared);
            }
            fs::remove_file(pooled)?;
            fs::hard_link(own, pooled).map(|()| Pooled::Added)
        };
        let result = replace();
        files::remove(scratch)?;
        result
    }

    /// Returns whether the file at `path` has the mode and size of `own`, the sealed time, and the hash `digest`. It is
    /// hashed because an edit or a power cut can leave the size and the time as they were.
    fn is_identical_copy(&self, path: &Path, own: &Path, digest: &Digest) -> io::Result<bool> {
        let (other, own) = (rustix::fs::lstat(path)?, rustix::fs::lstat(own)?);
        Ok(other.st_mode == own.st_mode
            && other.st_size == own.st_size
            && check::has_sealed_mtime(&other)
            && Digest::of_reader(Interruptible(File::open(path)?, &self.0.interrupt))?.0 == *digest)
    }
}
