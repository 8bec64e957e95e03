//! Bazel's repo contents cache: `<hash>/<id>/` is a tree, and `<hash>/<id>.recorded_inputs` its record.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use super::Obstacle;
use super::record::Record;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::record_lock::{Access, RecordLock};
use crate::store::Store;
use crate::tree;
use crate::wait::Wait;

const RECORD_EXTENSION: &str = "recorded_inputs";

/// How long Bazel's collector may keep us waiting.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct ContentsCache {
    root: PathBuf,
    /// This lock keeps collectors away from what we use or have half made. It is taken when it is first needed.
    lock: OnceLock<Result<Arc<RecordLock>, Obstacle>>,
}

impl ContentsCache {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root, lock: OnceLock::new() }
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    /// Lists the trees that have a readable record under `hash`, each with that record.
    pub(super) fn candidates(&self, hash: Digest) -> impl Iterator<Item = (PathBuf, Record)> + use<> {
        let members = std::fs::read_dir(self.root.join(hash.to_string())).into_iter().flatten().flatten();
        members.map(|member| member.path()).filter_map(|path| {
            let tree = path.with_extension("");
            if path.extension()? != RECORD_EXTENSION || !tree.is_dir() {
                return None;
            }
            Some((tree, Record::read(&path)?))
        })
    }

    /// Returns the path of the `.recorded_inputs` file that belongs to a tree.
    pub(crate) fn record_of(tree: &Path) -> PathBuf {
        tree.with_extension(RECORD_EXTENSION)
    }

    /// Marks a tree as just used, by setting the time of its record, which is what collectors go by.
    pub(super) fn renew(tree: &Path) {
        let record = std::fs::File::open(Self::record_of(tree));
        best_effort(
            "renew an entry of Bazel's",
            record.and_then(|file| file.set_modified(SystemTime::now())),
        );
    }

    /// Adds the tree that `fill` makes at the path that it is given, and returns that path. It first calls
    /// [`Self::keep_collectors_out`], and on a failure it deletes the tree, even one that `fill` has moved there. The
    /// record comes last, so Bazel never sees a part of the tree, and our sweep removes a tree that a crash leaves
    /// without one.
    pub(super) fn add(
        &self,
        record: &Record,
        interrupt: &Interrupt,
        fill: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Result<PathBuf, Obstacle> {
        self.keep_collectors_out(interrupt)?;
        let directory = self.root.join(record.hash.to_string());
        // Bazel names its trees by UUIDs, which also tells them from entries of ours.
        let place = directory.join(uuid::Uuid::new_v4().to_string());
        let staged_record = place.with_extension("new");
        fs_err::create_dir_all(directory)?;
        // All that can fail for lack of room comes before the tree, which `fill` may have moved from elsewhere.
        let added = fs_err::write(&staged_record, record.to_bytes())
            .and_then(|()| fill(&place))
            .and_then(|()| fs_err::rename(&staged_record, Self::record_of(&place)));
        if added.is_err() {
            tree::remove(&staged_record)?;
            tree::remove(&place)?;
        }
        Ok(added.map(|()| place)?)
    }

    /// Counts a tree that [`Self::add`] has just returned against the size limit of our cache, which may evict other
    /// items.
    pub(super) fn admit(&self, store: Option<&Store>, tree: &Path, name: &RepoName, size: u64) {
        if let (Some(store), Some(Ok(lock))) = (store, self.lock.get()) {
            store.admit_bazel_entry(tree, name.as_str(), size, lock);
        }
    }

    /// Waits up to [`TIMEOUT`] for the shared lock that keeps Bazel's collector and ours from removing trees, and holds
    /// it while `self` lives. Later calls give the first call's result, even a failure.
    pub(super) fn keep_collectors_out(&self, interrupt: &Interrupt) -> Result<(), Obstacle> {
        self.lock
            .get_or_init(|| self.take_lock(interrupt).map(Arc::new))
            .as_ref()
            .map(drop)
            .map_err(Clone::clone)
    }

    /// Waits for a shared lock on `gc_lock`.
    fn take_lock(&self, interrupt: &Interrupt) -> Result<RecordLock, Obstacle> {
        fs_err::create_dir_all(&self.root)?;
        let mut wait = Wait::new(Some(TIMEOUT), interrupt);
        loop {
            if let Some(lock) = RecordLock::try_take(&self.root.join("gc_lock"), Access::Shared)? {
                return Ok(lock);
            }
            if !matches!(wait.pause(), Ok(true)) {
                return Err(Obstacle::Busy { holder: "a collector".to_owned(), what: "contents cache" });
            }
        }
    }
}

/// What decides whether a tree can serve other checkouts from the contents cache.
pub(super) struct Portability {
    /// The links, each with its path.
    pub(super) links: Vec<(PathBuf, tree::Link)>,
    /// The room that the tree takes on disk.
    pub(super) size: u64,
}

impl Portability {
    /// Walks a tree, to list its links and add up its size.
    pub(super) fn of(root: &Path) -> io::Result<Self> {
        let mut found = Self { links: Vec::new(), size: fs_err::symlink_metadata(root)?.blocks() * 512 };
        tree::walk(root, |path, metadata| {
            found.size += metadata.blocks() * 512;
            if metadata.is_symlink() {
                found.links.push((root.join(&path), tree::Link::read(root, &path)?));
            }
            io::Result::Ok(())
        })?;
        Ok(found)
    }
}
