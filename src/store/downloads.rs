//! The download cache, in Bazel's own layout, and the last copy seen of each registry file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek};
use std::path::Path;

use super::Store;
use super::files::{self, Interruptible, Temporary};
use super::layout::{ItemName, MARKER_PREFIX, PAYLOAD};
use crate::best_effort::best_effort;
use crate::digest::{Checksum, Digest};

/// What a file in `ctl/names` starts with: the number of its format.
const NAME_FORMAT: &str = "1 ";

impl Store {
    /// Opens the cached download that has this checksum, or returns `None` if it is absent or damaged. It must also be
    /// known by `canonical_id`, unless that is empty.
    ///
    /// The file is hashed again, counts as used now, and is not evicted while it is open. It is positioned at its
    /// start.
    pub(crate) fn open_download(&self, checksum: &Checksum, canonical_id: &str) -> Option<File> {
        let directory = self.0.layout.download(checksum);
        let mut file = File::open(directory.join(PAYLOAD)).ok()?;
        if marker_name(checksum, canonical_id).is_some_and(|marker| !directory.join(marker).exists()) {
            return None;
        }
        // If a collector is removing the file, it stays readable while it is open, so the lock may fail.
        files::try_lock_shared(&file);
        let reader = Interruptible(&file, &self.0.interrupt);
        if Checksum::of_reader(checksum.algorithm(), reader).ok()?.0 != *checksum {
            return None;
        }
        files::touch(&file);
        file.rewind().ok()?;
        Some(file)
    }

    /// Creates a temporary file in the cache to download into. Fails if the cache cannot be written.
    pub(crate) fn new_download(&self) -> io::Result<PendingDownload> {
        let temporary = Temporary::new_in(&self.0.layout.downloads())?;
        Ok(PendingDownload { store: self.clone(), temporary, reservation: None })
    }

    /// Stores `digest` as the latest hash of what is called `name`, such as a registry file's URL, for
    /// [`Self::remembered_hash`]. Only a hash of the name is stored, and a failure is only logged.
    pub(crate) fn remember_hash(&self, name: &str, digest: &Digest) {
        if self.remembered_hash(name) == Some(*digest) {
            return;
        }
        let written = files::write_atomically(&self.0.layout.name(name), &format!("{NAME_FORMAT}{digest}\n"));
        best_effort("remember the latest hash of a file", written);
    }

    /// Returns the hash that [`Self::remember_hash`] last stored for `name`. The download itself may have been evicted
    /// since.
    pub(crate) fn remembered_hash(&self, name: &str) -> Option<Digest> {
        parse_name(&fs::read_to_string(self.0.layout.name(name)).ok()?)
    }
}

/// Parses the text of a file in `ctl/names`, and returns the hash that it holds.
pub(super) fn parse_name(text: &str) -> Option<Digest> {
    text.strip_prefix(NAME_FORMAT)?.trim_end().parse().ok()
}

/// Returns the name of the file that says that a download is known by `canonical_id`. An empty ID has none.
fn marker_name(checksum: &Checksum, canonical_id: &str) -> Option<String> {
    (!canonical_id.is_empty())
        .then(|| format!("{MARKER_PREFIX}{}", Checksum::of(checksum.algorithm(), canonical_id).hex()))
}

/// Creates the empty file that stands for a canonical ID, unless it exists.
fn create_marker(path: &Path) -> io::Result<()> {
    match File::create_new(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(files::with_path(path)(error)),
        _ => Ok(()),
    }
}

/// A download on its way into the cache. Dropping it before [`commit`](Self::commit) removes the file.
pub(crate) struct PendingDownload {
    store: Store,
    temporary: Temporary,
    reservation: Option<Temporary>,
}

impl PendingDownload {
    /// Returns the file, which is open for reading and writing. A clone of it stays readable after a commit or a drop,
    /// and keeps the download from being evicted.
    pub(crate) fn file(&self) -> &File {
        self.temporary.file()
    }

    /// Reserves `size` bytes under the size limit before they are written, and evicts other items if need be. It gives
    /// up any earlier reservation.
    pub(crate) fn reserve(&mut self, size: u64) {
        self.reservation = None;
        self.reservation = self.store.reserve(size);
    }

    /// Moves the file into the download cache, in place of any earlier copy, and counts it against the size limit,
    /// which may evict other items. The caller must have verified the checksum.
    pub(crate) fn commit(mut self, checksum: &Checksum, canonical_id: &str) -> io::Result<()> {
        let directory = self.store.0.layout.download(checksum);
        // If this fails for any reason that matters, so does the move.
        let _ = fs::create_dir(&directory);
        self.temporary.move_to(&directory.join(PAYLOAD))?;
        let marked = match marker_name(checksum, canonical_id) {
            Some(name) => create_marker(&directory.join(name)),
            None => Ok(()),
        };
        self.reservation = None;
        let size = files::download_size(&self.file().metadata()?);
        self.store.admit(ItemName::Download(checksum.clone()), size);
        marked
    }
}
