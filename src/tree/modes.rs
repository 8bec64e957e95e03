//! The modes and times that files are given.

use std::fs::{File, FileTimes, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use rustix::fs::Mode;

/// The modification time of every published file, since the Unix epoch: 2000-01-01, which zip can hold.
pub(crate) const SEALED_MTIME: Duration = Duration::from_secs(946_684_800);

/// The mode and the modification time that a file is to get.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FileAttributes {
    mode: u32,
    modified: SystemTime,
}

impl FileAttributes {
    /// Takes a mode and a time from an archive. The owner may always read the file, and it is never setuid, setgid or
    /// sticky. `modified` counts from the Unix epoch, and defaults to now.
    pub(crate) fn new(mode: u32, modified: Option<Duration>) -> Self {
        let modified = modified.and_then(|time| SystemTime::UNIX_EPOCH.checked_add(time));
        Self { mode: mode & 0o777 | 0o400, modified: modified.unwrap_or_else(SystemTime::now) }
    }

    /// Takes the mode as it is, unlike [`Self::new`].
    pub(super) fn exact(mode: u32, modified: SystemTime) -> Self {
        Self { mode, modified }
    }

    /// Returns the attributes for a file of which only the executable bit is known.
    pub(crate) fn plain(is_executable: bool) -> Self {
        Self::new(if is_executable { 0o755 } else { 0o644 }, Some(SEALED_MTIME))
    }

    /// Returns the attributes with which such a file is published: read-only, and with the fixed time.
    pub(crate) fn sealed(self) -> Self {
        let mode = if self.is_executable() { 0o555 } else { 0o444 };
        Self::new(mode & !(*UMASK & 0o077), Some(SEALED_MTIME))
    }

    pub(crate) fn mode(self) -> u32 {
        self.mode
    }

    pub(super) fn modified(self) -> SystemTime {
        self.modified
    }

    fn is_executable(self) -> bool {
        self.mode & 0o100 != 0
    }

    /// Sets the time of a file that was created with [`Self::mode`], and its mode too if the umask took bits from it.
    pub(crate) fn finish(self, file: &File) -> io::Result<()> {
        if self.mode & *UMASK == 0 { self.set_time(file) } else { self.set(file) }
    }

    /// Sets the file's mode and time.
    pub(crate) fn set(self, file: &File) -> io::Result<()> {
        file.set_permissions(Permissions::from_mode(self.mode))?;
        self.set_time(file)
    }

    fn set_time(self, file: &File) -> io::Result<()> {
        file.set_times(FileTimes::new().set_modified(self.modified))
    }
}

/// Returns the mode that `mkdir` gives under this process's umask.
pub(super) fn new_directory_mode() -> u32 {
    0o777 & !*UMASK | 0o700
}

pub(crate) fn umask() -> u32 {
    *UMASK
}

static UMASK: LazyLock<u32> = LazyLock::new(|| reported_umask().unwrap_or_else(probed_umask));

/// Reads the umask from `/proc`, which is the only way that other threads cannot notice.
fn reported_umask() -> Option<u32> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    u32::from_str_radix(status.lines().find_map(|line| line.strip_prefix("Umask:"))?.trim(), 8).ok()
}

/// Finds the umask by setting it and putting it back, which other threads may notice for a moment.
#[allow(clippy::useless_conversion, reason = "a mode has 16 bits on macOS")]
fn probed_umask() -> u32 {
    let mask = rustix::process::umask(Mode::RWXG | Mode::RWXO);
    rustix::process::umask(mask);
    mask.bits().into()
}
