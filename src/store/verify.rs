//! Hashes all that a repository cache holds, and drops what is damaged.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use super::Store;
use super::check::{self, Depth, Failure, Repair};
use super::files::{self, Interruptible};
use super::layout::{EntryPaths, PAYLOAD, State};
use super::record::{self, Found, OpenRecord};
use crate::digest::Checksum;
use crate::tasks::try_map_on_cores;

/// A damaged entry or download.
#[derive(Debug)]
pub(crate) struct Damage {
    /// The repository, or the checksum of the download. An entry whose record is damaged has no name.
    pub(crate) name: Option<String>,
    pub(crate) path: PathBuf,
    pub(crate) reason: String,
    /// The error that kept it from being removed, if there was one.
    pub(crate) kept_because: Option<io::Error>,
}

#[derive(Debug, Default)]
pub(crate) struct Verified {
    pub(crate) whole_entries: usize,
    pub(crate) whole_downloads: usize,
    pub(crate) damage: Vec<Damage>,
    /// The errors of the items that could not be read.
    pub(crate) unchecked: Vec<io::Error>,
}

enum Verdict {
    Whole,
    Damaged(Damage),
    Unchecked(io::Error),
}

impl Verified {
    /// Adds the damaged and the unreadable items to the report, and returns how many items were intact.
    fn add_verdicts(&mut self, verdicts: impl IntoIterator<Item = Verdict>) -> usize {
        let mut whole = 0;
        for verdict in verdicts {
            match verdict {
                Verdict::Whole => whole += 1,
                Verdict::Damaged(damage) => self.damage.push(damage),
                Verdict::Unchecked(error) => self.unchecked.push(error),
            }
        }
        whole
    }
}

impl Store {
    /// Hashes every entry and download, removes the damaged ones, and reports what it found. If there was damage, it
    /// removes all other garbage too. This does not count as a use. Pooled files are hashed through the trees that link
    /// to them.
    pub(crate) fn verify(&self) -> io::Result<Verified> {
        let entries = self.map_entries(|key, id, found| {
            let Found::Ours(open) = found else { return None };
            self.verify_entry(&self.0.layout.entry(&key, id), open)
        })?;
        let downloads = try_map_on_cores(&self.downloads()?, |download| {
            self.0.interrupt.check().map(|()| self.verify_download(&download.checksum))
        })?;
        self.0.interrupt.check()?;

        let mut verified = Verified::default();
        verified.whole_entries = verified.add_verdicts(entries);
        verified.whole_downloads = verified.add_verdicts(downloads.into_iter().flatten());
        verified.damage.sort_by(|a, b| (&a.name, &a.path).cmp(&(&b.name, &b.path)));
        if !verified.damage.is_empty() {
            self.remove_garbage()?;
        }
        Ok(verified)
    }

    /// Hashes an entry's tree against its manifest, and drops the entry if it is damaged. Returns `None` for an entry
    /// that is pending, dropped or being removed.
    fn verify_entry(&self, paths: &EntryPaths, open: OpenRecord) -> Option<Verdict> {
        let is_usable = matches!(open.state, State::Current | State::Superseded)
            && self.lock_record_shared(&open.file, paths)
            && files::is_at(&open.file, &paths.record(open.state));
        if !is_usable {
            return None;
        }
        let checked = match &open.record {
            Some(record) => {
                check::against_manifest(paths, &record.header, Depth::Contents, Repair::No, &self.0.interrupt)
            }
            None => Err(Failure::damaged("its metadata cannot be read")),
        };
        Some(match checked {
            Ok(_) => Verdict::Whole,
            Err(Failure::Unchecked(error)) => Verdict::Unchecked(error),
            Err(Failure::Damaged { reason, .. }) => Verdict::Damaged(Damage {
                name: open.record.map(|record| record.provenance.name),
                path: paths.tree.clone(),
                reason,
                kept_because: record::drop_entry(paths).err(),
            }),
        })
    }

    /// Hashes a download, and removes it if its checksum is wrong. Returns `None` if it has gone.
    fn verify_download(&self, checksum: &Checksum) -> Option<Verdict> {
        let path = self.0.layout.download(checksum).join(PAYLOAD);
        let hash = |file| Checksum::of_reader(checksum.algorithm(), Interruptible(file, &self.0.interrupt));
        Some(match File::open(&path).and_then(hash) {
            Ok((actual, _)) if actual == *checksum => Verdict::Whole,
            Ok(_) => Verdict::Damaged(Damage {
                name: Some(checksum.to_string()),
                reason: "its contents were changed".into(),
                kept_because: files::remove(&path).err(),
                path,
            }),
            Err(error) if files::is_not_found(&error) => return None,
            Err(error) => Verdict::Unchecked(files::with_path(&path)(error)),
        })
    }
}
