//! Exclusive locks that processes wait for. They are the kernel's, so a killed process frees them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Store, files};
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::wait::Wait;

/// A shorter wait is not worth a message.
const QUIET_WAIT: Duration = Duration::from_millis(200);
const QUIET_WAIT_FOR_INDEX: Duration = Duration::from_secs(2);

/// How long to wait for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockTimeout {
    Unlimited,
    AtMost(Duration),
}

/// The right to run the rule for one key. It only saves work: nothing breaks if two processes run the rule anyway.
pub(crate) struct KeyLock {
    /// Whether another thread or process held the lock first, and so may have published an entry meanwhile.
    pub(crate) was_contended: bool,
    path: PathBuf,
    _file: File,
}

impl Drop for KeyLock {
    fn drop(&mut self) {
        // A waiter notices that the file it has locked was deleted, and starts over.
        files::discard(&self.path);
    }
}

impl Store {
    /// Takes the lock for `key`, and waits while another thread or process holds it. Returns `None` if the cache cannot
    /// be written, or on a timeout.
    pub(crate) fn lock_key(&self, key: &Digest, timeout: LockTimeout) -> io::Result<Option<KeyLock>> {
        let path = self.0.layout.key_lock(key);
        let timeout = match timeout {
            LockTimeout::Unlimited => None,
            LockTimeout::AtMost(limit) => Some(limit),
        };
        let mut wait = Wait::new(timeout, &self.0.interrupt);
        let announce = || {
            let holder = fs::read_to_string(&path).unwrap_or_default();
            let holder = holder.lines().next().unwrap_or("another process");
            self.0.reporter.note(format_args!("waiting for {holder}, which is fetching the same repository"));
        };
        loop {
            let file = match open_lock(&path) {
                Err(error) if files::is_read_only(&error) => return Ok(None),
                result => result?,
            };
            if !wait_for_lock(&file, &path, &mut wait, QUIET_WAIT, announce)? {
                return Ok(None);
            }
            if file.metadata()?.nlink() > 0 {
                let system = rustix::system::uname();
                let holder =
                    format!("process {} on {}\n", std::process::id(), system.nodename().to_string_lossy());
                best_effort("name this process in a lock file", file.write_all_at(holder.as_bytes(), 0));
                return Ok(Some(KeyLock { was_contended: wait.has_paused(), path, _file: file }));
            }
        }
    }

    /// Waits for the lock that is needed to use the index and to evict for size. It is held until the file is closed.
    pub(super) fn lock_index(&self) -> io::Result<File> {
        let path = self.0.layout.index_lock();
        let file = open_lock(&path)?;
        let announce =
            || self.0.reporter.note(format_args!("waiting for the process that holds {}", path.display()));
        wait_for_lock(&file, &path, &mut Wait::new(None, &self.0.interrupt), QUIET_WAIT_FOR_INDEX, announce)?;
        Ok(file)
    }
}

/// Opens a lock file, which it creates if need be. Another user's lock file may have to be opened read-only.
fn open_lock(path: &Path) -> io::Result<File> {
    let create = || File::options().write(true).create(true).truncate(false).open(path);
    let opened = match files::with_parent_directory(path, create) {
        Err(error) if files::is_read_only(&error) => File::open(path).map_err(|_| error),
        opened => opened,
    };
    opened.map_err(files::with_path(path))
}

/// Locks `file` exclusively, and calls `announce` once if that takes longer than `quiet`. Returns false on a timeout.
fn wait_for_lock(
    file: &File,
    path: &Path,
    wait: &mut Wait,
    quiet: Duration,
    announce: impl Fn(),
) -> io::Result<bool> {
    while !files::try_lock_exclusive(file) {
        if !wait.pause()? {
            tracing::debug!(lock = %path.display(), waited = ?wait.elapsed(), "gave up waiting for a lock");
            return Ok(false);
        }
        if wait.should_announce(quiet) {
            announce();
        }
    }
    if wait.has_paused() {
        tracing::debug!(lock = %path.display(), waited = ?wait.elapsed(), "waited for a lock");
    }
    Ok(true)
}
