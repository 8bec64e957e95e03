//! Gives Bazel folders of its own, whose files are links to ours where the disk allows.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags};

use super::Obstacle;
use crate::tasks::try_map_on_cores;
use crate::tree::{self, Manifest, MemberKind, Search};

/// A tree that is ready to be copied. Paths are relative, and a folder comes before what it holds.
#[derive(Default)]
pub(super) struct Tree {
    root: PathBuf,
    folders: Vec<PathBuf>,
    files: Vec<PathBuf>,
    /// Each with its target.
    links: Vec<(PathBuf, PathBuf)>,
}

/// The folders that Bazel's trees must not lead into, and where ours of repositories is for Bazel.
pub(super) struct Move<'a> {
    pub(super) ours: Vec<&'a Path>,
    pub(super) our_external: PathBuf,
    pub(super) their_external: PathBuf,
}

impl Tree {
    pub(super) fn of_entry(root: &Path, manifest: &Manifest) -> Self {
        let mut tree = Self { root: root.to_owned(), ..Self::default() };
        for member in &manifest.members {
            let path = member.path.clone();
            match &member.kind {
                MemberKind::Folder => tree.folders.push(path),
                MemberKind::File { .. } => tree.files.push(path),
                MemberKind::Link { target } => tree.links.push((path, target.clone())),
            }
        }
        tree
    }

    /// A tree of our output base. Its links to other repositories are led to Bazel's.
    pub(super) fn of_folder(root: &Path, moving: &Move) -> Result<Self, Obstacle> {
        if root.is_symlink() {
            return Err(Obstacle::Failed("the repository is a link to a folder".into()));
        }
        let mut tree = Self { root: root.to_owned(), ..Self::default() };
        tree::walk(root, |path, metadata| {
            if metadata.is_dir() {
                tree.folders.push(path);
            } else if metadata.is_symlink() {
                let target = fs_err::read_link(root.join(&path))?;
                tree.links.push((path, moving.retarget(target)?));
            } else if metadata.is_file() {
                tree.files.push(path);
            } else {
                return Err(Obstacle::Failed(format!("{} is a special file", path.display()).into()));
            }
            Ok(())
        })?;
        Ok(tree)
    }

    /// Programs write down paths without our seeing it.
    pub(super) fn check_text(&self, moving: &Move) -> Result<(), Obstacle> {
        let searches = Vec::from_iter(moving.ours.iter().map(|folder| Search::for_path(folder)));
        let check = |file: &PathBuf| {
            tree::search_file(&self.root.join(file), &searches)?;
            if searches.iter().any(Search::is_found) { Err(Obstacle::NamesOurFolders) } else { Ok(()) }
        };
        try_map_on_cores(&self.files, check).map(drop)
    }

    /// `to` must not exist.
    pub(super) fn copy_to(&self, to: &Path) -> io::Result<()> {
        fs_err::create_dir(to)?;
        let [source, target] = [&self.root, to].map(open_folder);
        let (source, target) = (source?, target?);
        for folder in &self.folders {
            rustix::fs::mkdirat(&target, folder, Mode::from_raw_mode(0o777))?;
        }
        let link = |file: &PathBuf| match rustix::fs::linkat(&source, file, &target, file, AtFlags::empty()) {
            Ok(()) => Ok(()),
            // Another disk, another owner, or too many links.
            Err(_) => fs_err::copy(self.root.join(file), to.join(file)).map(drop),
        };
        // Threads that share a folder wait for each other.
        let by_folder = Vec::from_iter(self.files.chunk_by(|a, b| a.parent() == b.parent()));
        try_map_on_cores(&by_folder, |siblings| siblings.iter().try_for_each(link))?;
        self.links.iter().try_for_each(|(path, leads_to)| Ok(rustix::fs::symlinkat(leads_to, &target, path)?))
    }
}

impl Move<'_> {
    fn retarget(&self, target: PathBuf) -> Result<PathBuf, Obstacle> {
        match target.strip_prefix(&self.our_external) {
            Ok(below) => Ok(self.their_external.join(below)),
            Err(_) if self.ours.iter().any(|folder| target.starts_with(folder)) => {
                Err(Obstacle::NamesOurFolders)
            }
            Err(_) => Ok(target),
        }
    }
}

fn open_folder(path: &Path) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}
