//! Copies trees. The system shares the blocks where it can, but no copy shares an inode with an entry.

use std::collections::HashMap;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};

use super::modes::new_directory_mode;
use super::originals::{Original, OriginalTree};
use super::sealed_files::Inode;
use super::{FileAttributes, Manifest, Member, MemberKind, walk};
use crate::interrupt::Interrupt;
use crate::tasks::try_map_on_cores;

/// Makes `to` a sealed copy of the sealed tree `from`.
pub(crate) fn copy_sealed(
    from: &Path,
    to: &Path,
    manifest: &Manifest,
    interrupt: &Interrupt,
) -> io::Result<()> {
    create_directories(to, manifest)?;
    try_map_on_cores(&manifest.members, |member| {
        interrupt.check()?;
        let path = to.join(&member.path);
        match &member.kind {
            MemberKind::Directory => Ok(()),
            MemberKind::Link { target } => fs_err::os::unix::fs::symlink(target, &path),
            MemberKind::File { executable, .. } => {
                copy_file(&from.join(&member.path), &path, FileAttributes::plain(*executable).sealed())
            }
        }
    })?;
    // A rule may have taken the write bit from a directory, to keep by-products out.
    for directory in directories(manifest) {
        let mode = fs_err::symlink_metadata(from.join(&directory.path))?.mode() & 0o7777;
        if mode & 0o200 == 0 {
            fs_err::set_permissions(to.join(&directory.path), Permissions::from_mode(mode))?;
        }
    }
    Ok(())
}

/// Makes `to` the tree that the rule left, from the sealed tree `from`. Absolute links lead into `home`, which is
/// where the copy will be used.
pub(crate) fn copy_as_made(
    from: &Path,
    to: &Path,
    home: &Path,
    manifest: &Manifest,
    interrupt: &Interrupt,
) -> io::Result<()> {
    let restorer = Restorer::new(to, home, manifest);
    create_directories(to, manifest)?;
    restorer.restore(interrupt, |member, place, attributes| match attributes {
        Some(attributes) => copy_file(&from.join(&member.path), place, attributes),
        None => Ok(()),
    })
}

/// Turns a sealed tree that is in no cache back into the tree that the rule left.
pub(crate) fn unseal(root: &Path, manifest: &Manifest, interrupt: &Interrupt) -> io::Result<()> {
    Restorer::new(root, root, manifest).restore(interrupt, |_, place, attributes| match attributes {
        Some(attributes) => attributes.set(fs_err::File::open(place)?.file()),
        None => fs_err::remove_file(place),
    })
}

/// Makes `to` the same tree as `from`, for a caller that could not rename `from` and is about to remove it. Files are
/// hard-linked where that works, and else copied.
pub(crate) fn replicate(from: &Path, to: &Path) -> io::Result<()> {
    fs_err::create_dir(to)?;
    let mut directories = vec![(to.to_owned(), fs_err::symlink_metadata(from)?)];
    let mut first_names = HashMap::<Inode, PathBuf>::new();
    walk(from, |path, metadata: &Metadata| {
        let (old, new) = (from.join(&path), to.join(&path));
        if metadata.is_dir() {
            directories.push((new.clone(), metadata.clone()));
            return fs_err::create_dir(new);
        }
        if metadata.is_symlink() {
            fs_err::os::unix::fs::symlink(fs_err::read_link(old)?, &new)?;
            return set_time(&new, metadata.modified()?);
        }
        if let Some(first) = first_names.get(&Inode::of(metadata)) {
            return fs_err::hard_link(first, new);
        }
        if metadata.nlink() > 1 {
            first_names.insert(Inode::of(metadata), new.clone());
        }
        if fs_err::hard_link(&old, &new).is_ok() || !metadata.is_file() {
            return Ok(());
        }
        copy_file(&old, &new, FileAttributes::exact(metadata.mode() & 0o7777, metadata.modified()?))
    })?;
    directories.iter().rev().try_for_each(|(path, metadata)| {
        set_time(path, metadata.modified()?)?;
        fs_err::set_permissions(path, metadata.permissions())
    })
}

