//! File operations that stay right while other processes use the same directory.

use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, Mode, OFlags, StatFs, Timespec, Timestamps, UTIME_NOW};

use crate::best_effort::best_effort;
use crate::interrupt::Interrupt;
use crate::tree;

/// How often an operation starts over because a collector removed what it had just made.
const RACE_ATTEMPTS: usize = 16;

const TEMPORARY_PREFIX: &str = "tmp-";

/// The unit in which file systems allocate space. It is used for sizes that are estimated rather than measured.
pub(super) const BLOCK: u64 = 4096;

/// Runs `create`, which makes `path`. If the parent directory of `path` is missing, it creates that and retries.
pub(super) fn with_parent_directory<T>(
    path: &Path,
    mut create: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    for _ in 0..RACE_ATTEMPTS {
        match create() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // A collector may remove a directory while it is being made; the next round tells.
                if let Err(error) = fs::create_dir_all(path.parent().ok_or(error)?)
                    && !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::AlreadyExists)
                {
                    return Err(error);
                }
            }
            result => return result,
        }
    }
    create()
}

/// Creates a new file and takes a shared lock on it, which tells collectors that its creator is alive. `fresh` must
/// return a name that was never used, and its path. Both are returned with the file.
pub(super) fn create_locked<N>(fresh: impl Fn() -> (N, PathBuf)) -> io::Result<(N, PathBuf, File)> {
    for _ in 0..RACE_ATTEMPTS {
        let (name, path) = fresh();
        let file = with_parent_directory(&path, || File::create_new(&path))?;
        // A collector may take the file for a leftover before the lock is on it.
        if try_lock_shared(&file) && file.metadata()?.nlink() > 0 {
            return Ok((name, path, file));
        }
    }
    Err(io::Error::other("another process keeps removing new files"))
}

/// Takes a shared lock without waiting. Returns false only if someone holds the file exclusively, so a file system
/// without locks counts as success.
pub(super) fn try_lock_shared(file: &File) -> bool {
    !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))
}

/// Takes an exclusive lock without waiting. Returns false only if someone holds a lock on the file, so a file system
/// without locks counts as success.
pub(super) fn try_lock_exclusive(file: &File) -> bool {
    !matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

/// Returns whether `path` still names the open file, which may have been renamed or replaced.
pub(super) fn is_at(file: &File, path: &Path) -> bool {
    matches!((file.metadata(), path.metadata()), (Ok(open), Ok(named)) if is_same_file(&open, &named))
}

/// Returns whether both describe the same inode.
pub(super) fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

/// Removes a file unless a process holds a lock on it. That clears away what killed processes left behind.
pub(super) fn remove_if_abandoned(path: &Path) {
    if let Ok(file) = open_to_lock(path)
        && file.try_lock().is_ok()
        && is_at(&file, path)
    {
        discard(path);
    }
}

/// Opens a file so that it can be locked exclusively: for writing on a network file system, since NFS demands that, and
/// elsewhere only for reading, since an overlay file system would copy the file.
pub(super) fn open_to_lock(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    if rustix::fs::fstatfs(&file).is_ok_and(|statistics| is_network(&statistics)) {
        return Ok(File::options().read(true).write(true).open(path).unwrap_or(file));
    }
    Ok(file)
}

/// Opens a file for reading, without updating its access time if the system allows that.
pub(super) fn open_without_atime(path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    match rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME, Mode::empty()) {
        // Only the file's owner may use that flag.
        Err(rustix::io::Errno::PERM) => {}
        opened => return Ok(opened?.into()),
    }
    File::open(path)
}

/// Returns the text of each file in `directory` that a living process has locked, and removes the other files.
pub(super) fn read_live_files(directory: &Path) -> impl Iterator<Item = String> {
    names_in(directory).unwrap_or_default().into_iter().filter_map(move |name| {
        let path = directory.join(name);
        remove_if_abandoned(&path);
        fs::read_to_string(path).ok()
    })
}

/// An open directory. To open a file through it, the kernel has to look up only one name.
pub(super) struct Directory(Dir);

impl Directory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(Dir::new(rustix::fs::open(path, flags, Mode::empty())?)?))
    }

    /// Lists the names in the directory, except those that start with a dot or are not UTF-8. None of ours is like
    /// that.
    pub(super) fn names(&mut self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in &mut self.0 {
            names.extend(
                entry?.file_name().to_str().ok().filter(|name| !name.starts_with('.')).map(From::from),
            );
        }
        Ok(names)
    }

    /// Opens a file of this directory for reading. Only the last component of `path` is used.
    pub(super) fn open_file(&self, path: &Path) -> io::Result<File> {
        let name = path.file_name().unwrap_or_default();
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self.0.fd()?, name, flags, Mode::empty())?.into())
    }
}

/// Lists a directory as [`Directory::names`] does. A missing directory counts as empty.
pub(super) fn names_in(directory: &Path) -> io::Result<Vec<String>> {
    match Directory::open(directory).and_then(|mut directory| directory.names()) {
        Err(error) if is_not_found(&error) => Ok(Vec::new()),
        result => result.map_err(with_path(directory)),
    }
}

/// Works like [`names_in`], and also takes a directory for empty if this user may not read it.
pub(super) fn readable_names_in(directory: &Path) -> io::Result<Vec<String>> {
    match names_in(directory) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(Vec::new()),
        result => result,
    }
}

