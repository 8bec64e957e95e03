//! The files of a draft whose hashes are known, because they were written in their published form.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use super::{FileAttributes, SEALED_MTIME};
use crate::digest::Digest;

/// A file that was written in its published form.
pub(crate) struct SealedFile {
    inode: Inode,
    size: u64,
    pub(super) digest: Digest,
    /// The attributes that the file is to have if the tree is not published after all.
    pub(super) loose: FileAttributes,
}

/// The files are sorted by inode, and then in the order of writing. For a large tree, a hash table takes three times
/// the memory.
#[derive(Default)]
pub(super) struct SealedFiles(Vec<SealedFile>);

/// Identifies a file, whichever of its names it is reached by.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Inode {
    device: u64,
    number: u64,
}

impl SealedFile {
    /// Completes a file that was created with the mode of `loose.sealed()`, and is fully written.
    pub(crate) fn finish(file: &File, digest: Digest, loose: FileAttributes) -> io::Result<Self> {
        loose.sealed().finish(file)?;
        let metadata = file.metadata()?;
        Ok(Self { inode: Inode::of(&metadata), size: metadata.len(), digest, loose })
    }

    /// Returns whether the file still has the mode that it was created with.
    pub(super) fn has_sealed_mode(&self, metadata: &Metadata) -> bool {
        metadata.mode() & 0o7777 == self.loose.sealed().mode()
    }
}

impl SealedFiles {
    pub(super) fn add(&mut self, files: Vec<SealedFile>) {
        if self.0.is_empty() {
            self.0 = files;
        } else {
            self.0.extend(files);
        }
        self.0.sort_by_key(|file| file.inode);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns what is known of the file with this metadata, if it was written sealed and still has its size and time.
    pub(super) fn find(&self, metadata: &Metadata) -> Option<&SealedFile> {
        let sealed_time = metadata.modified().is_ok_and(|time| time == SystemTime::UNIX_EPOCH + SEALED_MTIME);
        let inode = Inode::of(metadata);
        // An inode is used again once its file is gone, so the last record of it holds.
        let file = self.0[..self.0.partition_point(|file| file.inode <= inode)]
            .last()
            .filter(|file| file.inode == inode)?;
        (metadata.is_file() && sealed_time && metadata.len() == file.size).then_some(file)
    }
}

impl Inode {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), number: metadata.ino() }
    }
}
