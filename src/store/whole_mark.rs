//! Whole marks show that no power cut has damaged a tree, so a hit need not hash it and no fetch waits for the disk.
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

/// The scope of a mark that holds in every boot, because the tree was read back from the disk.
const ON_DISK: &str = "disk";

/// Marks a tree that this process has just written as whole, for the rest of this boot.
pub(super) fn create(paths: &EntryPaths) {
    if let (Some(boot), Ok(root)) = (current_boot(), fs::symlink_metadata(&paths.tree)) {
        // Without a mark, the next hit checks the tree.
        best_effort(
            "mark a tree as whole",
            File::create_new(paths.beside(&format!("{}{boot}", mark_prefix(&root)))),
        );
    }
}

/// Returns whether the tree, whose root has the metadata `root`, has a whole mark that is valid now.
pub(super) fn exists(paths: &EntryPaths, root: &Metadata) -> bool {
    let prefix = mark_prefix(root);
    let marks = || valid_scopes().map(|scope| paths.beside(&format!("{prefix}{scope}")));
    let exists = |mark: PathBuf| rustix::fs::access(mark, Access::EXISTS).is_ok();
    marks().any(exists) || marks().filter_map(|mark| private_mark_path(&mark)).any(exists)
}

/// Returns the scopes for which a mark is valid now: this boot, which is the likelier, and [`ON_DISK`].
fn valid_scopes() -> impl Iterator<Item = &'static str> {
    current_boot().into_iter().chain([ON_DISK])
}

/// Runs `check` on a tree, as deeply as its existing `marks` (given by their suffixes) call for. If the tree passes and
/// had no valid mark, a new one replaces the others. On a system without a boot ID, that first waits for all disks to
/// sync.
pub(super) fn check_and_mark<T>(
    paths: &EntryPaths,
    root: &Metadata,
    marks: &[String],
    check: impl FnOnce(Depth) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let prefix = mark_prefix(root);
    let scopes = || marks.iter().filter_map(|mark| mark.strip_prefix(&prefix));
    if scopes().any(|scope| valid_scopes().any(|present| present == scope)) {
        return check(Depth::Shape);
    }
    // If this very directory was whole in an earlier boot, then what is there now came from the disk.
    let boot = if scopes().next().is_some() { None } else { current_boot() };
    let mark = paths.beside(&format!("{prefix}{}", boot.unwrap_or(ON_DISK)));
    if private_mark_path(&mark).is_some_and(|path| path.exists()) {
        return check(Depth::Shape);
    }

    let checked = check(required_depth(root, marks))?;
    if current_boot().is_none() {
        rustix::fs::sync();
    }
    if File::create(&mark).is_ok() {
        for outdated in marks {
            files::discard(&paths.beside(outdated));
        }
    } else {
        best_effort("mark a tree as whole", create_private_mark(&mark));
    }
    Ok(checked)
}

/// Decides how deeply to check a tree that has no valid mark. A power cut can leave a file of the right size with the
/// wrong bytes, so a tree that may have been only in memory during one is hashed. For a tree that was copied or
/// touched, the cheaper check is enough.
fn required_depth(root: &Metadata, marks: &[String]) -> Depth {
    let inode = format!("{PREFIX}{:x}-", root.ino());
    let from_earlier_boot = |mark: &String| {
        let scope = mark.rsplit('-').next();
        mark.starts_with(&inode) && scope != Some(ON_DISK) && scope != current_boot()
    };
    if marks.is_empty() || marks.iter().any(from_earlier_boot) { Depth::Contents } else { Depth::Shape }
}

/// Returns the start of a mark's suffix, which names the tree's root by inode and ctime. The scope follows it.
fn mark_prefix(root: &Metadata) -> String {
    format!("{PREFIX}{:x}-{:x}{:08x}-", root.ino(), root.ctime(), root.ctime_nsec())
}

/// Returns the temporary directory where this user keeps marks for caches that they cannot write.
fn private_directory() -> PathBuf {
    std::env::temp_dir().join(format!("repofetch-witnesses-{}", rustix::process::geteuid().as_raw()))
}

/// Returns the path that `mark` has in the private directory, or `None` if that is absent or others can write to it.
fn private_mark_path(mark: &Path) -> Option<PathBuf> {
    let path = private_directory();
    let metadata = fs::symlink_metadata(&path).ok()?;
    let is_ours = metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0;
    (metadata.is_dir() && is_ours).then_some(path.join(mark.file_name()?))
}

/// Creates `mark` in this user's private directory, for a cache that cannot be written.
fn create_private_mark(mark: &Path) -> io::Result<File> {
    DirBuilder::new().mode(0o700).recursive(true).create(private_directory())?;
    File::create(private_mark_path(mark).ok_or(io::ErrorKind::PermissionDenied)?)
}

/// Returns a short hash of the kernel's boot ID, or `None` if the system has none.
pub(super) fn current_boot() -> Option<&'static str> {
    static BOOT: OnceLock<Option<String>> = OnceLock::new();
    BOOT.get_or_init(|| boot_id().map(|id| faster_hex::hex_string(&Digest::of(id).0[..6]))).as_deref()
}

/// Returns the ID that the kernel chooses anew at each boot.
#[cfg(not(target_os = "macos"))]
fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}

/// Returns the ID that the kernel chooses anew at each boot.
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
