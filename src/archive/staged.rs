//! An archive that is unpacked, but not yet part of the tree.

use std::mem;
use std::path::{Path, PathBuf};

use super::error::Problem;
use super::findings::Findings;
use super::layout::Unpacked;
use super::merge::Merge;
use super::{Error, Format, Options};
use crate::best_effort::best_effort;
use crate::tree::{self, Draft, SealedFile};

/// An unpacked archive that awaits its commit. Dropping it leaves the destination as it was.
#[must_use = "an archive counts only once it is committed"]
pub(crate) struct Staged<'a> {
    draft: &'a Draft,
    file_name: String,
    format: Format,
    /// The path has no link in it.
    destination: PathBuf,
    place: Place,
    sealed_files: Vec<SealedFile>,
    unpacked: Unpacked,
}

enum Place {
    /// The destination was empty, so there is nothing to protect, and nothing to move afterwards.
    Destination,
    /// The archive is unpacked into a directory of its own at the top of the draft.
    Aside(PathBuf),
    Committed,
}

impl<'a> Staged<'a> {
    /// Chooses where to unpack: in the destination itself if that is empty, and else in a new directory.
    pub(super) fn begin(draft: &'a Draft, destination: &Path, options: &Options) -> Result<Self, Problem> {
        let destination = tree::resolve(draft.root(), destination)?;
        let place = if destination.read_dir().is_ok_and(|mut entries| entries.next().is_none()) {
            Place::Destination
        } else {
            let directory = draft.root().join(format!(".unpacking-{:016x}", fastrand::u64(..)));
            fs_err::create_dir_all(&directory).map_err(Problem::Disk)?;
            Place::Aside(directory)
        };
        Ok(Self {
            draft,
            file_name: options.file_name.clone(),
            format: options.format,
            destination,
            place,
            sealed_files: Vec::new(),
            unpacked: Unpacked::default(),
        })
    }

    /// Returns the directory that the members are written to.
    pub(super) fn directory(&self) -> &Path {
        match &self.place {
            Place::Aside(directory) => directory,
            Place::Destination | Place::Committed => &self.destination,
        }
    }

    /// Keeps what the unpacking produced until the commit.
    pub(super) fn set_result(&mut self, sealed_files: Vec<SealedFile>, unpacked: Unpacked) {
        self.sealed_files = sealed_files;
        self.unpacked = unpacked;
    }

    /// Lays the archive over the destination: directories merge, and files replace files.
    pub(crate) fn commit(mut self) -> Result<Findings, Error> {
        self.merge().map_err(|problem| Error::new(&self.file_name, problem))
    }

    fn merge(&mut self) -> Result<Findings, Problem> {
        let Unpacked { mut findings, outer_hard_links } = mem::take(&mut self.unpacked);
        self.draft.remember(mem::take(&mut self.sealed_files));
        let mut merge = Merge::new(self.draft, self.format, &mut findings);
        if let Place::Aside(directory) = &self.place {
            merge.move_all(directory, &self.destination)?;
        }
        outer_hard_links.iter().try_for_each(|(path, target)| merge.link(&self.destination, path, target))?;
        if matches!(self.place, Place::Destination) {
            self.place = Place::Committed;
        }
        Ok(findings)
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        // Whatever keeps these from being removed will stop the rule's next step too.
        match &self.place {
            Place::Aside(directory) => _ = best_effort("remove a staging directory", tree::remove(directory)),
            Place::Destination => {
                for entry in self.destination.read_dir().into_iter().flatten().flatten() {
                    best_effort("remove a half-unpacked archive", tree::remove(&entry.path()));
                }
            }
            Place::Committed => {}
        }
    }
}
