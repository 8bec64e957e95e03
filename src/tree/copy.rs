//! Copies trees.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::{FileAttributes, Manifest, MemberKind, SEALED_MTIME, walk};
use crate::interrupt::Interrupt;
use crate::tasks::try_map_on_cores;

/// The modes that the files of a copy get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Sealed,
    Writable,
}

/// Makes `to` a copy of `from` that shares no inode with it. The system shares the blocks where it can.
pub(crate) fn copy(
    from: &Path,
    to: &Path,
    manifest: &Manifest,
    access: Access,
    interrupt: &Interrupt,
) -> io::Result<()> {
    let folders = || manifest.members.iter().filter(|member| member.kind == MemberKind::Folder);
    fs_err::create_dir(to)?;
    folders().try_for_each(|folder| fs_err::create_dir(to.join(&folder.path)))?;
    try_map_on_cores(&manifest.members, |member| {
        interrupt.check()?;
        let path = to.join(&member.path);
        match &member.kind {
            MemberKind::Folder => Ok(()),
            MemberKind::Link { target } => fs_err::os::unix::fs::symlink(target, &path),
            MemberKind::File { executable, .. } => {
                let plain = FileAttributes::plain(*executable);
                let mode = if access == Access::Sealed { plain.sealed() } else { plain }.mode();
                copy_file(&from.join(&member.path), &path, mode)
                    .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
            }
        }
    })?;
    // A rule may have taken the write bit from a folder, to keep by-products out.
    for folder in folders() {
        let mode = fs_err::symlink_metadata(from.join(&folder.path))?.mode() & 0o7777;
        if mode & 0o200 == 0 {
            fs_err::set_permissions(to.join(&folder.path), Permissions::from_mode(mode))?;
        }
    }
    Ok(())
}

/// Makes `to` a folder with the same files and links as `from`, which is about to be removed.
pub(crate) fn replicate(from: &Path, to: &Path) -> io::Result<()> {
    fs_err::create_dir(to)?;
    walk(from, |path, metadata| {
        let (old, new) = (from.join(&path), to.join(&path));
        if metadata.is_dir() {
            fs_err::create_dir(new)
        } else if metadata.is_symlink() {
            fs_err::os::unix::fs::symlink(fs_err::read_link(old)?, new)
        } else if fs_err::hard_link(&old, &new).is_err() && metadata.is_file() {
            fs_err::copy(old, new).map(drop)
        } else {
            Ok(())
        }
    })
}

fn copy_file(from: &Path, to: &Path, mode: u32) -> io::Result<()> {
    let mut copy = File::options().write(true).create_new(true).mode(mode).open(to)?;
    io::copy(&mut File::open(from)?, &mut copy)?;
    copy.set_modified(UNIX_EPOCH + SEALED_MTIME)
}
