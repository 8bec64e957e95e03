//! Keeps Bazel's commands out of its output base while we write there.
//!
//! A client holds `lock` while it starts the server and until it has sent its command. So holding the lock keeps new
//! commands out, but only the server can tell whether one is under way.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::server::Server;
use super::{BazelOutputBase, Obstacle};
use crate::interrupt::Interrupt;
use crate::record_lock::{Access, RecordLock};
use crate::report::Reporter;
use crate::tasks::lock;
use crate::wait::Wait;

const QUIET_WAIT: Duration = Duration::from_millis(500);

/// The client's lock must be replaced before its server listens, so this pause does not grow.
const POLL: Duration = Duration::from_millis(3);

/// Bazel's own client waits this long for a server to start.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// While this lives, no command of Bazel's runs in the output base, and none can start.
pub(crate) struct Hold {
    lock: RecordLock,
    /// A server that has run commands remembers the trees that it has looked at, so none may be replaced.
    pub(super) has_earlier_server: bool,
    /// The client that is starting a server meanwhile.
    starter: Mutex<Option<Child>>,
    interrupt: Interrupt,
}

impl Hold {
    /// Locks Bazel's output base once no command runs there, and waits for up to `timeout`. If there is no server,
    /// `starter` is run to start one meanwhile; it must look at no repository.
    pub(crate) fn take(
        base: &BazelOutputBase,
        mut starter: Option<Command>,
        timeout: Duration,
        reporter: &Reporter,
        interrupt: &Interrupt,
    ) -> Result<Self, Obstacle> {
        fs_err::create_dir_all(base.external())?;
        let mut wait = Wait::new(Some(timeout), interrupt);
        loop {
            let hold = |lock, has_earlier_server, starter| Self {
                lock,
                has_earlier_server,
                starter: Mutex::new(starter),
                interrupt: interrupt.clone(),
            };
            let holder = match try_lock(&base.lock())? {
                None => holder_of(&base.lock())
                    .map_or("another process".to_owned(), |pid| format!("process {pid}")),
                Some(lock) => match (Server::of(base), starter.take()) {
                    (None, None) => return Ok(hold(lock, false, None)),
                    (None, Some(command)) => {
                        drop(lock);
                        match start_server(base, command, interrupt)? {
                            Some((lock, client)) => return Ok(hold(lock, false, Some(client))),
                            None => continue,
                        }
                    }
                    (Some(server), _) if server.is_idle() => return Ok(hold(lock, true, None)),
                    (Some(server), _) => format!("the Bazel server {}", server.pid),
                },
            };
            if !matches!(wait.pause(), Ok(true)) {
                return Err(Obstacle::Busy { holder, what: "output base" });
            }
            if wait.should_announce(QUIET_WAIT) {
                reporter.note(format_args!("waiting for {holder}, which is using Bazel's output base"));
            }
        }
    }

    /// Returns a copy of the locked file. A rule's program that inherits it keeps the lock if we are killed.
    pub(super) fn file(&self) -> io::Result<Arc<File>> {
        self.lock.file().try_clone().map(Arc::new)
    }

    /// Waits until `is_done`, or until no server is being started any more. It gives up silently on an interrupt, or
    /// after [`START_TIMEOUT`].
    pub(super) fn wait_for_starter(&self, is_done: impl Fn() -> bool) {
        let mut wait = Wait::new(Some(START_TIMEOUT), &self.interrupt);
        let is_running =
            || lock(&self.starter).as_mut().is_some_and(|client| matches!(client.try_wait(), Ok(None)));
        while !is_done() && is_running() && matches!(wait.pause(), Ok(true)) {}
    }

    /// Waits for a server that is being started, and then unlocks the output base. Nothing may be written there after
    /// this.
    pub(super) fn release(&self) {
        // A client that came earlier would take the server for a hung one, and kill it.
        self.wait_for_starter(|| false);
        self.lock.release();
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.interrupt.check().is_ok() {
            self.release();
        }
    }
}

/// Creates the output base if need be, and locks it against new commands, without asking whether one is under way.
/// Returns `None` if another process holds the lock.
pub(crate) fn try_block_commands(base: &BazelOutputBase) -> io::Result<Option<RecordLock>> {
    fs_err::create_dir_all(base.root())?;
    try_lock(&base.lock())
}

/// Takes Bazel's lock without waiting, and writes our process in the file, which a waiting client shows. Returns `None`
/// if another process holds the lock, or the file has just been removed.
fn try_lock(path: &Path) -> io::Result<Option<RecordLock>> {
    let Some(lock) = RecordLock::try_take(path, Access::Exclusive)? else { return Ok(None) };
    // `clean --expunge` may have removed the file since it was opened.
    if lock.file().metadata()?.nlink() == 0 {
        return Ok(None);
    }
    let directory = std::env::current_dir().unwrap_or_default();
    let name = format!("pid={}\nowner=repofetch\ncwd={}\n", std::process::id(), directory.display());
    lock.file().set_len(0)?;
    lock.file().write_all_at(name.as_bytes(), 0)?;
    Ok(Some(lock))
}

/// Reads the process number that the holder of a lock wrote in the file.
fn holder_of(lock: &Path) -> Option<i32> {
    let text = std::fs::read_to_string(lock).ok()?;
    text.lines().find_map(|line| line.strip_prefix("pid=")?.parse().ok())
}

/// Runs a client that starts the server, and takes the output base from it as soon as it has the lock.
///
/// We rename a file that we hold over the one that the client holds. The client goes on with its own, and any other
/// finds ours: one that had opened the old file sees that it has no name, and starts over. So the lock is never free.
/// `None` means that this did not come about, and that the client has ended. A client that takes longer than
/// [`START_TIMEOUT`], or is still waited for at an interrupt, is killed.
fn start_server(
    base: &BazelOutputBase,
    mut command: Command,
    interrupt: &Interrupt,
) -> io::Result<Option<(RecordLock, Child)>> {
    let replacement = base.root().join("repofetch-lock");
    let Some(lock) = try_lock(&replacement)? else { return Ok(None) };
    // The client shares our lock as its input, so that even our death lets nobody in before the server has started.
    command.process_group(0).stdin(lock.file().try_clone()?).stdout(Stdio::null()).stderr(Stdio::null());
    let Ok(mut client) = command.spawn() else {
        return fs_err::remove_file(replacement).map(|()| None);
    };
    tracing::debug!(program = ?command.get_program(), "starting Bazel's server");
    let (started, mut has_replaced) = (Instant::now(), false);
    while client.try_wait()?.is_none() {
        // SAFETY: it takes only a number.
        let group = holder_of(&base.lock()).map(|pid| unsafe { libc::getpgid(pid) });
        if !has_replaced && group == Some(client.id().cast_signed()) {
            fs_err::rename(&replacement, base.lock())?;
            has_replaced = true;
            // If no server listens yet, then no command has got in, whoever had the lock in between.
            if !Server::of(base).is_some_and(|server| server.is_listening()) {
                return Ok(Some((lock, client)));
            }
        }
        if started.elapsed() > START_TIMEOUT || interrupt.check().is_err() {
            client.kill()?;
        }
        std::thread::sleep(POLL);
    }
    if !has_replaced {
        fs_err::remove_file(replacement)?;
    }
    lock.release();
    Ok(None)
}
