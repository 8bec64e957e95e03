//! The folder that holds one workspace's repositories. One process uses it at a time.
//!
//! ```text
//! external/<name>          the tree, or a link to it
//! external/@<name>.json    what a tree that is not in the cache holds for
//! notes/, stamps.json      what resolution concluded, and the hashes of large files
//! repofetch-scratch/       what is being made or replaced; emptied when the folder is opened
//! lock
//! ```

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::tree;

pub(crate) struct OutputBase {
    root: PathBuf,
    _lock: File,
}

/// What is at a repository's place in `external`.
#[derive(PartialEq, Eq)]
pub(super) enum Occupant {
    Nothing,
    Link(PathBuf),
    Other,
}

/// A repository's old tree and marker, out of the way. Dropping this puts them back.
pub(super) struct SetAside {
    /// Where each is, and where it was.
    moves: Vec<(PathBuf, PathBuf)>,
    tree: PathBuf,
}

impl OutputBase {
    pub(super) fn open(path: &Path, reporter: &Reporter, interrupt: &Interrupt) -> Result<Self> {
        if path.join("DO_NOT_BUILD_HERE").exists() {
            bail!(
                "{} is an output base of Bazel's; give --output_base a folder for repofetch alone",
                path.display()
            );
        }
        let context =
            || format!("cannot use the output base {}; choose another with --output_base", path.display());
        fs_err::create_dir_all(path.join("external")).with_context(context)?;
        let root = fs_err::canonicalize(path)?;
        let lock = lock(&root.join("lock"), reporter, interrupt).with_context(context)?;
        let base = Self { root, _lock: lock };
        tree::remove(&base.scratch()).with_context(context)?;
        Ok(base)
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn scratch(&self) -> PathBuf {
        self.root.join("repofetch-scratch")
    }

    /// A path in the scratch folder with nothing at it.
    pub(crate) fn scratch_path(&self, name: &str) -> io::Result<PathBuf> {
        fs_err::create_dir_all(self.scratch())?;
        let path = self.scratch().join(name);
        tree::remove(&path).map(|_| path)
    }

    pub(crate) fn tree(&self, name: &RepoName) -> PathBuf {
        self.root.join("external").join(name.as_str())
    }

    pub(super) fn marker(&self, name: &RepoName) -> PathBuf {
        self.root.join("external").join(format!("@{}.json", name.as_str()))
    }

    pub(super) fn occupant(&self, name: &RepoName) -> Occupant {
        match std::fs::read_link(self.tree(name)) {
            Ok(target) => Occupant::Link(target),
            Err(error) if error.kind() == ErrorKind::NotFound => Occupant::Nothing,
            Err(_) => Occupant::Other,
        }
    }

    /// Makes a repository a link to `target`, in place of whatever it was.
    pub(super) fn link(&self, name: &RepoName, target: &Path) -> io::Result<()> {
        self.link_in_place_of(&self.occupant(name), name, target)
    }

    pub(super) fn link_in_place_of(
        &self,
        occupant: &Occupant,
        name: &RepoName,
        target: &Path,
    ) -> io::Result<()> {
        if matches!(occupant, Occupant::Link(current) if current.as_os_str() == target.as_os_str()) {
            return Ok(());
        }
        // Even the marker of a tree that someone deleted must not come to speak for the target.
        tree::remove(&self.marker(name))?;
        if *occupant == Occupant::Nothing {
            return fs_err::os::unix::fs::symlink(target, self.tree(name));
        }
        // A command that `run` started may be reading it, so one link replaces another in one step.
        let link = self.scratch_path(&format!("link-{}", name.as_str()))?;
        fs_err::os::unix::fs::symlink(target, &link)?;
        if *occupant == Occupant::Other {
            tree::remove(&self.tree(name))?;
        }
        fs_err::rename(link, self.tree(name))
    }

    /// Clears a repository's place for a new tree. The marker goes first, so that a crash leaves none.
    pub(super) fn set_aside(&self, name: &RepoName) -> io::Result<SetAside> {
        let mut aside = SetAside { moves: Vec::new(), tree: PathBuf::new() };
        for (kind, path) in [("marker", self.marker(name)), ("tree", self.tree(name))] {
            if path.symlink_metadata().is_ok() {
                let place = self.scratch_path(&format!("{kind}-{}", name.as_str()))?;
                fs_err::rename(&path, &place)?;
                aside.moves.push((place, path));
            }
        }
        aside.tree = self.tree(name);
        Ok(aside)
    }
}

impl SetAside {
    /// Lets the new tree stand. What cannot be removed now goes with the scratch folder.
    pub(super) fn discard(mut self) {
        self.tree.clear();
        for (place, _) in self.moves.drain(..) {
            _ = tree::remove(&place);
        }
    }
}

impl Drop for SetAside {
    fn drop(&mut self) {
        if self.tree.as_os_str().is_empty() || tree::remove(&self.tree).is_ok() {
            _ = self.moves.iter().rev().try_for_each(|(place, path)| std::fs::rename(place, path));
        }
    }
}

fn lock(path: &Path, reporter: &Reporter, interrupt: &Interrupt) -> Result<File> {
    let file: File =
        fs_err::OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?.into();
    for round in 0.. {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) => interrupt.check()?,
        }
        if round == 20 {
            let holder = std::fs::read_to_string(path).unwrap_or_default();
            reporter
                .note(format_args!("waiting for process {}, which is using this output base", holder.trim()));
        }
        std::thread::sleep(Interrupt::POLL / 5);
    }
    // It only serves the message above.
    _ = file.write_all_at(format!("{:<10}", std::process::id()).as_bytes(), 0);
    Ok(file)
}
