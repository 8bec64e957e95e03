//! The path of a hit: from a key to its candidates, and from a candidate to a leased entry.
//!
//! A run that has nothing to do comes here once for each repository, so every system call counts.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::check::{self, Depth, Failure, Repair};
use super::layout::{EntryId, EntryPaths, State};
use super::lease::Lease;
use super::record::{self, Record};
use super::{Store, files, whole_mark};
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::inputs::Provenance;
use crate::tree::Manifest;
use crate::wait::Wait;

/// A garbage collector locks a record only for a moment before it either unlocks it or moves the tree away.
const COLLECTOR_TIMEOUT: Duration = Duration::from_millis(500);

/// An entry that is a hit if its recorded inputs hold. It is not leased yet, so it can be evicted at any time.
pub(crate) struct Candidate {
    store: Store,
    id: EntryId,
    paths: EntryPaths,
    record: Record,
    /// The suffixes of the entry's whole marks. They are unknown if the key's directory was not listed.
    marks: Option<Vec<String>>,
    /// The record stays open for the newest candidate, which is nearly always the one.
    file: Option<File>,
}

/// A finished tree in the cache. It is not evicted while this value, or a clone of it, lives.
#[derive(Clone)]
pub(crate) struct Entry(Arc<Leased>);

/// An entry's tree, which this process has made or has compared with its manifest.
#[derive(Clone, Copy)]
pub(crate) struct CheckedTree<'a> {
    pub(crate) root: &'a Path,
    pub(crate) manifest: &'a Manifest,
}

struct Leased {
    store: Store,
    /// This is set once the tree is known to agree with it.
    manifest: OnceLock<Arc<Manifest>>,
    id: EntryId,
    paths: EntryPaths,
    record: Record,
    _lease: Lease,
}

impl Store {
    /// Returns the current entries under `key`, newest first. Those whose record is damaged, unreadable or in a later
    /// format are left out.
    pub(crate) fn candidates(&self, key: &Digest) -> Vec<Candidate> {
        let Ok(mut directory) = files::Directory::open(&self.0.layout.key(key)) else { return Vec::new() };
        let mut names = directory.names().unwrap_or_default();
        names.sort_unstable_by(|a, b| b.cmp(a));
        let parts: Vec<_> = names.iter().filter_map(|name| EntryId::split(name)).collect();
        let mut candidates = Vec::new();
        for of_one_entry in parts.chunk_by(|a, b| a.0 == b.0) {
            let suffixes = || of_one_entry.iter().map(|(_, suffix)| *suffix);
            if !suffixes().any(|suffix| suffix == State::Current.suffix()) {
                continue;
            }
            let id = of_one_entry[0].0;
            let paths = self.0.layout.entry(key, id);
            let Ok(file) = directory.open_file(&paths.record(State::Current)) else { continue };
            let Ok(record) = Record::read(&file) else { continue };
            let marks = suffixes().filter(|suffix| suffix.starts_with(whole_mark::PREFIX));
            let marks = Some(marks.map(String::from).collect());
            let file = candidates.is_empty().then_some(file);
            candidates.push(Candidate { store: self.clone(), id, paths, record, marks, file });
        }
        candidates
    }

    /// Returns the candidate whose tree is at `tree`, if it is a current entry of `key`. This is quicker than listing
    /// all candidates.
    pub(crate) fn candidate_at(&self, key: &Digest, tree: &Path) -> Option<Candidate> {
        let id = tree.file_name()?.to_str()?.parse().ok()?;
        let paths = self.0.layout.entry(key, id);
        if paths.tree.as_os_str() != tree {
            return None;
        }
        let file = files::open_without_atime(&paths.record(State::Current)).ok()?;
        let record = Record::read(&file).ok()?;
        Some(Candidate { store: self.clone(), id, paths, record, marks: None, file: Some(file) })
    }

    /// Checks and leases the current entry whose tree is at `tree`, without regard to its recorded inputs. It repairs
    /// or drops a damaged one, as [`Candidate::lease`] does.
    pub(crate) fn entry_at(&self, tree: &Path) -> Option<Entry> {
        let key = tree.parent()?.file_name()?.to_str()?.parse().ok()?;
        self.candidates(&key).into_iter().find(|candidate| candidate.paths.tree == tree)?.lease()
    }

    /// Takes a shared lock on an entry's record, and waits briefly if a collector holds it. Returns false if the entry
    /// is being removed.
    pub(super) fn lock_record_shared(&self, record: &File, paths: &EntryPaths) -> bool {
        let mut wait = Wait::new(Some(COLLECTOR_TIMEOUT), &self.0.interrupt);
        while !files::try_lock_shared(record) {
            if !paths.tree.exists() || !wait.pause().unwrap_or(false) {
                return false;
            }
        }
        true
    }

