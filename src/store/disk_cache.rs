//! Bazel's disk cache: `[<hash function>/]{cas,ac}/<two hex digits>/<hash>`, where a file's mtime is its last use.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::files;
use super::gc::Tally;
use super::gc::policy::{EvictionTarget, Heap, Item, Mode, Verdict};
use super::stamp::Stamp;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::report::Reporter;
use crate::tasks::try_map_on_cores;

/// These directories at the top hold no blobs. They are for coordination, for writes under way, or the file system's
/// own.
const RESERVED: [&str; 4] = ["ctl", "gc", "tmp", "lost+found"];

/// No hash function that Bazel knows is shorter.
const MIN_HASH_DIGITS: usize = 32;

/// The two stores of a disk cache. Of two equally old blobs, the action result is evicted first, so that it never names
/// contents that have gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    /// Action results, under the hash of their action.
    Ac,
    /// Contents, under their own hash.
    Cas,
}

impl Kind {
    const ALL: [Self; 2] = [Self::Ac, Self::Cas];

    /// Returns the name of the store's directory.
    fn directory(self) -> &'static str {
        match self {
            Self::Ac => "ac",
            Self::Cas => "cas",
        }
    }
}

/// Identifies a blob within a disk cache.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct BlobName {
    pub(super) kind: Kind,
    pub(super) hash: Hash,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Hash {
    Sha256(Digest),
    /// A blob under any other hash function is known by its file's path from the root.
    Other(Box<Path>),
}

impl BlobName {
    /// Returns the name of the blob that is stored under a SHA-256 hash.
    pub(super) fn sha256(kind: Kind, digest: &Digest) -> Self {
        Self { kind, hash: Hash::Sha256(*digest) }
    }

    /// Returns where the blob's file is in the disk cache at `root`.
    pub(super) fn path(&self, root: &Path) -> PathBuf {
        match &self.hash {
            Hash::Sha256(digest) => {
                root.join(format!("{}/{:02x}/{digest}", self.kind.directory(), digest.0[0]))
            }
            Hash::Other(path) => root.join(path),
        }
    }
}

/// The limits for one garbage collection of a disk cache.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Collection {
    pub(crate) unused_since: Option<SystemTime>,
    pub(crate) max_size: Option<u64>,
    pub(crate) mode: Mode,
}

#[derive(Debug, Default)]
pub(crate) struct Collected {
    pub(crate) removed: Tally,
    pub(crate) remaining: Tally,
    pub(crate) failures: Vec<io::Error>,
}

/// Removes the least recently used blobs of the disk cache at `root` until the age and size limits hold. Bazel may use
/// the cache meanwhile.
pub(crate) fn collect(
    root: &Path,
    collection: Collection,
    reporter: &Reporter,
    interrupt: &Interrupt,
) -> io::Result<Collected> {
    let items = list_blobs(root, interrupt)?;
    if files::is_on_network(root) {
        reporter.warn(format_args!(
            "{} is on a network file system, where times of last use may be off",
            root.display()
        ));
    }
    let mut collected = Collected::default();
    let mut remove = |item: &Item<BlobName>| {
        let path = item.name.path(root);
        let Ok(metadata) = fs::symlink_metadata(&path) else { return Verdict::Gone };
        if Stamp::last_use(&metadata) > item.used {
            return Verdict::Renewed(Stamp::last_use(&metadata));
        }
        if collection.mode == Mode::Remove
            && let Err(error) = files::remove(&path)
        {
            collected.failures.push(error);
            return Verdict::Failed;
        }
        collected.removed.add(item.size);
        Verdict::Freed(item.size)
    };
    let total = items.iter().map(|item| item.size).sum();
    let mut heap = Heap::new(items);
    let total =
        EvictionTarget::by_age(collection.unused_since).evict(&mut heap, total, interrupt, &mut remove)?;
    EvictionTarget::by_size(collection.max_size, total, 0).evict(&mut heap, total, interrupt, &mut remove)?;
    for item in heap.into_survivors() {
        collected.remaining.add(item.size);
    }
    Ok(collected)
}

/// Lists every blob with its size and last use, and follows no link. It fails for a directory that is plainly not a
/// disk cache.
pub(super) fn list_blobs(root: &Path, interrupt: &Interrupt) -> io::Result<Vec<Item<BlobName>>> {
    fs::read_dir(root).map_err(files::with_path(root))?;
    let mut top = files::names_in(root)?;
    top.retain(|name| !RESERVED.contains(&name.as_str()));
    let is_directory =
        |path: &Path| fs::symlink_metadata(root.join(path)).is_ok_and(|metadata| metadata.is_dir());

    let mut shards = Vec::new();
    let mut has_store = false;
    let mut unknown_name = None;
    for name in &top {
        let stores = Kind::ALL.map(|kind| {
            let store = if name == kind.directory() {
                PathBuf::from(name)
            } else {
                Path::new(name).join(kind.directory())
            };
            (is_directory(name.as_ref()) && is_directory(&store)).then_some((kind, store))
        });
        if stores.iter().all(Option::is_none) {
            unknown_name = unknown_name.or(Some(name));
        }
        for (kind, store) in stores.into_iter().flatten() {
            has_store = true;
            let names = files::names_in(&root.join(&store))?;
            let directories = names
                .iter()
                .filter(|name| name.len() == 2 && files::is_hex(name))
                .map(|name| store.join(name));
            shards.extend(
                directories.filter(|directory| is_directory(directory)).map(|directory| (kind, directory)),
            );
        }
    }
    if !has_store && let Some(name) = unknown_name {
        let problem =
            format!("this is not a Bazel disk cache: it holds {name:?}, and no cas or ac directory");
        return Err(files::with_path(root)(io::Error::new(ErrorKind::InvalidInput, problem)));
    }
    let shards = try_map_on_cores(&shards, |(kind, shard)| {
        interrupt.check()?;
        list_shard(root, *kind, shard).map_err(files::with_path(&root.join(shard)))
    })?;
    Ok(shards.into_iter().flatten().collect())
}

/// Lists the blobs in one directory such as `cas/3f`. Files whose names are not hashes are left out.
fn list_shard(root: &Path, kind: Kind, shard: &Path) -> io::Result<Vec<Item<BlobName>>> {
    let mut items = Vec::new();
    for child in fs::read_dir(root.join(shard))? {
        let child = child?;
        let file_name = child.file_name();
        let Some(hash) =
            file_name.to_str().filter(|name| name.len() >= MIN_HASH_DIGITS && files::is_hex(name))
        else {
            continue;
        };
        let Some(metadata) = child.metadata().ok().filter(fs::Metadata::is_file) else { continue };
        let hash = match hash.parse() {
            Ok(digest)
                if shard.parent() == Some(kind.directory().as_ref()) && shard.ends_with(&hash[..2]) =>
            {
                Hash::Sha256(digest)
            }
            _ => Hash::Other(shard.join(hash).into()),
        };
        items.push(Item {
            used: Stamp::last_use(&metadata),
            name: BlobName { kind, hash },
            size: files::size_on_disk(&metadata),
        });
    }
    Ok(items)
}
