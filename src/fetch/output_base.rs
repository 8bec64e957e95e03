//! The directory in which rules run. One process uses it at a time.
//!
//! ```text
//! external/<name>          the tree, or a link to it
//! modextwd/<prefix>        where an extension runs
//! DO_NOT_BUILD_HERE        the workspace's path
//! lock
//! ```
//!
//! What we keep besides is in the *state* directory. That is the root of our own output base, and
//! `repofetch-state/` in Bazel's.
//!
//! ```text
//! external/@<name>.json    our marker of a tree, unless that is a link to an entry
//! extensions/<prefix>      an extension's result, or a link to it
//! repofetch-scratch/       what is being made or replaced; emptied when the output base is opened
//! ```

use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use fs_err::os::unix::fs::OpenOptionsExt;

use super::marker::{EntryCopy, Marker, UnsharedTree, bazel_marker};
use crate::best_effort::best_effort;
use crate::interp::Site;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::report::Reporter;
use crate::state_file::StateFile;
use crate::tasks;
use crate::tree::{self, Draft};
use crate::wait::Wait;

/// Bazel writes the workspace's path in this file, and rules read it there.
const WORKSPACE_NOTE: &str = "DO_NOT_BUILD_HERE";

/// This file tells our output base from Bazel's, and from a directory of the user's.
const TAG: &str = "repofetch-output-base";

const STATE_IN_BAZELS: &str = "repofetch-state";

/// A shorter wait for the lock is not worth a message.
const QUIET_WAIT: Duration = Duration::from_millis(200);

pub(crate) struct OutputBase {
    root: PathBuf,
    state: PathBuf,
    lock: Arc<File>,
    /// This is held to replace what is in `external`. One thread may fetch a repository while another copies it for a
    /// program.
    replacing: Mutex<()>,
}

/// What is at the place of a repository, or of an extension's result.
#[derive(PartialEq, Eq)]
pub(super) enum Occupant {
    Nothing,
    Link(PathBuf),
    Other,
}

impl Occupant {
    pub(super) fn of(path: &Path) -> Self {
        match std::fs::read_link(path) {
            Ok(target) => Self::Link(target),
            Err(error) if error.kind() == ErrorKind::NotFound => Self::Nothing,
            Err(_) => Self::Other,
        }
    }
}

/// A repository's old tree and markers, which have been moved out of the way. Dropping this deletes any new tree, and
/// puts them back.
pub(crate) struct SetAside {
    /// Each pair has the present place of a file, and the place that it came from.
    moves: Vec<(PathBuf, PathBuf)>,
    tree: PathBuf,
}

impl OutputBase {
    /// These are all the names that our own output base may hold. The lock comes last, as others may start work once it
    /// is gone.
    pub(crate) const OWN_NAMES: [&str; 13] = [
        "extensions",
        "external",
        "failures.log",
        "launched.json",
        "modextwd",
        "notes",
        "repofetch-bazel",
        "repofetch-runs",
        "repofetch-scratch",
        "stamps.json",
        WORKSPACE_NOTE,
        TAG,
        "lock",
    ];

    /// These files identify an output base, or lock it.
    pub(crate) const TELLING_NAMES: [&str; 3] = [WORKSPACE_NOTE, TAG, "lock"];

    /// Creates or opens our own output base, locks it, and empties its scratch directory. Without a `timeout`, it waits
    /// for as long as another process is using it. It fails for a directory that is Bazel's or the user's.
    pub(crate) fn open(
        path: &Path,
        workspace: &Path,
        timeout: Option<Duration>,
        reporter: &Reporter,
        interrupt: &Interrupt,
    ) -> Result<Self> {
        let is_new = !path.join(TAG).exists();
        if is_new {
            check_unused(path, workspace)?;
        }
        let context =
            || format!("cannot use the output base {}; choose another with --output_base", path.display());
        let lock = loop {
            fs_err::create_dir_all(path).with_context(context)?;
            if !path.join(TAG).exists() {
                fs_err::write(path.join(TAG), "").with_context(context)?;
            }
            let lock = lock(&path.join("lock"), timeout, reporter, interrupt).with_context(context)?;
            // `clean` may have removed it while we waited.
            if lock.metadata()?.nlink() > 0 {
                break lock;
            }
        };
        let root = fs_err::canonicalize(path)?;
        Self::prepare(root.clone(), root, workspace, Arc::new(lock)).with_context(context)
    }

