//! The path of a hit: from a key to its candidates, and from a candidate to a leased entry.
//!
//! A run that has nothing to do comes here once for each repository, so every system call counts.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::check::Failure;
use super::layout::{EntryId, EntryPaths, State};
use super::lease::Lease;
use super::record::{self, Record};
use super::{Store, files, manifest_file, whole_mark};
use crate::digest::Digest;
use crate::inputs::Provenance;
use crate::tree::Manifest;

/// A collector holds a record only for a moment before it either lets go or moves the tree away.
const COLLECTOR_PAUSE: Duration = Duration::from_millis(2);
const COLLECTOR_PAUSES: usize = 250;

/// An entry that may serve, if its recorded inputs hold. It is not leased yet, so it can go at any time.
pub(crate) struct Candidate {
    store: Store,
    id: EntryId,
    paths: EntryPaths,
    record: Record,
    /// `None` if the key's folder was not listed.
    marks: Option<Vec<String>>,
    /// The record stays open for the newest candidate, which is nearly always the one.
    file: Option<File>,
}

/// A whole tree in the cache. It is not evicted while this value, or a clone of it, lives.
#[derive(Clone)]
pub(crate) struct Entry(Arc<Leased>);

struct Leased {
    id: EntryId,
    paths: EntryPaths,
    record: Record,
    _lease: Lease,
}

impl Store {
    /// Newest first, without those that are superseded or whose record is damaged.
    pub(crate) fn candidates(&self, key: &Digest) -> Vec<Candidate> {
        let Ok(mut folder) = files::Folder::open(&self.0.layout.key(key)) else { return Vec::new() };
        let mut names = folder.names().unwrap_or_default();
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
            let Ok(file) = folder.open_file(&paths.record(State::Current)) else { continue };
            let Ok(record) = Record::read(&file) else { continue };
            let marks = suffixes().filter(|suffix| suffix.starts_with(whole_mark::PREFIX));
            let marks = Some(marks.map(String::from).collect());
            let file = candidates.is_empty().then_some(file);
            candidates.push(Candidate { store: self.clone(), id, paths, record, marks, file });
        }
        candidates
    }

    /// The candidate whose tree is `tree`, if it is one of `key`. This is quicker than listing them all.
    pub(crate) fn candidate_at(&self, key: &Digest, tree: &Path) -> Option<Candidate> {
        let id = tree.file_name()?.to_str()?.parse().ok()?;
        let paths = Some(self.0.layout.entry(key, id)).filter(|paths| paths.tree.as_os_str() == tree)?;
        let file = files::open_unnoticed(&paths.record(State::Current)).ok()?;
        let record = Record::read(&file).ok()?;
        Some(Candidate { store: self.clone(), id, paths, record, marks: None, file: Some(file) })
    }
}

impl Candidate {
    pub(crate) fn id(&self) -> EntryId {
        self.id
    }

    pub(crate) fn provenance(&self) -> &Provenance {
        &self.record.provenance
    }

    /// Leases and renews the entry. `None` if it has gone or is not whole, or if only a listing could tell.
    pub(crate) fn lease(self) -> Option<Entry> {
        let Self { store, id, paths, record, marks, file } = self;
        let file = file.or_else(|| File::open(paths.record(State::Current)).ok())?;
        if !share_record(&file, &paths) {
            return None;
        }
        // A collector moves the tree away before it lets go of the record.
        let root = fs::symlink_metadata(&paths.tree).inspect_err(|error| {
            if files::is_absence(error) {
                let _ = record::drop_entry(&paths);
            }
        });
        let root = root.ok()?;
        let confirmed = match marks {
            Some(marks) => whole_mark::confirm(&paths, &root, &marks, &record.header, &store.0.interrupt),
            None => whole_mark::is_there(&paths, &root).then_some(Ok(()))?,
        };
        match confirmed {
            Ok(()) => {}
            Err(Failure::Damaged(reason)) => {
                let name = &record.provenance.name;
                store.0.reporter.warn(format_args!("the cached copy of {name} is not used: {reason}"));
                let _ = record::drop_entry(&paths);
                return None;
            }
            Err(Failure::Unchecked(_)) => return None,
        }
        files::renew(&file);
        Some(Entry::new(&store, id, paths, record, file))
    }
}

/// Takes a shared lock on an entry's record, unless the entry is being removed.
pub(super) fn share_record(file: &File, paths: &EntryPaths) -> bool {
    for _ in 0..COLLECTOR_PAUSES {
        if files::share(file) {
            return true;
        }
        if !paths.tree.exists() {
            break;
        }
        thread::sleep(COLLECTOR_PAUSE);
    }
    false
}

impl Entry {
    /// `file` is the record, under a shared lock.
    pub(super) fn new(store: &Store, id: EntryId, paths: EntryPaths, record: Record, file: File) -> Self {
        Self(Arc::new(Leased { id, paths, record, _lease: store.0.leases.hold(id, file) }))
    }

    pub(crate) fn id(&self) -> EntryId {
        self.0.id
    }

    /// The root of the tree.
    pub(crate) fn path(&self) -> &Path {
        &self.0.paths.tree
    }

    pub(crate) fn provenance(&self) -> &Provenance {
        &self.0.record.provenance
    }

    /// Reads the manifest from disk.
    pub(crate) fn manifest(&self) -> io::Result<Manifest> {
        manifest_file::read(&self.0.paths.manifest(), &self.0.record.header.manifest)
    }
}