/// Returns whether the error says that the path does not exist, which includes a file in the place of a parent.
pub(super) fn is_not_found(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// Returns whether the error says that this user may not write there, or that the file system is read-only.
pub(super) fn is_read_only(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

/// Removes a file. It is no error if the file has gone already.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if !is_not_found(&error) => Err(with_path(path)(error)),
        _ => Ok(()),
    }
}

/// Removes a file that does no harm if it stays. A failure is only logged.
pub(super) fn discard(path: &Path) {
    best_effort("remove a file", remove(path));
}

/// Removes a directory if it is empty. Most are not, so a failure is not even logged.
pub(super) fn remove_if_empty(directory: &Path) {
    _ = fs::remove_dir(directory);
}

/// Renames a tree to `trash`, so that links to it never lead to a half-deleted tree. The caller deletes `trash`. A
/// missing tree is no error, and one that the file system cannot rename is deleted in place.
pub(super) fn move_to_trash(tree: &Path, trash: &Path) -> io::Result<()> {
    match fs::rename(tree, trash) {
        Err(error) if is_not_found(&error) => Ok(()),
        // An overlay file system cannot rename a directory that comes from a container's image.
        Err(error) if error.kind() == ErrorKind::CrossesDevices => tree::remove(tree).map(drop),
        moved => moved.map_err(with_path(tree)),
    }
}

/// Creates or replaces a file in one step, so that no reader sees a part of `text`. Its directory is made if need be.
pub(super) fn write_atomically(path: &Path, text: &str) -> io::Result<()> {
    let mut temporary = Temporary::new_in(path.parent().unwrap_or(path))?;
    temporary.file().write_all(text.as_bytes())?;
    temporary.move_to(path)
}

/// Returns the bytes that are allocated to a file, as `du` counts them.
pub(super) fn size_on_disk(metadata: &Metadata) -> u64 {
    metadata.blocks().saturating_mul(512)
}

/// Estimates the bytes that a file of this length takes on disk.
pub(super) fn round_up_to_blocks(length: u64) -> u64 {
    length.div_ceil(BLOCK).saturating_mul(BLOCK)
}

/// Returns the bytes that a download takes on disk: those of its file, and one block for its directory.
pub(super) fn download_size(payload: &Metadata) -> u64 {
    size_on_disk(payload) + BLOCK
}

/// Returns whether `path` is on a network file system, where locks and modification times are less reliable.
pub(super) fn is_on_network(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|statistics| is_network(&statistics))
}

/// Returns whether a result of `statfs` describes a network file system.
fn is_network(statistics: &StatFs) -> bool {
    #[cfg(target_os = "linux")]
    {
        // NFS, SMB, CIFS, SMB2, Ceph, AFS, 9P and Lustre.
        const NETWORK: [u32; 8] =
            [0x6969, 0x517B, 0xFF53_4D42, 0xFE53_4D42, 0x00C3_6400, 0x5346_414F, 0x0102_1997, 0x0BD0_0BD0];
        NETWORK.contains(&(statistics.f_type as u32))
    }
    #[cfg(not(target_os = "linux"))]
    {
        statistics.f_flags & libc::MNT_LOCAL as u32 == 0
    }
}

/// Sets a file's times to now, which records a use of it. Unlike a chosen time, "now" may be set by anyone who may
/// write the file. A failure is only logged, since a read-only cache works without.
pub(super) fn touch(file: &File) {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    best_effort("set a time of last use", rustix::fs::futimens(file, &times));
}

/// Returns a function for `map_err` that puts `path` in front of an error's message, and keeps its kind.
pub(super) fn with_path(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// A temporary file under a shared lock. Dropping it removes the file, unless it was moved into place. Its mode follows
/// the umask.
pub(super) struct Temporary {
    file: File,
    /// This is `None` once the file has been moved into place.
    path: Option<PathBuf>,
}

impl Temporary {
    /// Creates a temporary file with a random name in `directory`, which is made if need be.
    pub(super) fn new_in(directory: &Path) -> io::Result<Self> {
        let fresh = || ((), directory.join(format!("{TEMPORARY_PREFIX}{:016x}", random())));
        let ((), path, file) = create_locked(fresh).map_err(with_path(directory))?;
        Ok(Self { file, path: Some(path) })
    }

    /// Returns whether `name` has the form of a temporary file's name.
    pub(super) fn is_name(name: &str) -> bool {
        name.strip_prefix(TEMPORARY_PREFIX).is_some_and(|digits| digits.len() == 16 && is_hex(digits))
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// Renames the file to `target`, whose directory is made if need be. The file stays open and locked.
    pub(super) fn move_to(&mut self, target: &Path) -> io::Result<()> {
        if let Some(path) = &self.path {
            with_parent_directory(target, || fs::rename(path, target)).map_err(with_path(target))?;
            self.path = None;
        }
        Ok(())
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            discard(path);
        }
    }
}

/// Returns a random number. It is seeded by the system, so processes that start in the same instant still differ.
pub(super) fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}

/// Returns whether `text` has only lowercase hex digits.
pub(super) fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// A reader that fails once the run is interrupted.
pub(super) struct Interruptible<'a, R>(pub(super) R, pub(super) &'a Interrupt);

impl<R: Read> Read for Interruptible<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check()?;
        self.0.read(buffer)
    }
}
