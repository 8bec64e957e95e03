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
    /// What the file is to have if the tree is not published after all.
    pub(super) loose: FileAttributes,
}

/// By inode, and then in the order of writing. For a large tree, a hash table takes thrice the memory.
#[derive(Default)]
pub(super) struct SealedFiles(Vec<SealedFile>);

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

    /// Whether nobody has changed the mode that the file was created with.
    pub(super) fn has_its_mode(&self, metadata: &Metadata) -> bool {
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