    /// Turns a failed check into an error. If the entry is damaged, it also warns, and drops the entry together with
    /// those that share a damaged file with it.
    fn reject_entry(&self, paths: &EntryPaths, record: &Record, failure: Failure) -> io::Error {
        match failure {
            Failure::Unchecked(error) => error,
            Failure::Damaged { reason, changed } => {
                let message = format!("the cached copy of {} is not used: {reason}", record.provenance.name);
                self.0.reporter.warn(&message);
                best_effort("drop a damaged entry", record::drop_entry(paths));
                self.drop_entries_sharing(paths, &changed);
                io::Error::new(io::ErrorKind::InvalidData, message)
            }
        }
    }
}

impl Candidate {
    pub(crate) fn id(&self) -> EntryId {
        self.id
    }

    /// Returns the repository, rule, recorded inputs and downloads that the tree came from.
    pub(crate) fn provenance(&self) -> &Provenance {
        &self.record.provenance
    }

    /// Protects the entry from eviction, and records a use of it. Returns `None` if it has gone or is damaged.
    ///
    /// A candidate from [`Store::candidates`] is new to the caller, so it is checked against its manifest. One from
    /// [`Store::candidate_at`] was checked at its first use, and is accepted only if it has a valid whole mark. The
    /// check deletes files that were added to the tree. A damaged entry is dropped with a warning, and so are those
    /// that share a damaged file with it.
    pub(crate) fn lease(self) -> Option<Entry> {
        let Self { store, id, paths, record, marks, file } = self;
        let file = file.or_else(|| File::open(paths.record(State::Current)).ok())?;
        if !store.lock_record_shared(&file, &paths) {
            return None;
        }
        // A collector moves the tree away before it lets go of the record.
        let root = match fs::symlink_metadata(&paths.tree) {
            Err(error) if files::is_not_found(&error) => {
                best_effort("drop an entry that has no tree", record::drop_entry(&paths));
                return None;
            }
            root => best_effort(format_args!("look at {}", paths.tree.display()), root)?,
        };
        let manifest = match marks {
            Some(marks) => {
                let check = |depth| {
                    check::against_manifest(&paths, &record.header, depth, Repair::Yes, &store.0.interrupt)
                };
                let checked = whole_mark::check_and_mark(&paths, &root, &marks, check);
                let checked = checked.map_err(|failure| store.reject_entry(&paths, &record, failure));
                Some(Arc::new(best_effort("use a cached tree", checked)?))
            }
            None if whole_mark::exists(&paths, &root) => None,
            None => return None,
        };
        files::touch(&file);
        Some(Entry::new(&store, id, paths, record, file, manifest))
    }
}

impl Entry {
    /// Makes an entry that takes over `file`, its record under a shared lock, as its lease. Pass `manifest` only if the
    /// tree is known to agree with it.
    pub(super) fn new(
        store: &Store,
        id: EntryId,
        paths: EntryPaths,
        record: Record,
        file: File,
        manifest: Option<Arc<Manifest>>,
    ) -> Self {
        let manifest = manifest.map_or_else(OnceLock::new, OnceLock::from);
        Self(Arc::new(Leased {
            store: store.clone(),
            manifest,
            id,
            paths,
            record,
            _lease: store.0.leases.hold(id, file),
        }))
    }

    pub(crate) fn id(&self) -> EntryId {
        self.0.id
    }

    /// Returns the root directory of the tree.
    pub(crate) fn path(&self) -> &Path {
        &self.0.paths.tree
    }

    /// Returns the bytes that the entry would take on disk if it shared no file with others.
    pub(crate) fn size(&self) -> u64 {
        self.0.record.header.size
    }

    /// Returns the repository, rule, recorded inputs and downloads that the tree came from.
    pub(crate) fn provenance(&self) -> &Provenance {
        &self.0.record.provenance
    }

    /// Returns whether the entry was stored in format 1. The releases that wrote it cached some trees that a fresh
    /// fetch need not give.
    pub(crate) fn is_of_format_1(&self) -> bool {
        self.0.record.header.format == 1
    }

    /// Returns the tree and its manifest, after comparing the two unless this process has made the tree or compared it
    /// already. The comparison deletes files that were added. A damaged entry is dropped with a warning, along with
    /// those that share a damaged file, so the next fetch makes it anew. Only names, kinds, modes, sizes and times are
    /// compared, and an intact file gets its mode and time back.
    pub(crate) fn checked(&self) -> io::Result<CheckedTree<'_>> {
        let Leased { store, manifest, paths, record, .. } = &*self.0;
        let manifest = match manifest.get() {
            Some(manifest) => manifest,
            None => {
                let checked = check::against_manifest(
                    paths,
                    &record.header,
                    Depth::Shape,
                    Repair::Yes,
                    &store.0.interrupt,
                )
                .map_err(|failure| store.reject_entry(paths, record, failure))?;
                manifest.get_or_init(|| Arc::new(checked))
            }
        };
        Ok(CheckedTree { root: &paths.tree, manifest })
    }
}
