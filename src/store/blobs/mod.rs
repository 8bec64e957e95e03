//! A size-bounded store of blobs in the layout of Bazel's disk cache, for one long-lived process.
//!
//! The order of use is kept in memory, and written to the files' mtimes only now and then.

mod catalog;
mod writer;

use std::fs::{self, File, Metadata};
use std::io::{self, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use self::catalog::Catalog;
pub(crate) use self::catalog::Usage;
pub(crate) use self::writer::{WriteError, Writer};
pub(crate) use super::disk_cache::Kind;
use super::disk_cache::{self, BlobName, Hash};
use super::files::{self, Temporary};
use super::gc::policy::{EvictionTarget, Heap, Item, Verdict};
use super::stamp::Stamp;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::tasks::lock;

/// How far a file's mtime may lag behind its last use.
const MTIME_RESOLUTION: Duration = Duration::from_secs(5 * 60);

/// Files' clocks advance in steps of less than this.
const CLOCK_TICK: Duration = Duration::from_millis(50);

/// A function that is called with each blob just before it is evicted. It may block, which holds up writes that need
/// the space.
pub(crate) type EvictionHook = Box<dyn Fn(Kind, &Digest, File) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct BlobStore(Arc<Shared>);

struct Shared {
    root: PathBuf,
    hook: Option<EvictionHook>,
    catalog: Mutex<Catalog>,
    /// The one thread that evicts holds this lock. It is taken before `catalog`.
    evicting: Mutex<()>,
    /// The directory stays locked, since a second process would neither see the catalog nor keep the limit.
    _lock: File,
}

/// An open blob. It is not evicted while this lives.
pub(crate) struct Blob {
    pub(crate) file: File,
    pub(crate) size: u64,
    /// Whether it has passed [`BlobStore::verify`], and has not changed since.
    pub(crate) is_verified: bool,
    /// The file's ctime, unless that is so recent that another change could leave it as it is.
    changed: Option<Stamp>,
    _reader: Arc<()>,
}

impl BlobStore {
    /// Opens or creates the store at `root`, and locks it against other servers. It lists the blobs, removes what
    /// interrupted writes left, and evicts down to `max_size`. If that is `None`, the limit leaves a part of the disk
    /// free.
    pub(crate) fn open(
        root: PathBuf,
        max_size: Option<u64>,
        hook: Option<EvictionHook>,
        interrupt: &Interrupt,
    ) -> io::Result<Self> {
        fs::create_dir_all(&root).map_err(files::with_path(&root))?;
        let directory = File::open(&root).map_err(files::with_path(&root))?;
        if !files::try_lock_exclusive(&directory) {
            let root = root.display();
            return Err(io::Error::other(format!(
                "another server is using {root}; stop it, or give another --dir"
            )));
        }
        let mut catalog = Catalog::default();
        for item in disk_cache::list_blobs(&root, interrupt)? {
            catalog.record_use(item.name, item.size, item.used);
        }
        catalog.usage.max_size = match max_size {
            Some(max_size) => max_size,
            None => {
                let disk = rustix::fs::fstatvfs(&directory)?;
                let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
                default_limit(catalog.usage.size, bytes(disk.f_bavail), bytes(disk.f_blocks))
            }
        };
        let scratch = temporary_directory(&root);
        for name in files::names_in(&scratch)?.iter().filter(|name| Temporary::is_name(name)) {
            files::remove_if_abandoned(&scratch.join(name));
        }
        let store = Self(Arc::new(Shared {
            root,
            hook,
            catalog: Mutex::new(catalog),
            evicting: Mutex::new(()),
            _lock: directory,
        }));
        store.evict(0, interrupt)?;
        Ok(store)
    }

    /// Opens a blob and records a use of it. Returns `None` if it is absent, or was emptied by a power cut. It is not
    /// hashed.
    pub(crate) fn get(&self, kind: Kind, digest: &Digest) -> io::Result<Option<Blob>> {
        let name = BlobName::sha256(kind, digest);
        let path = name.path(&self.0.root);
        let (metadata, file) = match File::open(&path).and_then(|file| Ok((file.metadata()?, file))) {
            Ok((metadata, file)) if is_plausible(&name, &metadata) => (metadata, file),
            Ok(_) => return Ok(None),
            Err(error) if files::is_not_found(&error) => {
                self.forget_if_vanished(&name, &path);
                return Ok(None);
            }
            Err(error) => return Err(files::with_path(&path)(error)),
        };
        if Stamp::last_use(&metadata).age() > MTIME_RESOLUTION {
            files::touch(&file);
        }
        let changed =
            Stamp(metadata.ctime().saturating_mul(1_000_000_000).saturating_add(metadata.ctime_nsec()));
        let changed = (changed.age() > CLOCK_TICK).then_some(changed);
        let mut catalog = self.catalog();
        // A file that the catalog lacks is either Bazel's, or was evicted since it was opened.
        let (reader, verified_at) = if catalog.slots.contains_key(&name) || path.exists() {
            let slot = catalog.record_use(name, files::size_on_disk(&metadata), Stamp::now());
            (Arc::clone(slot.readers.get_or_insert_default()), slot.verified_at)
        } else {
            Default::default()
        };
        let is_verified = changed.is_some() && changed == verified_at;
        Ok(Some(Blob { file, size: metadata.len(), is_verified, changed, _reader: reader }))
    }

    /// Returns the length of a blob if the store has it, and records a use of it.
    pub(crate) fn size_of(&self, kind: Kind, digest: &Digest) -> Option<u64> {
        Some(self.get(kind, digest).ok()??.size)
    }

    /// Returns whether a CAS blob has the hash `digest`, and leaves its file at any position. A blob that is damaged or
    /// cannot be read is removed, even if others have it open.
    pub(crate) fn verify(&self, digest: &Digest, blob: &Blob) -> bool {
        let found = (&blob.file).rewind().and_then(|()| Digest::of_reader(&blob.file));
        if found.is_ok_and(|(found, _)| found == *digest) {
            self.remember_verified(digest, blob);
            return true;
        }
        let name = BlobName::sha256(Kind::Cas, digest);
        let path = name.path(&self.0.root);
        let mut catalog = self.catalog();
        // A good copy may have taken its place meanwhile.
        if files::is_at(&blob.file, &path) && files::remove(&path).is_ok() {
            catalog.forget(&name);
        }
        false
    }

    /// Makes later reads set [`Blob::is_verified`], until the file changes. Updating its time of last use is a
    /// change too, so a blob in use is hashed again every few minutes.
    fn remember_verified(&self, digest: &Digest, blob: &Blob) {
        if let Some(slot) = self.catalog().slots.get_mut(&BlobName::sha256(Kind::Cas, digest)) {
            slot.verified_at = blob.changed;
        }
    }

    /// Returns whether a blob of `size` bytes would fit under the limit if the store were empty.
    pub(crate) fn could_hold(&self, size: u64) -> bool {
        let limit = self.catalog().usage.max_size;
        size <= limit && files::round_up_to_blocks(size) <= limit
    }

    /// Starts to write a new blob, in a temporary file.
    pub(crate) fn writer(&self) -> io::Result<Writer> {
        Ok(Writer::new(self.clone(), Temporary::new_in(&temporary_directory(&self.0.root))?))
    }

    /// Returns the store's present size, number of files, limit and count of evictions.
    pub(crate) fn usage(&self) -> Usage {
        let catalog = self.catalog();
        Usage { files: catalog.slots.len() as u64, ..catalog.usage }
    }

    /// Locks the catalog.
    fn catalog(&self) -> MutexGuard<'_, Catalog> {
        lock(&self.0.catalog)
    }

    /// Takes a blob out of the catalog if someone else has deleted its file.
    fn forget_if_vanished(&self, name: &BlobName, path: &Path) {
        let mut catalog = self.catalog();
        if catalog.slots.contains_key(name) && !path.exists() {
            catalog.forget(name);
        }
    }

    /// Evicts the least recently used blobs until `incoming` more bytes fit. Returns false if space is lacking and none
    /// could be freed.
    fn evict(&self, incoming: u64, interrupt: &Interrupt) -> io::Result<bool> {
        let _alone = lock(&self.0.evicting);
        let catalog = self.catalog();
        let Usage { size, reserved, max_size, .. } = catalog.usage;
        let needed = size.saturating_add(reserved).saturating_add(incoming);
        if needed <= max_size {
            return Ok(true);
        }
        // Eviction frees a tenth of the limit, so this copy is made only once for each tenth that is written.
        let items: Vec<_> = catalog
            .slots
            .iter()
            .map(|(name, slot)| Item { used: slot.used, name: name.clone(), size: slot.size })
            .collect();
        drop(catalog);
        let target = EvictionTarget::by_size(Some(max_size), needed, incoming);
        Ok(target.evict(&mut Heap::new(items), needed, interrupt, |item| self.remove(item))? < needed)
    }

    /// Evicts one blob, after showing it to the eviction hook, unless it is being read or was used meanwhile.
    fn remove(&self, item: &Item<BlobName>) -> Verdict {
        let path = item.name.path(&self.0.root);
        if let (Some(hook), Hash::Sha256(digest)) = (&self.0.hook, &item.name.hash) {
            if let Some(verdict) = self.catalog().reason_to_keep(item) {
                return verdict;
            }
            if let Ok(file) = File::open(&path) {
                hook(item.name.kind, digest, file);
            }
        }
        // While the file is open its blocks stay, so the slow part of removing it is not under the lock.
        let _open = File::open(&path);
        let mut catalog = self.catalog();
        if let Some(verdict) = catalog.reason_to_keep(item) {
            return verdict;
        }
        if best_effort("evict a blob", files::remove(&path)).is_none() {
            return Verdict::Failed;
        }
        catalog.forget(&item.name);
        catalog.usage.evictions += 1;
        Verdict::Freed(item.size)
    }
}

/// Returns a size limit that leaves a tenth of the disk free, or half of what is free now if that is less. A disk that
/// reports no capacity gets no limit.
fn default_limit(stored: u64, free: u64, capacity: u64) -> u64 {
    if capacity == 0 {
        return u64::MAX;
    }
    stored.saturating_add(free.saturating_sub(capacity / 10).max(free / 2))
}

/// Returns the directory of the writes under way.
fn temporary_directory(root: &Path) -> PathBuf {
    root.join("tmp")
}

/// Returns whether a file can be the blob `name`: it must be a regular file, and a CAS blob may be empty only under the
/// empty hash. No write waits for the disk, so a power cut can leave a file empty.
fn is_plausible(name: &BlobName, metadata: &Metadata) -> bool {
    metadata.is_file()
        && (metadata.len() > 0 || name.kind == Kind::Ac || name.hash == Hash::Sha256(Digest::of("")))
}

#[cfg(test)]
mod tests;