/// Gives the members of a tree at `root` their original modes, times and links.
struct Restorer<'a> {
    root: &'a Path,
    home: &'a Path,
    members: &'a [Member],
    originals: OriginalTree,
    now: SystemTime,
}

impl<'a> Restorer<'a> {
    fn new(root: &'a Path, home: &'a Path, manifest: &'a Manifest) -> Self {
        let members = &manifest.members[..];
        let originals = manifest.originals.as_ref().and_then(|originals| originals.decode_for(members));
        let originals = originals.unwrap_or_else(|| OriginalTree::plain(members));
        Self { root, home, members, originals, now: SystemTime::now() }
    }

    /// Restores every member; the directories must exist. `prepare` is called for each file and link. Given attributes,
    /// it must leave a file that has them. Given none, it must leave the path free for a link.
    fn restore(
        &self,
        interrupt: &Interrupt,
        prepare: impl Fn(&Member, &Path, Option<FileAttributes>) -> io::Result<()> + Sync,
    ) -> io::Result<()> {
        let all = Vec::from_iter(self.members.iter().zip(&self.originals.members));
        // Threads that share a directory wait for each other.
        let by_directory = Vec::from_iter(all.chunk_by(|a, b| a.0.path.parent() == b.0.path.parent()));
        try_map_on_cores(&by_directory, |siblings| {
            siblings.iter().try_for_each(|(member, original)| {
                interrupt.check()?;
                let place = self.root.join(&member.path);
                let modified = original.modified(self.now);
                match &member.kind {
                    MemberKind::Directory => Ok(()),
                    MemberKind::File { .. } if original.hard_link_to().is_some() => {
                        prepare(member, &place, None)
                    }
                    MemberKind::File { .. } => {
                        prepare(member, &place, Some(FileAttributes::exact(original.mode(), modified)))
                    }
                    MemberKind::Link { target } => {
                        prepare(member, &place, None)?;
                        let absolute = original.absolute_rest().map(|rest| self.home.join(rest));
                        fs_err::os::unix::fs::symlink(absolute.as_ref().unwrap_or(target), &place)?;
                        set_time(&place, modified)
                    }
                }
            })
        })?;
        for (member, original) in &all {
            if let Some(first) = original.hard_link_to() {
                fs_err::hard_link(self.root.join(&self.members[first].path), self.root.join(&member.path))?;
            }
        }
        // A directory comes after all that it holds, since its mode may forbid further changes.
        for (member, original) in all.iter().rev().filter(|(member, _)| member.kind == MemberKind::Directory)
        {
            self.restore_directory(&self.root.join(&member.path), original)?;
        }
        self.restore_directory(self.root, &self.originals.root)
    }

    /// Gives a directory its original time and mode.
    fn restore_directory(&self, path: &Path, original: &Original) -> io::Result<()> {
        set_time(path, original.modified(self.now))?;
        // Leaving the usual mode alone keeps setgid, and what a default ACL granted.
        if original.mode() == new_directory_mode() {
            return Ok(());
        }
        fs_err::set_permissions(path, Permissions::from_mode(original.mode()))
    }
}

fn directories(manifest: &Manifest) -> impl Iterator<Item = &Member> {
    manifest.members.iter().filter(|member| member.kind == MemberKind::Directory)
}

fn create_directories(root: &Path, manifest: &Manifest) -> io::Result<()> {
    fs_err::create_dir(root)?;
    directories(manifest).try_for_each(|directory| fs_err::create_dir(root.join(&directory.path)))
}

/// Copies a file to the new path `to`, with the given mode and time.
fn copy_file(from: &Path, to: &Path, attributes: FileAttributes) -> io::Result<()> {
    let copy = || {
        let mut copy = File::options().write(true).create_new(true).mode(attributes.mode()).open(to)?;
        io::copy(&mut File::open(from)?, &mut copy)?;
        attributes.finish(&copy)?;
        crate::closing::close(copy)
    };
    copy().map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", to.display())))
}

/// Sets the modification time of `path` itself, even if it is a link.
fn set_time(path: &Path, modified: SystemTime) -> io::Result<()> {
    let since_epoch = modified.duration_since(UNIX_EPOCH).unwrap_or_default();
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec::try_from(since_epoch).map_err(io::Error::other)?,
    };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
