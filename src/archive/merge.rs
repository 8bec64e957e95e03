//! Lays an unpacked archive over what its destination holds, as the layers of an image are laid.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::error::{Problem, for_message};
use super::findings::{Findings, bazel_can_overwrite};
use super::format::Format;
use crate::tree::{self, Draft};

pub(super) struct Merge<'a> {
    draft: &'a Draft,
    format: Format,
    findings: &'a mut Findings,
    /// Where files and whole directories have been moved to.
    placed: HashSet<PathBuf>,
}

impl<'a> Merge<'a> {
    pub(super) fn new(draft: &'a Draft, format: Format, findings: &'a mut Findings) -> Self {
        Self { draft, format, findings, placed: HashSet::new() }
    }

    /// Moves all that is in `staged` to `destination`. A link that is there is followed, but only within the tree.
    pub(super) fn move_all(&mut self, staged: &Path, destination: &Path) -> Result<(), Problem> {
        let root = self.draft.root();
        let mut directories = vec![(staged.to_owned(), destination.to_owned())];
        while let Some((from, named)) = directories.pop() {
            let to = tree::resolve(root, &named)?;
            if !to.is_dir() {
                if to != named {
                    self.findings.note_unlike_bazel("a directory in the place of a link that leads nowhere");
                }
                self.rename(&from, &tree::writable_path(root, &to)?)?;
                continue;
            }
            let present: HashSet<_> =
                list(&to).map_err(Problem::Disk)?.into_iter().map(|(name, _)| name).collect();
            for (name, metadata) in list(&from).map_err(Problem::Disk)? {
                let (from, to) = (from.join(&name), to.join(&name));
                let existing = to.symlink_metadata().ok();
                self.findings.lost_to_case |=
                    existing.is_some() && !present.contains(&name) && !self.placed.contains(&to);
                match existing {
                    _ if metadata.is_dir() => directories.push((from, to)),
                    Some(existing) => self.replace(&from, &metadata, &to, &existing)?,
                    None => self.rename(&from, &to)?,
                }
            }
        }
        Ok(())
    }

    /// Makes a hard link to a file that the destination had before. Both paths are relative to the destination.
    pub(super) fn link(&mut self, destination: &Path, path: &[u8], target: &[u8]) -> Result<(), Problem> {
        let locate =
            |name| tree::writable_path(self.draft.root(), &destination.join(OsStr::from_bytes(name)));
        let (link, original) = (locate(path)?, locate(target)?);
        if !original.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
            return Err(Problem::MissingTarget { link: for_message(path), target: for_message(target) });
        }
        if original.is_symlink() {
            self.findings.note_unlike_bazel("a hard link to a symbolic link");
        }
        if link == original {
            self.findings.note_unlike_bazel("a hard link that leads to itself through a link");
            return Ok(());
        }
        match std::fs::remove_file(&link) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => std::fs::hard_link(original, link),
        }
        .map_err(|error| Problem::writing(path, error))
    }

    /// Puts a file or a link where something is already.
    fn replace(&mut self, from: &Path, new: &Metadata, to: &Path, old: &Metadata) -> Result<(), Problem> {
        if to.ancestors().any(|above| self.placed.contains(above)) {
            self.findings.note_unlike_bazel("two members that links lead to one place");
        }
        if new.is_symlink() {
            if self.format == Format::Zip && !old.is_symlink() {
                self.findings.note_unlike_bazel("a link in the place of a file or directory");
            }
            // If the directory is not empty, the rename tells of the clash.
            if old.is_dir() {
                _ = std::fs::remove_dir(to);
            }
        } else if old.is_symlink() {
            if new.nlink() == 1
                && let Some(target) = self.file_behind_link(to)
            {
                return match target.symlink_metadata() {
                    Ok(old) => self.replace(from, new, &target, &old),
                    Err(_) => self.rename(from, &target),
                };
            }
            self.findings.note_unlike_bazel("a file in the place of a link");
        } else if old.nlink() > 1 || !bazel_can_overwrite(self.draft.mode_of(old)) {
            self.findings.note_unlike_bazel("a file in the place of one that is read-only or has hard links");
        } else if !self.format.has_modes() {
            self.findings.note_unlike_bazel("a file without a mode in the place of another");
        }
        self.rename(from, to)
    }

    /// Returns the file that a write through `link` would reach, as Bazel's write does, if that lies within this tree.
    fn file_behind_link(&self, link: &Path) -> Option<PathBuf> {
        let target = tree::resolve(self.draft.root(), link).ok()?;
        (!target.is_dir() && target.parent()?.is_dir()).then_some(target)
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<(), Problem> {
        self.placed.insert(to.to_owned());
        fs_err::rename(from, to).map_err(|error| match error.kind() {
            ErrorKind::IsADirectory | ErrorKind::NotADirectory => Problem::Clash(for_message(
                to.strip_prefix(self.draft.root()).unwrap_or(to).as_os_str().as_bytes(),
            )),
            _ => Problem::Disk(error),
        })
    }
}

/// Lists a directory. The list is sorted, since links can make two names meet in one place.
fn list(directory: &Path) -> io::Result<Vec<(OsString, Metadata)>> {
    let named = |entry: fs_err::DirEntry| Ok((entry.file_name(), entry.metadata()?));
    let mut entries =
        fs_err::read_dir(directory)?.map(|entry| named(entry?)).collect::<io::Result<Vec<_>>>()?;
    entries.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    Ok(entries)
}