    /// Opens Bazel's output base, whose `lock` the caller holds. This makes `external` and our private state directory,
    /// notes the workspace's path as Bazel does, and removes the scratch directory.
    pub(crate) fn within_bazels(root: &Path, workspace: &Path, lock: Arc<File>) -> Result<Self> {
        let root = fs_err::canonicalize(root)?;
        let state = Self::state_within_bazels(&root);
        // Results of extensions are in there, and may hold secrets.
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(state.join("external"))?;
        Ok(Self::prepare(root, state, workspace, lock)?)
    }

    /// Returns the one directory of Bazel's output base that is ours.
    pub(crate) fn state_within_bazels(root: &Path) -> PathBuf {
        root.join(STATE_IN_BAZELS)
    }

    /// Makes `external`, notes the workspace's path, and empties the scratch directory of an output base that is
    /// locked.
    fn prepare(root: PathBuf, state: PathBuf, workspace: &Path, lock: Arc<File>) -> io::Result<Self> {
        let base = Self { root, state, lock, replacing: Mutex::default() };
        fs_err::create_dir_all(base.root.join("external"))?;
        let (note, workspace) = (base.root.join(WORKSPACE_NOTE), crate::tree::without_links(workspace));
        if !std::fs::read(&note).is_ok_and(|noted| noted == workspace.as_os_str().as_bytes()) {
            fs_err::write(note, workspace.as_os_str().as_bytes())?;
        }
        tree::remove(&base.scratch())?;
        Ok(base)
    }

    /// Whether repofetch has used this directory as its output base. Releases before 0.3 left no tag.
    pub(crate) fn is_ours(path: &Path) -> bool {
        path.join(TAG).exists()
            || !Self::is_bazels(path) && path.join("lock").is_file() && path.join("external").is_dir()
    }

    /// Whether Bazel has used this directory as its output base.
    pub(crate) fn is_bazels(path: &Path) -> bool {
        path.join(WORKSPACE_NOTE).exists() && !path.join(TAG).exists()
    }

    /// Returns the workspace that the output base at `path` was last used for, be it ours or Bazel's.
    pub(crate) fn workspace_of(path: &Path) -> Option<PathBuf> {
        let noted =
            PathBuf::from(OsStr::from_bytes(std::fs::read(path.join(WORKSPACE_NOTE)).ok()?.trim_ascii_end()));
        noted.is_absolute().then_some(noted)
    }

    /// Reads our marker of an unshared tree in the output base at `path`, which may be Bazel's and need not be open.
    pub(crate) fn marker_at(path: &Path, name: &RepoName) -> Option<UnsharedTree> {
        UnsharedTree::read(&Self::markers_directory(path).join(format!("@{}.json", name.as_str())))
    }

    /// Like [`Self::marker_at`], for every tree.
    pub(crate) fn markers_at(path: &Path) -> Vec<UnsharedTree> {
        let members = std::fs::read_dir(Self::markers_directory(path)).into_iter().flatten().flatten();
        let markers = members.filter(|member| member.file_name().as_bytes().starts_with(b"@"));
        markers.filter_map(|marker| UnsharedTree::read(&marker.path())).collect()
    }

    /// Returns the directory that holds our markers in the output base at `path`.
    fn markers_directory(path: &Path) -> PathBuf {
        if Self::is_bazels(path) {
            path.join(STATE_IN_BAZELS).join("external")
        } else {
            path.join("external")
        }
    }

    /// Unlocks the output base, though this process goes on.
    pub(super) fn release(&self) -> io::Result<()> {
        self.lock.unlock()
    }

