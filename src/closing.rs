//! Closes a file that was written.

use std::fs::File;
use std::io;
use std::os::fd::IntoRawFd;

/// NFS and quotas may report a failed write only at `close`, whose result dropping a file ignores.
pub(crate) fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was the file's own, and nothing uses it again.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
