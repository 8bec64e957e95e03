//! File operations that stay right while other processes use the same folder.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

/// How often an operation starts over because a collector removed what it had just made.
const RACE_ATTEMPTS: usize = 16;

pub(super) const TEMPORARY_PREFIX: &str = "tmp-";

/// Runs `create`, and makes the folder of `path` if that is what it lacks.
pub(super) fn in_folder<T>(path: &Path, mut create: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..RACE_ATTEMPTS {
        match create() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(path.parent().ok_or(error)?)?;
            }
            result => return result,
        }
    }
    create()
}

/// Creates a file under a shared lock, which tells collectors that its maker lives.
pub(super) fn create_held(path: &Path) -> io::Result<File> {
    for _ in 0..RACE_ATTEMPTS {
        let file = in_folder(path, || File::create_new(path))?;
        // A collector may take the file for litter before the lock is on it.
        if share(&file) && file.metadata()?.nlink() > 0 {
            return Ok(file);
        }
        let _ = fs::remove_file(path);
    }
    Err(io::Error::other("another process keeps removing the file"))
}

/// Takes a shared lock, unless a collector holds the file. Where there are no locks, nothing is held.
pub(super) fn share(file: &File) -> bool {
    !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))
}

/// Notes a use. Unlike a chosen time, "now" may be set by anyone who may write the file.
pub(super) fn renew(file: &File) {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    // A read-only cache works without.
    let _ = rustix::fs::futimens(file, &Timestamps { last_access: now, last_modification: now });
}

/// Names the path in an error.
pub(super) fn at(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// A held file that goes when it is dropped, unless it was moved into place. Its mode follows the umask.
pub(super) struct Temporary {
    file: File,
    /// `None` once it is in place.
    path: Option<PathBuf>,
}

impl Temporary {
    pub(super) fn new_in(folder: &Path) -> io::Result<Self> {
        let path = folder.join(format!("{TEMPORARY_PREFIX}{:016x}", random()));
        let file = create_held(&path).map_err(at(folder))?;
        Ok(Self { file, path: Some(path) })
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn move_to(&mut self, target: &Path) -> io::Result<()> {
        if let Some(path) = &self.path {
            in_folder(target, || fs::rename(path, target)).map_err(at(target))?;
            self.path = None;
        }
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
    }
}

/// Seeded by the system, so that processes which start in the same instant still differ.
pub(super) fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}
