//! An unpacked archive that does not count yet, and how it joins what the destination holds.

use std::io::{self, ErrorKind};
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Error;
use super::error::{Problem, shown};
use crate::tree::{self, Draft, SealedFile};

/// Dropping it leaves the destination as it was.
#[must_use = "an archive counts only once it is committed"]
pub(crate) struct Staged<'a> {
    draft: &'a Draft,
    file_name: String,
    /// With no link on the way.
    destination: PathBuf,
    place: Place,
    sealed_files: Vec<SealedFile>,
}

enum Place {
    /// The destination was empty, so there is nothing to protect, and nothing to move afterwards.
    Destination,
    /// A folder of its own at the top of the draft.
    Aside(PathBuf),
    Committed,
}

impl<'a> Staged<'a> {
    pub(super) fn begin(draft: &'a Draft, destination: &Path, file_name: &str) -> Result<Self, Problem> {
        let destination = tree::resolve(draft.root(), destination)?;
        let place = if destination.read_dir().is_ok_and(|mut entries| entries.next().is_none()) {
            Place::Destination
        } else {
            let folder = draft.root().join(format!(".unpacking-{:016x}", fastrand::u64(..)));
            fs_err::create_dir_all(&folder).map_err(Problem::Disk)?;
            Place::Aside(folder)
        };
        Ok(Self { draft, file_name: file_name.to_owned(), destination, place, sealed_files: Vec::new() })
    }

    /// Where the members are written.
    pub(super) fn folder(&self) -> &Path {
        match &self.place {
            Place::Aside(folder) => folder,
            Place::Destination | Place::Committed => &self.destination,
        }
    }

    pub(super) fn destination(&self) -> &Path {
        &self.destination
    }

    pub(super) fn hold(&mut self, sealed_files: Vec<SealedFile>) {
        self.sealed_files = sealed_files;
    }

    /// Lays the archive over the destination: folders merge, and files replace files and links.
    pub(crate) fn commit(mut self) -> Result<(), Error> {
        self.draft.remember(mem::take(&mut self.sealed_files));
        match &self.place {
            Place::Aside(folder) => merge(self.draft.root(), folder, &self.destination)
                .map_err(|problem| Error::new(&self.file_name, problem)),
            Place::Destination | Place::Committed => {
                self.place = Place::Committed;
                Ok(())
            }
        }
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        // Whatever keeps these from being removed will stop the rule's next step too.
        match &self.place {
            Place::Aside(folder) => _ = tree::remove(folder),
            Place::Destination => {
                for entry in self.destination.read_dir().into_iter().flatten().flatten() {
                    _ = tree::remove(&entry.path());
                }
            }
            Place::Committed => {}
        }
    }
}

fn merge(root: &Path, staged: &Path, destination: &Path) -> Result<(), Problem> {
    let mut folders = vec![(staged.to_owned(), destination.to_owned())];
    while let Some((from, to)) = folders.pop() {
        // A link that was there before is followed, but only within the tree.
        let to = tree::resolve(root, &to)?;
        if !to.is_dir() {
            replace(root, &from, &tree::writable_path(root, &to)?)?;
            continue;
        }
        for (name, is_folder) in list(&from).map_err(Problem::Disk)? {
            let (from, to) = (from.join(&name), to.join(&name));
            if is_folder { folders.push((from, to)) } else { replace(root, &from, &to)? }
        }
    }
    Ok(())
}

/// Sorted, since links can make two names meet in one place.
fn list(folder: &Path) -> io::Result<Vec<(std::ffi::OsString, bool)>> {
    let named = |entry: fs_err::DirEntry| Ok((entry.file_name(), entry.file_type()?.is_dir()));
    let mut entries = fs_err::read_dir(folder)?.map(|entry| named(entry?)).collect::<io::Result<Vec<_>>>()?;
    entries.sort_unstable();
    Ok(entries)
}

fn replace(root: &Path, from: &Path, to: &Path) -> Result<(), Problem> {
    fs_err::rename(from, to).map_err(|error| match error.kind() {
        ErrorKind::IsADirectory | ErrorKind::NotADirectory => {
            Problem::Clash(shown(to.strip_prefix(root).unwrap_or(to).as_os_str().as_bytes()))
        }
        _ => Problem::Disk(error),
    })
}
