//! Compares a published tree with its manifest.

use std::collections::HashSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::files::{self, Interruptible};
use super::layout::EntryPaths;
use super::manifest_file;
use super::record::Header;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::tasks::try_map_on_cores;
use crate::tree::{Member, MemberKind, SEALED_MTIME};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Depth {
    /// Names, kinds, sizes and modes. Only files that lost the sealed mtime are hashed.
    Shape,
    /// Every file is hashed.
    Contents,
}

pub(super) enum Failure {
    /// Says what is wrong, for people.
    Damaged(String),
    /// Nothing is known either way.
    Unchecked(io::Error),
}

pub(super) fn entry(
    paths: &EntryPaths,
    header: &Header,
    depth: Depth,
    interrupt: &Interrupt,
) -> Result<(), Failure> {
    let manifest = manifest_file::read(&paths.manifest(), &header.manifest).map_err(|error| {
        if files::is_absence(&error) || error.kind() == ErrorKind::InvalidData {
            Failure::Damaged("its manifest is damaged".into())
        } else {
            Failure::Unchecked(error)
        }
    })?;
    let known = manifest.members.iter().map(|member| member.path.as_path()).collect();
    let checker = Checker { root: &paths.tree, known, depth, interrupt };
    checker.judge(&Member { path: "".into(), kind: MemberKind::Folder })?;
    try_map_on_cores(&manifest.members, |member| checker.judge(member)).map(drop)
}

pub(super) fn has_sealed_mtime(metadata: &Metadata) -> bool {
    metadata.modified().is_ok_and(|time| time == UNIX_EPOCH + SEALED_MTIME)
}

struct Checker<'a> {
    root: &'a Path,
    known: HashSet<&'a Path>,
    depth: Depth,
    interrupt: &'a Interrupt,
}

impl Checker<'_> {
    fn judge(&self, member: &Member) -> Result<(), Failure> {
        match self.difference(member) {
            Ok(None) => Ok(()),
            Ok(Some(difference)) => Err(Failure::Damaged(difference)),
            Err(error) if files::is_absence(&error) => Err(Failure::Damaged(describe(member, "is missing"))),
            Err(error) => Err(Failure::Unchecked(files::at(&self.root.join(&member.path))(error))),
        }
    }

    fn difference(&self, member: &Member) -> io::Result<Option<String>> {
        self.interrupt.check()?;
        let path = self.root.join(&member.path);
        let metadata = fs::symlink_metadata(&path)?;
        let same = match &member.kind {
            MemberKind::Folder if metadata.is_dir() => return self.stranger(&member.path),
            MemberKind::Folder => false,
            MemberKind::Link { target } => metadata.is_symlink() && fs::read_link(&path)? == *target,
            MemberKind::File { digest, size, executable } => {
                metadata.is_file()
                    && metadata.len() == *size
                    && (metadata.mode() & 0o100 != 0) == *executable
                    && (self.depth == Depth::Shape && has_sealed_mtime(&metadata)
                        || Digest::of_reader(Interruptible(File::open(&path)?, self.interrupt))?.0 == *digest)
            }
        };
        Ok((!same).then(|| describe(member, "was changed")))
    }

    /// Something in a folder that the manifest does not list.
    fn stranger(&self, folder: &Path) -> io::Result<Option<String>> {
        for child in fs::read_dir(self.root.join(folder))? {
            let path = folder.join(child?.file_name());
            if !self.known.contains(path.as_path()) {
                return Ok(Some(format!("{} was added", path.display())));
            }
        }
        Ok(None)
    }
}

fn describe(member: &Member, what: &str) -> String {
    if member.path.as_os_str().is_empty() {
        format!("its folder {what}")
    } else {
        format!("{} {what}", member.path.display())
    }
}
