//! The tree that one rule is making.
//!
//! Most trees are unpacked and then published. So files may be written in their published form at
//! once, and hashed on the way, which leaves [`Draft::seal`] nothing to do but look at them.
//!
//! Such a file is known by its inode, which a rename keeps. Nothing in this program writes through a
//! file, and a new file on a reused inode has a time of its own. Other programs can forge all of
//! that, so [`Draft::unseal_files`] forgets every hash before one runs.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::SystemTime;

use super::sealed_files::{SealedFile, SealedFiles};
use super::survey::Survey;
use super::walk::walk;
use super::{Manifest, Originals, SealError, Search, seal};
use crate::tasks::lock;

pub(crate) struct Draft {
    root: PathBuf,
    sealed: Mutex<SealedFiles>,
    started: SystemTime,
    /// Whether programs may have written to the tree.
    is_loose: AtomicBool,
}

impl Draft {
    pub(crate) fn new(root: PathBuf) -> Self {
        Self { root, sealed: Mutex::default(), started: SystemTime::now(), is_loose: AtomicBool::new(false) }
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// Remembers the hashes of files that were written in sealed form, so that sealing need not read them.
    pub(crate) fn remember(&self, files: Vec<SealedFile>) {
        self.sealed().add(files);
    }

    /// Returns the permission bits that a file of this tree has in Bazel, even if it was written in sealed form.
    pub(crate) fn mode_of(&self, file: &Metadata) -> u32 {
        self.sealed().find(file).map_or(file.mode() & 0o7777, |sealed| sealed.loose.mode())
    }

    /// Gives the files that were written in sealed form their archive's mode and time. Call it before
    /// any program runs, and when the tree stays unshared.
    pub(crate) fn unseal_files(&self) -> io::Result<()> {
        self.is_loose.store(true, Ordering::Relaxed);
        let sealed = std::mem::take(&mut *self.sealed());
        if sealed.is_empty() || !self.root.symlink_metadata().is_ok_and(|root| root.is_dir()) {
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

    /// Works like [`Self::seal`]. The searches see each file that has to be read, which is all of them once a program
    /// has run.
    pub(crate) fn seal_and_search(&self, searches: &[Search]) -> Result<Manifest, SealError> {
        let (survey, originals) = self.survey()?;
        Ok(Manifest { members: seal::in_place(&self.root, survey, searches)?, originals: Some(originals) })
    }

    /// Works like [`Self::seal_and_search`], but it seals a new copy at `to`, and the tree stays as it is.
    pub(crate) fn seal_copy(&self, to: &Path, searches: &[Search]) -> Result<Manifest, SealError> {
        let (survey, originals) = self.survey()?;
        Ok(Manifest { members: seal::as_copy(&self.root, to, survey, searches)?, originals: Some(originals) })
    }

    /// Lists the tree and records its original modes and times. Fails if the tree cannot be shared.
    fn survey(&self) -> Result<(Survey, Originals), SealError> {
        let survey = Survey::of(&self.root, &self.sealed())?;
        if self.is_loose.load(Ordering::Relaxed) {
            survey.refuse_private_items()?;
        }
        let originals = Originals::of(&survey, self.started);
        Ok((survey, originals))
    }

    fn sealed(&self) -> MutexGuard<'_, SealedFiles> {
        lock(&self.sealed)
    }
}
