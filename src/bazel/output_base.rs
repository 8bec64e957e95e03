//! Bazel's output base: `external/<name>/` is a tree, and `external/@<name>.marker` its record.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fs_err::os::unix::fs::OpenOptionsExt;
use rustix::fs::{CWD, RenameFlags};

use super::Obstacle;
use super::copy::Tree;
use super::record::Record;
use super::server::Server;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::record_lock::{Access, RecordLock};
use crate::report::Reporter;
use crate::tree;

/// Long enough for a server to start, or for a short command. A build is not waited out.
const PATIENCE: Duration = Duration::from_secs(10);
const SILENT_WAIT: Duration = Duration::from_millis(500);

pub(super) struct BazelOutputBase {
    root: PathBuf,
}

/// The output base while no command of Bazel's runs, and none can start.
pub(super) struct Held<'a> {
    base: &'a BazelOutputBase,
    /// A server remembers the trees that it has looked at, so while there is one, none is replaced.
    has_server: bool,
    _lock: RecordLock,
}

/// A tree on its way into the output base.
pub(super) struct NewTree {
    tree: Tree,
    /// Where a whole copy waits, until it is moved or this is dropped.
    copy: Option<PathBuf>,
}

impl Drop for NewTree {
    fn drop(&mut self) {
        self.copy.iter().for_each(|copy| _ = tree::remove(copy));
    }
}

impl BazelOutputBase {
    pub(super) fn new(root: &Path) -> Self {
        Self { root: tree::without_links(root) }
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn external(&self) -> PathBuf {
        self.root.join("external")
    }

    pub(super) fn lock_file(&self) -> PathBuf {
        self.root.join("MODULE.bazel.lock")
    }

    fn tree(&self, name: &RepoName) -> PathBuf {
        self.external().join(name.as_str())
    }

    fn marker(&self, name: &RepoName) -> PathBuf {
        self.external().join(format!("@{}.marker", name.as_str()))
    }

    pub(super) fn has_marker(&self, name: &RepoName) -> bool {
        self.marker(name).exists()
    }

    /// Whether Bazel would take the tree that is there.
    pub(super) fn has(&self, name: &RepoName, holds: impl Fn(&Record) -> bool) -> bool {
        Record::read(&self.marker(name)).is_some_and(|record| holds(&record)) && self.tree(name).is_dir()
    }

    /// Whether a server is running that may remember what is in the repository's place.
    pub(super) fn is_remembered(&self, name: &RepoName) -> bool {
        self.is_occupied(name) && Server::of(&self.root).is_some()
    }

    /// A server keeps its own copy of the lock file, and would write over ours.
    pub(super) fn has_server_with_lock_file(&self) -> bool {
        self.lock_file().exists() && Server::of(&self.root).is_some()
    }

    fn is_occupied(&self, name: &RepoName) -> bool {
        [self.tree(name), self.marker(name)].iter().any(|path| path.symlink_metadata().is_ok())
    }

    /// Copies a tree to `scratch`, if that is on the same disk. This needs no lock, so it can go on while a server starts.
    pub(super) fn prepare(&self, tree: Tree, scratch: PathBuf) -> NewTree {
        let disk = |path: &Path| path.ancestors().find_map(|path| Some(path.metadata().ok()?.dev()));
        let is_copied = disk(&scratch) == disk(&self.external())
            && tree.copy_to(&scratch).inspect_err(|_| _ = tree::remove(&scratch)).is_ok();
        NewTree { tree, copy: is_copied.then_some(scratch) }
    }

    /// Bazel's lock keeps new commands out, but a client gives it up once it has reached the server.
    pub(super) fn hold(&self, reporter: &Reporter, interrupt: &Interrupt) -> Result<Held<'_>, Obstacle> {
        fs_err::create_dir_all(self.external())?;
        let (started, mut has_told) = (Instant::now(), false);
        loop {
            let holder = match RecordLock::try_take(&self.root.join("lock"), Access::Exclusive)? {
                None => self.lock_holder(),
                Some(lock) => match Server::of(&self.root) {
                    Some(server) if server.is_busy() => {
                        format!("a command of the Bazel server {}", server.pid)
                    }
                    server => {
                        let held = Held { base: self, has_server: server.is_some(), _lock: lock };
                        tree::remove(&held.staging())?;
                        fs_err::create_dir(held.staging())?;
                        return Ok(held);
                    }
                },
            };
            if started.elapsed() > PATIENCE || interrupt.check().is_err() {
                return Err(Obstacle::Busy { holder, what: "output base" });
            }
            if started.elapsed() > SILENT_WAIT && !std::mem::replace(&mut has_told, true) {
                reporter.note(format_args!("waiting for {holder}, which is using Bazel's output base"));
            }
            std::thread::sleep(Interrupt::POLL / 5);
        }
    }

    fn lock_holder(&self) -> String {
        let text = std::fs::read_to_string(self.root.join("lock")).unwrap_or_default();
        let pid = text.lines().find_map(|line| line.strip_prefix("pid=")?.parse::<u32>().ok());
        pid.map_or_else(|| "another process".to_owned(), |pid| format!("process {pid}"))
    }
}

impl Held<'_> {
    fn staging(&self) -> PathBuf {
        self.base.root.join("repofetch-staging")
    }

    /// An old marker goes first and the new one comes last, so that none ever speaks for another tree.
    pub(super) fn add(&self, name: &RepoName, new: &NewTree, record: &Record) -> Result<(), Obstacle> {
        if self.has_server && self.base.is_occupied(name) {
            return Err(Obstacle::ServerRemembers);
        }
        let (staged, place, marker) =
            (self.staging().join(name.as_str()), self.base.tree(name), self.base.marker(name));
        // Two mounts of one disk refuse the move.
        if new.copy.as_ref().is_none_or(|copy| std::fs::rename(copy, &staged).is_err()) {
            new.tree.copy_to(&staged)?;
        }
        if !self.has_server {
            tree::remove(&marker)?;
            tree::remove(&place)?;
        }
        rename_if_absent(&staged, &place)?;
        Ok(self.put(&marker, &record.to_bytes())?)
    }

    /// Makes or replaces a file in one step. It may spell out variables, so only its owner reads it.
    pub(super) fn put(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let staged = self.staging().join(path.file_name().unwrap_or_default());
        fs_err::OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&staged)?
            .write_all(bytes)?;
        fs_err::rename(staged, path)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        _ = tree::remove(&self.staging());
    }
}

fn rename_if_absent(from: &Path, to: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE).map_err(io::Error::from) {
        // Not every file system has the flag. A plain rename replaces at most an empty folder.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            fs_err::rename(from, to)
        }
        other => other,
    }
}
