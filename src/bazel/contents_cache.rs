//! Bazel's repo contents cache: `<hash>/<id>/` is a tree, and `<hash>/<id>.recorded_inputs` its record.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use super::Obstacle;
use super::copy::Tree;
use super::record::Record;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::record_lock::{Access, RecordLock};

const RECORD_EXTENSION: &str = "recorded_inputs";

/// How long Bazel's collector may keep us waiting.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct ContentsCache {
    root: PathBuf,
    /// Keeps collectors away from what is half made. Taken when the first tree is added.
    lock: OnceLock<Result<RecordLock, Obstacle>>,
}

impl ContentsCache {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root, lock: OnceLock::new() }
    }

    /// The record that Bazel would take, if there is one.
    pub(super) fn find(&self, hash: Digest, holds: impl Fn(&Record) -> bool) -> Option<PathBuf> {
        let paths =
            std::fs::read_dir(self.root.join(hash.to_string())).ok()?.flatten().map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|end| end == RECORD_EXTENSION)).find(|path| {
            path.with_extension("").is_dir() && Record::read(path).is_some_and(|record| holds(&record))
        })
    }

    /// Collectors take a record's time for its last use.
    pub(super) fn renew(record: &Path) {
        _ = std::fs::File::open(record).and_then(|file| file.set_modified(SystemTime::now()));
    }

    /// The tree comes first and the record last, so that Bazel never sees a part of either.
    pub(super) fn add(&self, tree: &Tree, record: &Record, interrupt: &Interrupt) -> Result<(), Obstacle> {
        self.lock.get_or_init(|| self.take_lock(interrupt)).as_ref().map_err(Clone::clone)?;
        let id = new_id();
        // Whatever a crash leaves in this folder, the next collector removes.
        let (staged, place) =
            (self.root.join("_trash").join(&id), self.root.join(record.hash.to_string()).join(&id));
        let staged_record = staged.with_extension(RECORD_EXTENSION);
        let add = || {
            tree.copy_to(&staged)?;
            fs_err::write(&staged_record, record.to_bytes())?;
            fs_err::create_dir_all(self.root.join(record.hash.to_string()))?;
            fs_err::rename(&staged, &place)?;
            fs_err::rename(&staged_record, place.with_extension(RECORD_EXTENSION))
        };
        add().map_err(|error: io::Error| {
            [&staged, &staged_record, &place].into_iter().for_each(|path| _ = crate::tree::remove(path));
            error.into()
        })
    }

    fn take_lock(&self, interrupt: &Interrupt) -> Result<RecordLock, Obstacle> {
        fs_err::create_dir_all(&self.root)?;
        let started = Instant::now();
        loop {
            if let Some(lock) = RecordLock::try_take(&self.root.join("gc_lock"), Access::Shared)? {
                fs_err::create_dir_all(self.root.join("_trash"))?;
                return Ok(lock);
            }
            if started.elapsed() > PATIENCE || interrupt.check().is_err() {
                return Err(Obstacle::Busy { holder: "a collector".to_owned(), what: "contents cache" });
            }
            std::thread::sleep(Interrupt::POLL);
        }
    }
}

/// Shaped like the UUIDs that Bazel gives, which also tells it from the name of an entry of ours.
fn new_id() -> String {
    let digits = format!("{:032x}", fastrand::u128(..));
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-")
}
