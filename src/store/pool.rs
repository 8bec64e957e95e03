//! The pool: each large file once, with a hard link to it from every tree that holds it.
//!
//! A file's link count is its reference count. Pooling only saves room, so any failure (a link limit, another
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
    /// Relative to the root of the tree.
    pub(super) path: &'a Path,
    /// In whole blocks, holes included.
    pub(super) size: u64,
    pub(super) digest: &'a Digest,
    executable: bool,
}

impl Poolable<'_> {
    pub(super) fn all_in(manifest: &Manifest) -> impl Iterator<Item = Poolable<'_>> {
        manifest.members.iter().filter_map(|member| match &member.kind {
            MemberKind::File { digest, size, executable } if *size >= MIN_SIZE => Some(Poolable {
                path: &member.path,
                size: files::in_blocks(*size),
                digest,
                executable: *executable,
            }),
            _ => None,
        })
    }

    /// Links share their mode, so the executable form of the same bytes is another file.
    pub(super) fn place_in(&self, pool: &Path) -> PathBuf {
        let suffix = if self.executable { EXECUTABLE_SUFFIX } else { "" };
        pool.join(format!("{:02x}/{}{suffix}", self.digest.0[0], self.digest))
    }
}

pub(super) fn is_file_name(name: &str) -> bool {
    name.strip_suffix(EXECUTABLE_SUFFIX).unwrap_or(name).parse::<Digest>().is_ok()
}

/// Removes a pooled file that no tree links to. If one does so this instant, it keeps the bytes.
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
    Added,
    Shared,
}

impl Store {
    /// Pools the large files of a published tree. Returns the room that they add to the cache.
    pub(super) fn pool(&self, paths: &EntryPaths, manifest: &Manifest) -> u64 {
        let pool = self.0.layout.pool();
        let mut added = 0;
        for file in Poolable::all_in(manifest) {
            let (own, pooled) = (paths.tree.join(file.path), file.place_in(&pool));
            let mut linked = fs::hard_link(&own, &pooled);
            if linked.as_ref().is_err_and(files::is_absence) {
                added += files::BLOCK;
                linked = files::in_directory(&pooled, || fs::hard_link(&own, &pooled));
            }
            let outcome = match linked {
                Ok(()) => Ok(Pooled::Added),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    self.share_pooled(&file, &own, &pooled, &paths.beside("link"))
                }
                Err(error) => Err(error),
            };
            added += match best_effort(format_args!("pool {}", own.display()), outcome) {
                Some(Pooled::Shared) => 0,
                Some(Pooled::Added) => {
                    own.metadata().map_or(file.size, |metadata| files::allocated(&metadata))
                }
                None => file.size,
            };
        }
        added
    }

    /// Replaces `own` by a link to `pooled`, unless that was edited: then `own` takes its place in the pool.
    fn share_pooled(&self, file: &Poolable, own: &Path, pooled: &Path, scratch: &Path) -> io::Result<Pooled> {
        self.0.interrupt.check()?;
        // Linking first makes sure that the file which is checked is the file which is used.
        fs::hard_link(pooled, scratch)?;
        let replace = || {
            if self.is_twin(scratch, own, file.digest)? {
                return fs::rename(scratch, own).map(|()| Pooled::Shared);
            }
            fs::remove_file(pooled)?;
            fs::hard_link(own, pooled).map(|()| Pooled::Added)
        };
        let result = replace();
        files::remove(scratch)?;
        result
    }

    /// An edit can keep the size and put the mtime back, and so can a power cut: only the hash tells.
    fn is_twin(&self, path: &Path, own: &Path, digest: &Digest) -> io::Result<bool> {
        let (other, own) = (rustix::fs::lstat(path)?, rustix::fs::lstat(own)?);
        Ok(other.st_mode == own.st_mode
            && other.st_size == own.st_size
            && check::has_sealed_mtime(&other)
            && Digest::of_reader(Interruptible(File::open(path)?, &self.0.interrupt))?.0 == *digest)
    }
}
