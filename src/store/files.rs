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

/// The unit in which file systems hand out room, for sizes that are worked out rather than measured.
pub(super) const BLOCK: u64 = 4096;

/// Runs `create`, and makes the directory of `path` if that is what it lacks.
pub(super) fn in_directory<T>(path: &Path, mut create: impl FnMut() -> io::Result<T>) -> io::Result<T> {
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

/// Creates a file under a shared lock, which tells collectors that its maker lives.
/// `fresh` gives a name that was never used, and its path.
pub(super) fn create_held<N>(fresh: impl Fn() -> (N, PathBuf)) -> io::Result<(N, PathBuf, File)> {
    for _ in 0..RACE_ATTEMPTS {
        let (name, path) = fresh();
        let file = in_directory(&path, || File::create_new(&path))?;
        // A collector may take the file for a leftover before the lock is on it.
        if share(&file) && file.metadata()?.nlink() > 0 {
            return Ok((name, path, file));
        }
    }
    Err(io::Error::other("another process keeps removing new files"))
}

/// Takes a shared lock, unless a collector holds the file. Where there are no locks, nothing is held.
pub(super) fn share(file: &File) -> bool {
    !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))
}

/// Takes an exclusive lock, unless anyone holds the file.
pub(super) fn seize(file: &File) -> bool {
    !matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

/// Whether `path` still names the open file.
pub(super) fn is_at(file: &File, path: &Path) -> bool {
    matches!((file.metadata(), path.metadata()), (Ok(open), Ok(named)) if is_same(&open, &named))
}

pub(super) fn is_same(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

/// Removes a file that a killed process left behind. A file that is held stays.
pub(super) fn remove_if_abandoned(path: &Path) {
    if let Ok(file) = open_to_lock(path)
        && file.try_lock().is_ok()
        && is_at(&file, path)
    {
        discard(path);
    }
}

/// NFS grants exclusive locks only on files that are open for writing. Elsewhere that is best avoided: an
/// overlay file system would copy the file.
pub(super) fn open_to_lock(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    if rustix::fs::fstatfs(&file).is_ok_and(|statistics| is_network(&statistics)) {
        return Ok(File::options().read(true).write(true).open(path).unwrap_or(file));
    }
    Ok(file)
}

/// Opens a file for reading, without the write of its access time if the system lets us.
pub(super) fn open_unnoticed(path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    match rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME, Mode::empty()) {
        // Only the file's owner may use that flag.
        Err(rustix::io::Errno::PERM) => {}
        opened => return Ok(opened?.into()),
    }
    File::open(path)
}

/// The text of each file in `directory` whose maker lives. The others are removed.
pub(super) fn read_held(directory: &Path) -> impl Iterator<Item = String> {
    names_in(directory).unwrap_or_default().into_iter().filter_map(move |name| {
        let path = directory.join(name);
        remove_if_abandoned(&path);
        fs::read_to_string(path).ok()
    })
}

/// An open directory, within which the kernel has only one name to look up.
pub(super) struct Directory(Dir);

impl Directory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(Dir::new(rustix::fs::open(path, flags, Mode::empty())?)?))
    }

    /// The names that could be ours, which are all text.
    pub(super) fn names(&mut self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in &mut self.0 {
            names.extend(
                entry?.file_name().to_str().ok().filter(|name| !name.starts_with('.')).map(From::from),
            );
        }
        Ok(names)
    }

    /// Opens for reading the file here that has the last name of `path`.
    pub(super) fn open_file(&self, path: &Path) -> io::Result<File> {
        let name = path.file_name().unwrap_or_default();
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self.0.fd()?, name, flags, Mode::empty())?.into())
    }
}

/// Like [`Directory::names`]. A missing directory is empty.
pub(super) fn names_in(directory: &Path) -> io::Result<Vec<String>> {
    match Directory::open(directory).and_then(|mut directory| directory.names()) {
        Err(error) if is_absence(&error) => Ok(Vec::new()),
        result => result.map_err(at(directory)),
    }
}

/// Works like [`names_in`], and also takes a directory for empty if this user may not read it.
pub(super) fn readable_names_in(directory: &Path) -> io::Result<Vec<String>> {
    match names_in(directory) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(Vec::new()),
        result => result,
    }
}

pub(super) fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

pub(super) fn is_read_only(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

/// Removes a file, which someone else may have done already.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if !is_absence(&error) => Err(at(path)(error)),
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

/// Renames a tree to `trash`, so that links to it never lead to a half-deleted tree. The caller deletes `trash`.
pub(super) fn move_to_trash(tree: &Path, trash: &Path) -> io::Result<()> {
    match fs::rename(tree, trash) {
        Err(error) if is_absence(&error) => Ok(()),
        // An overlay file system cannot rename a directory that comes from a container's image.
        Err(error) if error.kind() == ErrorKind::CrossesDevices => tree::remove(tree).map(drop),
        moved => moved.map_err(at(tree)),
    }
}

/// Creates or replaces a file in one step, so that no reader sees a part of `text`. Its directory is made if need be.
pub(super) fn write_atomically(path: &Path, text: &str) -> io::Result<()> {
    let mut temporary = Temporary::new_in(path.parent().unwrap_or(path))?;
    temporary.file().write_all(text.as_bytes())?;
    temporary.move_to(path)
}

/// The room that a file takes on disk.
pub(super) fn allocated(metadata: &Metadata) -> u64 {
    metadata.blocks().saturating_mul(512)
}

/// The room that `length` bytes will take on disk.
pub(super) fn in_blocks(length: u64) -> u64 {
    length.div_ceil(BLOCK).saturating_mul(BLOCK)
}

/// The room that a download takes with its directory.
pub(super) fn download_size(payload: &Metadata) -> u64 {
    allocated(payload) + BLOCK
}

/// Whether locks and modification times in `path` may mean less than they do on a local disk.
pub(super) fn is_on_network(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|statistics| is_network(&statistics))
}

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

/// Notes a use. Unlike a chosen time, "now" may be set by anyone who may write the file.
pub(super) fn renew(file: &File) {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    best_effort("set a time of last use", rustix::fs::futimens(file, &times));
}

/// Names the path in an error.
pub(super) fn at(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// A held file that goes when it is dropped, unless it was moved into place. Its mode follows the umask.
pub(super) struct Temporary {
    file: File,
    /// `None` once it is in place.
    path: Option<PathBuf>,
}

impl Temporary {
    pub(super) fn new_in(directory: &Path) -> io::Result<Self> {
        let fresh = || ((), directory.join(format!("{TEMPORARY_PREFIX}{:016x}", random())));
        let ((), path, file) = create_held(fresh).map_err(at(directory))?;
        Ok(Self { file, path: Some(path) })
    }

    /// Whether a file's name is one that [`new_in`](Self::new_in) gives.
    pub(super) fn is_name(name: &str) -> bool {
        name.strip_prefix(TEMPORARY_PREFIX).is_some_and(|digits| digits.len() == 16 && is_hex(digits))
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn move_to(&mut self, target: &Path) -> io::Result<()> {
        if let Some(path) = &self.path {
            in_directory(target, || fs::rename(path, target)).map_err(at(target))?;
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

/// Seeded by the system, so that processes which start in the same instant still differ.
pub(super) fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}

pub(super) fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// A reader that stops at an interrupt.
pub(super) struct Interruptible<'a, R>(pub(super) R, pub(super) &'a Interrupt);

impl<R: Read> Read for Interruptible<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check()?;
        self.0.read(buffer)
    }
}
