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
    _file: File,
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
        // SAFETY: all its fields are integers, and zeroes mean the whole file.
        let mut range: libc::flock = unsafe { std::mem::zeroed() };
        range.l_type = match access {
            Access::Shared => libc::F_RDLCK,
            Access::Exclusive => libc::F_WRLCK,
        } as libc::c_short;
        // SAFETY: the descriptor is open, and `range` outlives the call.
        if unsafe { libc::fcntl(file.as_raw_fd(), SET_LOCK, &range) } == 0 {
            return Ok(Some(Self { _file: file.into() }));
        }
        match io::Error::last_os_error() {
            error if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(None),
            error => Err(io::Error::new(error.kind(), format!("cannot lock {}: {error}", path.display()))),
        }
    }
}
