//! `fcntl` record locks, which are what Bazel takes. On Linux they do not see the `flock` of [`File::lock`].

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

/// This kind belongs to the open file. The older kind belongs to the process, whose threads then do not exclude
/// each other, and which loses it on closing any descriptor of the file. The two kinds do see each other.
#[cfg(any(target_os = "linux", target_os = "macos"))]
const SET_LOCK: libc::c_int = libc::F_OFD_SETLK;
#[cfg(not(any(target_os = "linux", target_os = "macos")))]
const SET_LOCK: libc::c_int = libc::F_SETLK;

/// A lock on a whole file, held until it is dropped.
pub(crate) struct RecordLock {
    file: File,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

impl RecordLock {
    /// Makes the file if need be, and never waits. `None` if another holds it.
    pub(crate) fn try_take(path: &Path, access: Access) -> io::Result<Option<Self>> {
        let file = fs_err::File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let kind = match access {
            Access::Shared => libc::F_RDLCK,
            Access::Exclusive => libc::F_WRLCK,
        };
        match set(file.file(), kind as libc::c_short) {
            Ok(()) => Ok(Some(Self { file: file.into() })),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(None),
            Err(error) => {
                Err(io::Error::new(error.kind(), format!("cannot lock {}: {error}", path.display())))
            }
        }
    }

    /// Changes the kind of the lock, and never waits. If another holds it too, this returns false and it stays as it was.
    pub(crate) fn try_change(&self, access: Access) -> bool {
        let kind = if access == Access::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        set(&self.file, kind as libc::c_short).is_ok()
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Frees the lock now, though copies of the file may still be open.
    pub(crate) fn release(&self) {
        if let Err(error) = set(&self.file, libc::F_UNLCK as libc::c_short) {
            tracing::debug!(%error, "a lock stays until its file is closed");
        }
    }
}

fn set(file: &File, kind: libc::c_short) -> io::Result<()> {
    // SAFETY: all its fields are integers, and zeroes mean the whole file.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    range.l_type = kind;
    // SAFETY: the descriptor is open, and `range` outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), SET_LOCK, &range) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
