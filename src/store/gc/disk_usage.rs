//! Measures files as `du` does.

use std::collections::{HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::interrupt::Interrupt;
use crate::store::files;
use crate::tree::Inode;

/// The bytes that some files take on disk. One that has several names counts once.
#[derive(Default)]
pub(crate) struct DiskUsage {
    /// The bytes of directories, and of files that have only one name.
    unshared: u64,
    linked: HashMap<Inode, LinkedFile>,
}

struct LinkedFile {
    size: u64,
    /// How many of the file's hard links have not been seen.
    names_elsewhere: u64,
}

impl DiskUsage {
    /// Measures `path` and all below it. No link is followed.
    pub(crate) fn of(path: &Path, interrupt: &Interrupt) -> io::Result<Self> {
        Self::of_all([path.to_owned()], |_| false, interrupt)
    }

    /// Measures `paths` and all below them, except the subdirectories for which `skips` returns true. Files that vanish
    /// meanwhile, or cannot be read, are not counted.
    pub(super) fn of_all(
        paths: impl IntoIterator<Item = PathBuf>,
        skips: impl Fn(&Path) -> bool,
        interrupt: &Interrupt,
    ) -> io::Result<Self> {
        let mut usage = Self::default();
        let mut waiting = Vec::new();
        for path in paths {
            let Ok(metadata) = fs::symlink_metadata(&path) else { continue };
            usage.add(&metadata);
            if metadata.is_dir() {
                waiting.push(path);
            }
        }
        while let Some(directory) = waiting.pop() {
            interrupt.check()?;
            for member in fs::read_dir(directory).into_iter().flatten().flatten() {
                let Ok(metadata) = member.metadata() else { continue };
                if !metadata.is_dir() {
                    usage.add(&metadata);
                } else if !skips(&member.path()) {
                    usage.add(&metadata);
                    waiting.push(member.path());
                }
            }
        }
        Ok(usage)
    }

    /// Returns the bytes of all files, with each hard-linked file counted once.
    pub(crate) fn total(&self) -> u64 {
        self.without(&HashSet::new())
    }

    /// Returns the total without the hard-linked files whose inodes are in `inodes`.
    pub(super) fn without(&self, inodes: &HashSet<Inode>) -> u64 {
        let others = self.linked.iter().filter(|(inode, _)| !inodes.contains(inode));
        self.unshared + others.map(|(_, file)| file.size).sum::<u64>()
    }

    /// Returns the bytes that deleting all these files would free. A file with a hard link elsewhere frees nothing.
    pub(crate) fn exclusive(&self) -> u64 {
        let own = self.linked.values().filter(|file| file.names_elsewhere == 0);
        self.unshared + own.map(|file| file.size).sum::<u64>()
    }

    /// Counts one file or directory. Further hard links to a file add nothing to the size.
    fn add(&mut self, metadata: &Metadata) {
        let size = files::size_on_disk(metadata);
        if metadata.is_dir() || metadata.nlink() <= 1 {
            self.unshared += size;
        } else {
            let unseen = LinkedFile { size, names_elsewhere: metadata.nlink() };
            let file = self.linked.entry(Inode::of(metadata)).or_insert(unseen);
            file.names_elsewhere = file.names_elsewhere.saturating_sub(1);
        }
    }
}