    /// Returns the directory for our own files: the root of our output base, or `repofetch-state` in Bazel's.
    pub(crate) fn state(&self) -> &Path {
        &self.state
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn scratch(&self) -> PathBuf {
        self.state.join("repofetch-scratch")
    }

    /// Returns a path in the scratch directory, after removing whatever was there.
    pub(crate) fn scratch_path(&self, name: &str) -> io::Result<PathBuf> {
        fs_err::create_dir_all(self.scratch())?;
        let path = self.scratch().join(name);
        tree::remove(&path).map(|_| path)
    }

    pub(crate) fn tree(&self, name: &RepoName) -> PathBuf {
        self.root.join("external").join(name.as_str())
    }

    /// Returns the path of our own marker of a repository.
    pub(super) fn marker(&self, name: &RepoName) -> PathBuf {
        self.state.join("external").join(format!("@{}.json", name.as_str()))
    }

    /// Returns the path at which an extension's result is kept.
    pub(super) fn extension(&self, prefix: &str) -> PathBuf {
        self.state.join("extensions").join(prefix)
    }

    /// Like [`Self::extension`], for Bazel's output base at `root`, which need not be open.
    pub(super) fn extension_within_bazels(root: &Path, prefix: &str) -> PathBuf {
        Self::state_within_bazels(root).join("extensions").join(prefix)
    }

    /// Makes or replaces a file in one step. It may spell out variables, so only its owner can read it.
    pub(crate) fn write_privately(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let staged = self.scratch_path(&format!("new-{}", path.file_name().unwrap_or_default().display()))?;
        fs_err::OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&staged)?
            .write_all(bytes)?;
        fs_err::rename(staged, path)
    }

    /// Deletes the directory in which an extension runs, and returns its path.
    pub(super) fn clear_extension_working_directory(&self, prefix: &str) -> io::Result<PathBuf> {
        fs_err::create_dir_all(self.root.join("modextwd"))?;
        let path = self.root.join("modextwd").join(prefix);
        tree::remove(&path).map(|_| path)
    }

    /// Returns the paths of a repository's markers: first Bazel's, if this is Bazel's output base, and then ours.
    fn markers(&self, name: &RepoName) -> impl Iterator<Item = PathBuf> {
        let bazels = (self.root != self.state).then(|| bazel_marker(&self.root.join("external"), name));
        bazels.into_iter().chain([self.marker(name)])
    }

    /// Describes to the interpreter where a rule writes, and the lock that its programs keep open.
    pub(super) fn site(&self, draft: &Arc<Draft>) -> Site {
        Site { draft: Arc::clone(draft), output_base_lock: Arc::clone(&self.lock) }
    }

    /// Tells what is in a repository's place now.
    pub(super) fn occupant(&self, name: &RepoName) -> Occupant {
        Occupant::of(&self.tree(name))
    }

    /// Reads our marker of a tree that exists, whether that is up to date or not.
    pub(super) fn read_marker(&self, name: &RepoName) -> Option<Marker> {
        let marker = StateFile::at(self.marker(name)).load()?;
        self.tree(name).is_dir().then_some(marker)
    }

    fn write_marker(&self, name: &RepoName, marker: &Marker) -> io::Result<()> {
        fs_err::write(self.marker(name), serde_json::to_vec(marker)?)
    }

    /// Writes our marker of a tree that is not a link to an entry. It says what the tree was made from.
    pub(crate) fn write_tree_marker(&self, name: &RepoName, tree: UnsharedTree) -> io::Result<()> {
        self.write_marker(name, &Marker::Unshared(Box::new(tree)))
    }

    /// Puts the directory `copy` in place of a repository's link to the entry that it was made from, and writes its
    /// marker. If that link is no longer there, `copy` is deleted instead.
    pub(super) fn replace_link(&self, name: &RepoName, copy: &Path, marker: EntryCopy) -> io::Result<()> {
        let _replacing = tasks::lock(&self.replacing);
        if self.occupant(name) == Occupant::Link(marker.of.to_path()) {
            exchange(copy, &self.tree(name))?;
            self.write_marker(name, &Marker::Copy(marker))?;
        }
        tree::remove(copy).map(drop)
    }

    /// Makes a repository a link to `target`, and deletes the tree and the markers that it had. If it is that link
    /// already, nothing changes.
    pub(crate) fn link(&self, name: &RepoName, target: &Path) -> io::Result<()> {
        let occupant = &self.occupant(name);
        if matches!(occupant, Occupant::Link(current) if current.as_os_str() == target.as_os_str()) {
            return Ok(());
        }
        let _replacing = (*occupant != Occupant::Nothing).then(|| tasks::lock(&self.replacing));
        // Even the marker of a tree that someone deleted must not come to speak for the target.
        self.markers(name).try_for_each(|marker| tree::remove(&marker).map(drop))?;
        if *occupant == Occupant::Nothing {
            return fs_err::os::unix::fs::symlink(target, self.tree(name));
        }
        // A command that `run` started may be reading it, so one link replaces another in one step.
        let link = self.scratch_path(&format!("link-{}", name.as_str()))?;
        fs_err::os::unix::fs::symlink(target, &link)?;
        if self.occupant(name) == Occupant::Other {
            tree::remove(&self.tree(name))?;
        }
        fs_err::rename(link, self.tree(name))
    }

