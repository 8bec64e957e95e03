//! Knows that a tree has survived power cuts without hashing it again, and without ever having waited for the disk.
//!
//! A mark is an empty file beside a tree. Its name says which directory was whole (inode and ctime, so
//! a copy or a change at the top voids it), and for how long that holds: one boot, or for good.

use std::fs::{self, DirBuilder, File, Metadata};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::Access;

use super::check::{Depth, Failure};
use super::files;
use super::layout::EntryPaths;
use crate::best_effort::best_effort;
use crate::digest::Digest;

/// What the suffix of a mark starts with.
pub(super) const PREFIX: &str = "whole-";

/// In place of a boot: the tree was read back from the disk.
const ON_DISK: &str = "disk";

/// Notes that a tree which this process has just written is whole.
pub(super) fn attest(paths: &EntryPaths) {
    if let (Some(boot), Ok(root)) = (this_boot(), fs::symlink_metadata(&paths.tree)) {
        // Without a mark, the next hit checks the tree.
        best_effort(
            "mark a tree as whole",
            File::create_new(paths.beside(&format!("{}{boot}", identity(&root)))),
        );
    }
}

/// Whether a tree has a mark that holds now.
pub(super) fn is_there(paths: &EntryPaths, root: &Metadata) -> bool {
    let identity = identity(root);
    let marks = || present_scopes().map(|scope| paths.beside(&format!("{identity}{scope}")));
    let exists = |mark: PathBuf| rustix::fs::access(mark, Access::EXISTS).is_ok();
    marks().any(exists) || marks().filter_map(|mark| private_twin(&mark)).any(exists)
}

/// The scopes for which a mark holds now, the likelier first.
fn present_scopes() -> impl Iterator<Item = &'static str> {
    this_boot().into_iter().chain([ON_DISK])
}

/// Checks a tree as deeply as its `marks` (their suffixes) call for, and leaves a mark that holds now.
pub(super) fn confirm<T>(
    paths: &EntryPaths,
    root: &Metadata,
    marks: &[String],
    check: impl FnOnce(Depth) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let identity = identity(root);
    let scopes = || marks.iter().filter_map(|mark| mark.strip_prefix(&identity));
    if scopes().any(|scope| present_scopes().any(|present| present == scope)) {
        return check(Depth::Shape);
    }
    // If this very directory was whole in an earlier boot, then what is there now came from the disk.
    let boot = if scopes().next().is_some() { None } else { this_boot() };
    let mark = paths.beside(&format!("{identity}{}", boot.unwrap_or(ON_DISK)));
    if private_twin(&mark).is_some_and(|path| path.exists()) {
        return check(Depth::Shape);
    }

    let checked = check(depth(root, marks))?;
    if this_boot().is_none() {
        rustix::fs::sync();
    }
    if File::create(&mark).is_ok() {
        for outdated in marks {
            files::discard(&paths.beside(outdated));
        }
    } else {
        best_effort("mark a tree as whole", create_private_twin(&mark));
    }
    Ok(checked)
}

/// A power cut can leave a file of the right size with the wrong bytes, so a tree that may have been in
/// memory during one is hashed. A copy, or a tree that someone touched, gives itself away more cheaply.
fn depth(root: &Metadata, marks: &[String]) -> Depth {
    let inode = format!("{PREFIX}{:x}-", root.ino());
    let from_earlier_boot = |mark: &String| {
        let scope = mark.rsplit('-').next();
        mark.starts_with(&inode) && scope != Some(ON_DISK) && scope != this_boot()
    };
    if marks.is_empty() || marks.iter().any(from_earlier_boot) { Depth::Contents } else { Depth::Shape }
}

/// A mark's suffix up to its scope.
fn identity(root: &Metadata) -> String {
    format!("{PREFIX}{:x}-{:x}{:08x}-", root.ino(), root.ctime(), root.ctime_nsec())
}

/// Where a user keeps marks for caches that they cannot write.
fn private_path() -> PathBuf {
    std::env::temp_dir().join(format!("repofetch-witnesses-{}", rustix::process::geteuid().as_raw()))
}

fn private_twin(mark: &Path) -> Option<PathBuf> {
    let path = private_path();
    let metadata = fs::symlink_metadata(&path).ok()?;
    let is_ours = metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0;
    (metadata.is_dir() && is_ours).then_some(path.join(mark.file_name()?))
}

/// Creates `mark` in this user's private directory, for a cache that cannot be written.
fn create_private_twin(mark: &Path) -> io::Result<File> {
    DirBuilder::new().mode(0o700).recursive(true).create(private_path())?;
    File::create(private_twin(mark).ok_or(io::ErrorKind::PermissionDenied)?)
}

/// A short name for the time since the system started, if the system tells.
pub(super) fn this_boot() -> Option<&'static str> {
    static BOOT: OnceLock<Option<String>> = OnceLock::new();
    BOOT.get_or_init(|| boot_id().map(|id| faster_hex::hex_string(&Digest::of(id).0[..6]))).as_deref()
}

#[cfg(not(target_os = "macos"))]
fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}

#[cfg(target_os = "macos")]
fn boot_id() -> Option<Vec<u8>> {
    let mut id = vec![0; 64];
    let mut length = id.len();
    let name = c"kern.bootsessionuuid".as_ptr();
    // SAFETY: the kernel writes at most `length` bytes to `id`.
    let status =
        unsafe { libc::sysctlbyname(name, id.as_mut_ptr().cast(), &mut length, std::ptr::null_mut(), 0) };
    (status == 0).then_some(id)
}
