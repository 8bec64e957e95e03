//! The folder that holds one workspace's repositories. One process uses it at a time.
//!
//! ```text
//! external/<name>          the tree, or a link to it
//! external/@<name>.json    its marker, unless it is a link to an entry
//! extensions/<prefix>      an extension's result, or a link to it
//! notes/, stamps.json      what resolution concluded, and the hashes of large files
//! repofetch-scratch/       what is being made or replaced; emptied when the folder is opened
//! lock
//! ```
//!
//! Commands keep a few files of their own there. `ops/clean.rs` lists every name.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::marker::{EntryCopy, Marker};
use crate::interp::Site;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::tasks;
use crate::tree::{self, Draft};

pub(crate) struct OutputBase {
    root: PathBuf,
    lock: Arc<File>,
    /// Held to replace what is in `external`. One thread may fetch a repository while another copies it for a program.
    replacing: Mutex<()>,
}

/// What is at the place of a repository, or of an extension's result.
#[derive(PartialEq, Eq)]
pub(super) enum Occupant {
    Nothing,
    Link(PathBuf),
    Other,
}

impl Occupant {
    pub(super) fn of(path: &Path) -> Self {
        match std::fs::read_link(path) {
            Ok(target) => Self::Link(target),
            Err(error) if error.kind() == ErrorKind::NotFound => Self::Nothing,
            Err(_) => Self::Other,
        }
    }
}

/// A repository's old tree and marker, out of the way. Dropping this puts them back.
pub(super) struct SetAside {
    /// Where each is, and where it was.
    moves: Vec<(PathBuf, PathBuf)>,
    tree: PathBuf,
}

impl OutputBase {
    pub(crate) fn open(path: &Path, reporter: &Reporter, interrupt: &Interrupt) -> Result<Self> {
        if path.join("DO_NOT_BUILD_HERE").exists() {
            bail!(
                "{} is an output base of Bazel's; give --output_base a folder for repofetch alone",
                path.display()
            );
        }
        let context =
            || format!("cannot use the output base {}; choose another with --output_base", path.display());
        let lock = loop {
            fs_err::create_dir_all(path).with_context(context)?;
            let lock = lock(&path.join("lock"), reporter, interrupt).with_context(context)?;
            // `clean` may have removed it while we waited.
            if lock.metadata()?.nlink() > 0 {
                break lock;
            }
        };
        fs_err::create_dir_all(path.join("external")).with_context(context)?;
        let root = fs_err::canonicalize(path)?;
        let base = Self { root, lock: Arc::new(lock), replacing: Mutex::default() };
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

    pub(super) fn extension(&self, prefix: &str) -> PathBuf {
        self.root.join("extensions").join(prefix)
    }

    pub(super) fn site(&self, draft: &Arc<Draft>) -> Site {
        Site { draft: Arc::clone(draft), output_base_lock: Arc::clone(&self.lock) }
    }

    pub(super) fn occupant(&self, name: &RepoName) -> Occupant {
        Occupant::of(&self.tree(name))
    }

    /// The marker of a tree that is there, whether it is up to date or not.
    pub(super) fn read_marker(&self, name: &RepoName) -> Option<Marker> {
        let marker = serde_json::from_slice(&std::fs::read(self.marker(name)).ok()?).ok()?;
        self.tree(name).is_dir().then_some(marker)
    }

    pub(super) fn write_marker(&self, name: &RepoName, marker: &Marker) -> io::Result<()> {
        fs_err::write(self.marker(name), serde_json::to_vec(marker)?)
    }

    /// Makes a tree that is not shared out of date.
    pub(crate) fn remove_marker(&self, name: &RepoName) -> io::Result<()> {
        tree::remove(&self.marker(name)).map(drop)
    }

    /// Puts the folder `copy` in place of a repository's link to the entry that it was made from.
    pub(super) fn replace_link(&self, name: &RepoName, copy: &Path, marker: EntryCopy) -> io::Result<()> {
        let _replacing = tasks::lock(&self.replacing);
        if self.occupant(name) == Occupant::Link(marker.of.to_path()) {
            exchange(copy, &self.tree(name))?;
            self.write_marker(name, &Marker::Copy(marker))?;
        }
        tree::remove(copy).map(drop)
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
        let _replacing = (*occupant != Occupant::Nothing).then(|| tasks::lock(&self.replacing));
        // Even the marker of a tree that someone deleted must not come to speak for the target.
        self.remove_marker(name)?;
        if *occupant == Occupant::Nothing {
            return fs_err::os::unix::fs::symlink(target, self.tree(name));
        }
        // A command that `run` started may be reading it, so one link replaces another in one step.
        let link = self.scratch_path(&format!("link-{}", name.as_str()))?;
        fs_err::os::unix::fs::symlink(target, &link)?;
        if self.occupant(name) == Occupant::Other {
            tree::remove(&self.tree(name))?;
        }
        fs_err::rename(link, self.tree(name))
    }

    /// Clears a repository's place for a new tree. The marker goes first, so that a crash leaves none.
    pub(super) fn set_aside(&self, name: &RepoName) -> io::Result<SetAside> {
        let _replacing = tasks::lock(&self.replacing);
        let mut aside = SetAside { moves: Vec::new(), tree: PathBuf::new() };
        for (kind, path) in [("marker", self.marker(name)), ("tree", self.tree(name))] {
            if path.symlink_metadata().is_ok() {
                let place = self.scratch_path(&format!("{kind}-{}", name.as_str()))?;
                move_away(&path, &place)?;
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

/// Others may be reading through `link`, so it gives way in one step where the file system can do that.
fn exchange(folder: &Path, link: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    renameat_with(CWD, folder, CWD, link, RenameFlags::EXCHANGE)
        .or_else(|_| fs_err::remove_file(link).and_then(|()| fs_err::rename(folder, link)))
}

/// An overlay file system cannot rename a folder that comes from a container's image, but can link to its files.
fn move_away(from: &Path, to: &Path) -> io::Result<()> {
    match fs_err::rename(from, to) {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => {
            tree::replicate(from, to)?;
            tree::remove(from).map(drop)
        }
        result => result,
    }
}

fn lock(path: &Path, reporter: &Reporter, interrupt: &Interrupt) -> Result<File> {
    let file: File =
        fs_err::OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?.into();
    let started = Instant::now();
    for round in 0.. {
        match file.try_lock() {
            Ok(()) if round == 0 => break,
            Ok(()) => {
                tracing::debug!(waited = ?started.elapsed(), "waited for the output base");
                break;
            }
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
