//! The tree that one rule is making.
//!
//! Most trees are unpacked and then published. So files may be written in their published form at
//! once, and hashed on the way, which leaves [`Draft::seal`] nothing to do but look at them.
//!
//! Such a file is known by its inode, which a rename keeps. Nothing in this program writes through a
//! file, and a new file on a reused inode has a time of its own. Other programs can forge all of
//! that, so [`Draft::loosen`] forgets every hash before one runs.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};
use std::time::SystemTime;

use super::walk::walk;
use super::{FileAttributes, Manifest, SEALED_MTIME, SealError, Search, seal};
use crate::digest::Digest;
use crate::tasks::lock;

pub(crate) struct Draft {
    root: PathBuf,
    sealed: Mutex<SealedFiles>,
}

/// A file that was written in its published form.
pub(crate) struct SealedFile {
    inode: Inode,
    size: u64,
    pub(super) digest: Digest,
    /// What the file is to have if the tree is not published after all.
    loose: FileAttributes,
}

/// By inode, and then in the order of writing. For a large tree, a hash table takes thrice the memory.
#[derive(Default)]
pub(super) struct SealedFiles(Vec<SealedFile>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Inode {
    device: u64,
    number: u64,
}

impl Draft {
    pub(crate) fn new(root: PathBuf) -> Self {
        Self { root, sealed: Mutex::default() }
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// Takes note of files that are now in the tree.
    pub(crate) fn remember(&self, files: Vec<SealedFile>) {
        let known = &mut self.sealed().0;
        if known.is_empty() {
            *known = files;
        } else {
            known.extend(files);
        }
        known.sort_by_key(|file| file.inode);
    }

    /// Gives the files that were written in sealed form their archive's mode and time. Call it before
    /// any program runs, and when the tree stays unshared.
    pub(crate) fn loosen(&self) -> io::Result<()> {
        let sealed = std::mem::take(&mut *self.sealed());
        if sealed.0.is_empty() || !self.root.symlink_metadata().is_ok_and(|root| root.is_dir()) {
            return Ok(());
        }
        walk(&self.root, |path, metadata| match sealed.find(metadata) {
            Some(file) => file.loose.set(fs_err::File::open(self.root.join(path))?.file()),
            None => Ok(()),
        })
    }

    /// Makes the tree fit to publish, and lists it: files are read-only, have one time and share no
    /// inode with the world outside, and links are relative. An unshareable tree is left as it was.
    pub(crate) fn seal(&self) -> Result<Manifest, SealError> {
        self.seal_and_search(&[])
    }

    /// Like [`Self::seal`]. The searches see each file that has to be read, which is all of them once a program has run.
    pub(crate) fn seal_and_search(&self, searches: &[Search]) -> Result<Manifest, SealError> {
        seal::seal(&self.root, &self.sealed(), searches)
    }

    fn sealed(&self) -> MutexGuard<'_, SealedFiles> {
        lock(&self.sealed)
    }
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
    pub(super) fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), number: metadata.ino() }
    }
}
