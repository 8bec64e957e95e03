//! Exclusive locks that processes wait for. They are the kernel's, so a killed process frees them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use super::{Store, files};
use crate::digest::Digest;
use crate::interrupt::Interrupt;

/// A shorter wait is not worth a message.
const QUIET_WAIT: Duration = Duration::from_millis(200);
const QUIET_WAIT_FOR_INDEX: Duration = Duration::from_secs(2);

const FIRST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// How long to wait for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LockTimeout {
    Unlimited,
    AtMost(Duration),
}

/// The right to run the rule for one key. It saves work; nothing breaks if two run it all the same.
pub(crate) struct KeyLock {
    /// Whether another had it first.
    pub(crate) was_contended: bool,
    path: PathBuf,
    _file: File,
}

impl Drop for KeyLock {
    fn drop(&mut self) {
        // Waiters notice that the file they locked has no name, and start over.
        let _ = fs::remove_file(&self.path);
    }
}

impl Store {
    /// Waits until no other thread or process fetches for `key`. `None` if the cache cannot be written,
    /// or if patience ran out.
    pub(crate) fn lock_key(&self, key: &Digest, timeout: LockTimeout) -> io::Result<Option<KeyLock>> {
        let path = self.0.layout.key_lock(key);
        let mut wait = Wait::new(timeout, QUIET_WAIT, &self.0.interrupt);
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
            if !wait.lock(&file, &path, announce)? {
                return Ok(None);
            }
            if file.metadata()?.nlink() > 0 {
                let system = rustix::system::uname();
                let holder =
                    format!("process {} on {}\n", std::process::id(), system.nodename().to_string_lossy());
                let _ = file.write_all_at(holder.as_bytes(), 0);
                return Ok(Some(KeyLock { was_contended: wait.has_waited, path, _file: file }));
            }
        }
    }

    /// The right to read and write the index, and to evict for size. It lasts until the file is closed.
    pub(super) fn lock_index(&self) -> io::Result<File> {
        let path = self.0.layout.index_lock();
        let file = open_lock(&path)?;
        Wait::new(LockTimeout::Unlimited, QUIET_WAIT_FOR_INDEX, &self.0.interrupt).lock(
            &file,
            &path,
            || {
                self.0.reporter.note(format_args!("waiting for the process that holds {}", path.display()));
            },
        )?;
        Ok(file)
    }
}

fn open_lock(path: &Path) -> io::Result<File> {
    files::in_directory(path, || File::options().write(true).create(true).truncate(false).open(path))
        // Another user's lock file may not be ours to write.
        .or_else(
            |error| {
                if files::is_read_only(&error) { File::open(path).map_err(|_| error) } else { Err(error) }
            },
        )
        .map_err(files::at(path))
}

/// A wait that polls, since a blocking lock would not see an interrupt.
struct Wait<'a> {
    started: Instant,
    timeout: LockTimeout,
    has_waited: bool,
    /// `None` once the wait has been announced.
    quiet: Option<Duration>,
    interrupt: &'a Interrupt,
}

impl<'a> Wait<'a> {
    fn new(timeout: LockTimeout, quiet: Duration, interrupt: &'a Interrupt) -> Self {
        Self { started: Instant::now(), timeout, has_waited: false, quiet: Some(quiet), interrupt }
    }

    /// False if patience ran out.
    fn lock(&mut self, file: &File, path: &Path, announce: impl Fn()) -> io::Result<bool> {
        while !files::seize(file) {
            self.has_waited = true;
            self.interrupt.check()?;
            let waited = self.started.elapsed();
            if matches!(self.timeout, LockTimeout::AtMost(limit) if waited >= limit) {
                tracing::debug!(lock = %path.display(), ?waited, "gave up waiting for a lock");
                return Ok(false);
            }
            if self.quiet.take_if(|quiet| waited >= *quiet).is_some() {
                announce();
            }
            thread::sleep((waited / 8).clamp(FIRST_PAUSE, LONGEST_PAUSE));
        }
        if self.has_waited {
            tracing::debug!(lock = %path.display(), waited = ?self.started.elapsed(), "waited for a lock");
        }
        Ok(true)
    }
}