    /// Moves a repository's markers and tree to the scratch directory, to clear its place for a new tree. They come
    /// back unless [`SetAside::discard`] is called. The markers go first, so that a crash leaves none.
    pub(crate) fn set_aside(&self, name: &RepoName) -> io::Result<SetAside> {
        let _replacing = tasks::lock(&self.replacing);
        let mut aside = SetAside { moves: Vec::new(), tree: PathBuf::new() };
        for (index, path) in self.markers(name).chain([self.tree(name)]).enumerate() {
            if path.symlink_metadata().is_ok() {
                let place = self.scratch_path(&format!("old-{index}-{}", name.as_str()))?;
                move_away(&path, &place)?;
                aside.moves.push((place, path));
            }
        }
        aside.tree = self.tree(name);
        Ok(aside)
    }
}

impl SetAside {
    /// Deletes the old tree and marker, and leaves the new ones. What cannot be removed now goes with the scratch
    /// directory.
    pub(crate) fn discard(mut self) {
        self.tree.clear();
        for (place, _) in self.moves.drain(..) {
            best_effort("remove an old tree", tree::remove(&place));
        }
    }
}

impl Drop for SetAside {
    fn drop(&mut self) {
        if self.tree.as_os_str().is_empty() || tree::remove(&self.tree).is_ok() {
            let restored = self.moves.iter().rev().try_for_each(|(place, path)| fs_err::rename(place, path));
            best_effort("put an old tree back", restored);
        }
    }
}

/// Puts `directory` in the place of `link`, which may be left at the directory's old path. Others may be reading
/// through the link, so it takes one step where the file system can do that.
fn exchange(directory: &Path, link: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    renameat_with(CWD, directory, CWD, link, RenameFlags::EXCHANGE)
        .or_else(|_| fs_err::remove_file(link).and_then(|()| fs_err::rename(directory, link)))
}

/// Moves a tree. An overlay file system cannot rename a directory that comes from a container's image, but can link to
/// its files.
fn move_away(from: &Path, to: &Path) -> io::Result<()> {
    match fs_err::rename(from, to) {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => {
            tree::replicate(from, to)?;
            tree::remove(from).map(drop)
        }
        result => result,
    }
}

/// Fails if `path` must not become our output base. It may hold other things, but none that we would take for ours.
fn check_unused(path: &Path, workspace: &Path) -> Result<()> {
    let advice = "give --output_base a directory for repofetch alone";
    if OutputBase::is_bazels(path) {
        bail!("{} is an output base of Bazel's; {advice}", path.display());
    }
    if tree::without_links(path) == tree::without_links(workspace) {
        bail!("{} is the workspace itself; {advice}", path.display());
    }
    let is_taken =
        |name: &&&str| !name.starts_with("repofetch-") && path.join(name).symlink_metadata().is_ok();
    match OutputBase::OWN_NAMES.iter().find(is_taken) {
        // Another process may be making the same output base, and writes the tag first.
        Some(name) if !OutputBase::is_ours(path) => {
            bail!("{} holds {name}, which is not repofetch's; {advice}", path.display())
        }
        _ => Ok(()),
    }
}

/// Waits for the lock of our output base, and writes this process's number in it. It fails on a timeout.
fn lock(path: &Path, timeout: Option<Duration>, reporter: &Reporter, interrupt: &Interrupt) -> Result<File> {
    let file: File =
        fs_err::OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?.into();
    let mut wait = Wait::new(timeout, interrupt);
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) => {}
        }
        if !wait.pause()? {
            bail!("another process is using it");
        }
        if wait.should_announce(QUIET_WAIT) {
            let holder = std::fs::read_to_string(path).unwrap_or_default();
            reporter
                .note(format_args!("waiting for process {}, which is using this output base", holder.trim()));
        }
    }
    if wait.has_paused() {
        tracing::debug!(waited = ?wait.elapsed(), "waited for the output base");
    }
    let pid = format!("{:<10}", std::process::id());
    best_effort("name this process in the lock file", file.write_all_at(pid.as_bytes(), 0));
    Ok(file)
}
