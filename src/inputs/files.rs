//! The values of files, listings and trees. A large file is hashed again only if its stat data changed.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::byte_text::ByteText;
use crate::digest::{Digest, Fingerprint};
use crate::state_file::StateFile;
use crate::tasks::lock;

/// Below this size, hashing a file costs no more than remembering it.
const WORTH_REMEMBERING: u64 = 32 * 1024;

/// A file changed this recently could change again without a new timestamp. FAT's tick is 2 s.
const CLOCK_TICK_SECONDS: i64 = 3;

/// Where timestamps have fractions of a second, the tick is the kernel's, and well below this.
const FINE_CLOCK_TICK: Duration = Duration::from_millis(25);

const FORMAT: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Stamp {
    device: u64,
    inode: u64,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    fn of(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            inode: metadata.ino(),
            size: metadata.size(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    fn has_settled(&self) -> bool {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs().cast_signed());
        now - self.changed.0 >= CLOCK_TICK_SECONDS
    }

    /// How long it takes until any further change must give another stamp. `None` if the timestamps are too coarse
    /// to wait for, or come from a clock that is ahead.
    fn time_to_settle(&self) -> Option<Duration> {
        let (seconds, nanoseconds) = (self.changed.0.try_into().ok()?, self.changed.1.try_into().ok()?);
        let age = (UNIX_EPOCH + Duration::new(seconds, nanoseconds)).elapsed().ok()?;
        (nanoseconds != 0).then(|| FINE_CLOCK_TICK.saturating_sub(age))
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Table {
    format: u32,
    files: HashMap<ByteText, (Stamp, Digest)>,
    #[serde(skip)]
    changed: bool,
}

/// Hashes files, with a table of stamps that outlives the run.
pub(crate) struct FileHasher {
    table_file: StateFile,
    table: OnceLock<Mutex<Table>>,
    /// The large files that this run has hashed or is hashing. A thousand rules may name one new tool at once.
    hashed: Mutex<HashMap<Stamp, Arc<Mutex<Option<Digest>>>>>,
}

/// The paths below `root` that `watch_tree` is told to leave out.
pub(crate) struct Exclusions<'a> {
    pub(crate) root: &'a Path,
    pub(crate) patterns: &'a [ByteText],
}

impl Exclusions<'_> {
    /// Returns the sorted names in a directory of the tree, less those that are left out.
    pub(crate) fn names_in(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let below = directory.strip_prefix(self.root).unwrap_or(directory);
        let mut names = FileHasher::sorted_names(directory)?;
        for pattern in self.patterns {
            let pattern = crate::byte_text::narrow(pattern.as_wide());
            names.retain(|name| !crate::glob::matches(&pattern, &below.join(name)));
        }
        Ok(names)
    }
}

impl FileHasher {
    pub(crate) fn new(table_path: PathBuf) -> Self {
        Self { table_file: StateFile::at(table_path), table: OnceLock::new(), hashed: Mutex::default() }
    }

    /// The value of a file that does not exist.
    pub(crate) fn absent() -> Digest {
        marker("absent")
    }

    pub(crate) fn directory() -> Digest {
        marker("folder")
    }

    pub(crate) fn special_file() -> Digest {
        marker("special file")
    }

    /// The hash of the contents, following links. Modes and times do not count.
    pub(crate) fn file(&self, path: &Path) -> io::Result<Digest> {
        stat(path)?.map_or_else(|| Ok(Self::absent()), |metadata| self.node(path, &metadata))
    }

    /// The value of a small file's contents that is the same in each output base, if they hold the path of this one.
    pub(crate) fn portable(contents: &[u8], output_base: &Path) -> Option<Digest> {
        let path = output_base.as_os_str().as_bytes();
        if contents.len() as u64 >= WORTH_REMEMBERING {
            return None;
        }
        let (mut fingerprint, mut end) = (Fingerprint::new("portable file"), 0);
        for start in memchr::memmem::find_iter(contents, path) {
            fingerprint.field(&contents[end..start]);
            end = start + path.len();
        }
        (end > 0).then(|| fingerprint.field(&contents[end..]).finish())
    }

    /// Like [`Self::portable`], for what is at `path`.
    pub(crate) fn portable_file(path: &Path, output_base: &Path) -> io::Result<Option<Digest>> {
        if !stat(path)?.is_some_and(|metadata| metadata.is_file() && metadata.len() < WORTH_REMEMBERING) {
            return Ok(None);
        }
        Ok(Self::portable(&fs_err::read(path)?, output_base))
    }

    /// Whether a directory is a package.
    pub(crate) fn package(directory: &Path) -> Digest {
        let is_package = ["BUILD.bazel", "BUILD"].iter().any(|name| directory.join(name).is_file());
        if is_package { marker("package") } else { Self::absent() }
    }

    pub(crate) fn listing(path: &Path) -> io::Result<Digest> {
        Ok(Self::listing_of(&Self::sorted_names(path)?))
    }

    pub(crate) fn listing_of(names: &[OsString]) -> Digest {
        let mut fingerprint = Fingerprint::new("listing");
        for name in names {
            fingerprint.field(name.as_bytes());
        }
        fingerprint.finish()
    }

    pub(crate) fn sorted_names(directory: &Path) -> io::Result<Vec<OsString>> {
        let mut names: Vec<_> =
            fs_err::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
        names.sort_unstable();
        Ok(names)
    }

    pub(crate) fn tree(&self, path: &Path, excluded: &[ByteText]) -> io::Result<Digest> {
        self.subtree(path, &Exclusions { root: path, patterns: excluded }, &mut Vec::new())
    }

    fn subtree(
        &self,
        path: &Path,
        exclusions: &Exclusions,
        ancestors: &mut Vec<(u64, u64)>,
    ) -> io::Result<Digest> {
        let Some(metadata) = stat(path)? else { return Ok(Self::absent()) };
        if !metadata.is_dir() {
            return self.node(path, &metadata);
        }
        let identity = (metadata.dev(), metadata.ino());
        if ancestors.contains(&identity) {
            return Err(io::Error::other(format!(
                "the link {} leads to a directory above it",
                path.display()
            )));
        }
        ancestors.push(identity);
        let mut fingerprint = Fingerprint::new("tree");
        for name in exclusions.names_in(path)? {
            fingerprint
                .field(name.as_bytes())
                .field(self.subtree(&path.join(&name), exclusions, ancestors)?.0);
        }
        ancestors.pop();
        Ok(fingerprint.finish())
    }

    fn node(&self, path: &Path, metadata: &Metadata) -> io::Result<Digest> {
        if !metadata.is_file() {
            return Ok(if metadata.is_dir() { Self::directory() } else { Self::special_file() });
        }
        if metadata.len() < WORTH_REMEMBERING {
            return fs_err::read(path).map(Digest::of);
        }
        let (key, stamp) = (ByteText::from(path), Stamp::of(metadata));
        if let Some((_, digest)) = lock(self.table()).files.get(&key).filter(|(known, _)| *known == stamp) {
            return Ok(*digest);
        }
        let settled = stamp.has_settled();
        let digest = self.hash_once(path, stamp)?;
        if settled {
            let mut table = lock(self.table());
            table.files.insert(key, (stamp, digest));
            table.changed = true;
        }
        Ok(digest)
    }

    fn hash_once(&self, path: &Path, stamp: Stamp) -> io::Result<Digest> {
        let hash = || Ok(Digest::of_reader(fs_err::File::open(path)?)?.0);
        let Some(wait) = stamp.time_to_settle().or(stamp.has_settled().then_some(Duration::ZERO)) else {
            return hash();
        };
        let slot = Arc::clone(lock(&self.hashed).entry(stamp).or_default());
        let mut known = lock(&slot);
        if let Some(digest) = *known {
            return Ok(digest);
        }
        std::thread::sleep(wait);
        Ok(*known.insert(hash()?))
    }

    fn table(&self) -> &Mutex<Table> {
        self.table.get_or_init(|| {
            let stored = self.table_file.load::<Table>().filter(|table| table.format == FORMAT);
            Mutex::new(stored.unwrap_or(Table { format: FORMAT, ..Table::default() }))
        })
    }

    /// Keeps the stamps for the next run. They only save time, so a failure is passed over.
    pub(crate) fn save(&self) {
        let Some(mut table) = self.table.get().map(lock).filter(|table| table.changed) else { return };
        table.files.retain(|path, _| path.to_path().exists());
        self.table_file.save(&*table);
        table.changed = false;
    }
}

/// The value of something that is no plain file. No contents hash to it, since it is not a hash.
fn marker(kind: &str) -> Digest {
    let mut bytes = [0; 32];
    bytes[..kind.len()].copy_from_slice(kind.as_bytes());
    Digest(bytes)
}

fn stat(path: &Path) -> io::Result<Option<Metadata>> {
    match fs_err::metadata(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_that_keeps_size_and_time_is_seen() {
        let directory = tempfile::tempdir().unwrap();
        let (path, hasher) = (directory.path().join("big"), FileHasher::new(directory.path().join("stamps")));
        for byte in [1, 2] {
            let contents = vec![byte; 100_000];
            std::fs::write(&path, &contents).unwrap();
            std::fs::File::open(&path).unwrap().set_modified(UNIX_EPOCH).unwrap();
            assert_eq!(hasher.file(&path).unwrap(), Digest::of(&contents));
        }
    }

    #[test]
    fn a_loop_of_links_is_an_error() {
        let directory = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(".", directory.path().join("again")).unwrap();
        assert!(FileHasher::new(PathBuf::new()).tree(directory.path(), &[]).is_err());
    }
}
