//! Applies a patch's sections to the files of a tree.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::Permissions;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::hunk::{self, Hunk};
use super::parse::{Kind, Operation, Section};
use super::{Applied, Error, Options, Problem};
use crate::closing::close;
use crate::text;
use crate::tree::{self, Draft, PathError};

/// A file is patched in memory.
const MAX_FILE_SIZE: u64 = 1 << 30;

/// What is in a file, or what a link points to.
#[derive(Clone)]
struct Contents {
    bytes: Vec<u8>,
    kind: Kind,
    /// The mode of the file that Bazel writes into, where it does not make a new one.
    kept_mode: Option<u32>,
}

struct Patcher<'a> {
    options: &'a Options,
    directory: &'a Path,
    draft: &'a Draft,
    applied: &'a mut Applied,
    /// The sources of copies, as they were before the patch.
    originals: HashMap<&'a Path, Contents>,
    /// New files whose place is still taken, with the line of their section. Git orders sections by
    /// name, so a file may come before the deletions that make room for it.
    waiting: Vec<(&'a Path, Contents, usize)>,
}

pub(super) fn apply(
    sections: &[Section],
    options: &Options,
    directory: &Path,
    draft: &Draft,
    applied: &mut Applied,
) -> Result<(), Error> {
    let mut patcher =
        Patcher { options, directory, draft, applied, originals: HashMap::new(), waiting: Vec::new() };
    for section in sections.iter().filter(|section| section.operation == Operation::Copy) {
        patcher.keep_original(section).map_err(|problem| problem.at(section.line))?;
    }
    for section in sections {
        patcher.apply(section)?;
    }
    for (name, contents, line) in &patcher.waiting {
        patcher.create_in_cleared_place(name, contents).map_err(|problem| problem.at(*line))?;
    }
    Ok(())
}

impl<'a> Patcher<'a> {
    /// Reads the source of a copy before any section can change it.
    fn keep_original(&mut self, section: &'a Section) -> Result<(), Problem> {
        self.applied.note_unlike_bazel("a copy of a file");
        if let Some(name) = &section.old
            && let Some(contents) = self.read(name, section)?
        {
            self.originals.insert(name, contents);
        }
        Ok(())
    }

    fn apply(&mut self, section: &'a Section) -> Result<(), Error> {
        let here = |problem: Problem| problem.at(section.line);
        let Some((name, old)) = self.find_old(section).map_err(here)? else { return Ok(()) };
        let bytes = hunk::apply(&section.hunks, self.options.fuzz, name, old.bytes, self.applied)?;
        let new = Contents { bytes, kind: section.kind.unwrap_or(old.kind), ..old };
        let is_readable_file = matches!(new.kind, Kind::File { owner_may: 4.. });
        if old.kind == Kind::Link || !is_readable_file {
            self.applied.note_unlike_bazel("a change to a link, or a mode that keeps a file from its owner");
        }
        self.store(section, name, new).map_err(here)
    }

    /// Reads the file that a section changes: the old one if it exists, else the new one. Returns `None` if the section
    /// is skipped.
    fn find_old(&mut self, section: &'a Section) -> Result<Option<(&'a Path, Contents)>, Problem> {
        let (old, new) = (section.old.as_deref(), section.new.as_deref());
        let name = old.or(new).ok_or(Problem::Malformed("the file is both new and deleted"))?;
        let candidates = match section.operation {
            Operation::Binary if old.is_none() => return Err(Problem::Binary(name.to_owned())),
            Operation::Binary => {
                if section.kind.is_some() {
                    self.applied.note_unlike_bazel("a binary diff with a new mode");
                }
                self.applied.warnings.push(format!("its binary diff of {name:?} is not applied"));
                return Ok(None);
            }
            Operation::Copy if let Some(original) = self.originals.get(name) => {
                return Ok(Some((name, original.clone())));
            }
            Operation::Rename | Operation::Copy => [old, None],
            Operation::Edit => [old, new],
        };
        for candidate in candidates.into_iter().flatten() {
            if let Some(contents) = self.read(candidate, section)? {
                let kept_mode =
                    if Some(candidate) == old { None } else { Some(self.mode_in_place(candidate)?) };
                return Ok(Some((candidate, Contents { kept_mode, ..contents })));
            }
        }
        let creates = section.operation == Operation::Edit
            && (old.is_none() || !section.hunks.is_empty())
            && !section.hunks.iter().any(Hunk::needs_old_text);
        match new {
            Some(new) if creates => {
                if section.hunks.len() != 1 {
                    self.applied.note_unlike_bazel("a new file that is empty, or has several hunks");
                }
                Ok(Some((
                    new,
                    Contents { bytes: Vec::new(), kind: Kind::File { owner_may: 6 }, kept_mode: None },
                )))
            }
            _ => Err(Problem::NoSuchFile { name: name.to_owned(), strip: self.options.strip }),
        }
    }

    /// Returns the mode of a file that Bazel would overwrite in place. Bazel deletes only the file on the `---` line.
    /// If that is absent, it writes into the other, and so through any link.
    fn mode_in_place(&mut self, name: &Path) -> Result<u32, Problem> {
        let metadata = fs_err::symlink_metadata(self.locate(name)?)?;
        let mode = self.draft.mode_of(&metadata);
        if metadata.is_symlink() || metadata.nlink() > 1 || mode & 0o200 == 0 {
            self.applied.note_unlike_bazel("only a `+++` line for a file that is linked or read-only");
        }
        Ok(if metadata.is_symlink() { 0o644 } else { mode })
    }

    /// Replaces, renames, copies or deletes the file `name`, as the section says. `contents` are its patched contents.
    fn store(&mut self, section: &'a Section, name: &'a Path, contents: Contents) -> Result<(), Problem> {
        let source = self.locate(name)?;
        if section.operation != Operation::Copy
            && source.symlink_metadata().is_ok_and(|found| !found.is_dir())
        {
            fs_err::remove_file(source)?;
        }
        let target = match (section.operation, section.new.as_deref()) {
            (_, None) if contents.bytes.is_empty() => return Ok(()),
            (Operation::Rename | Operation::Copy, Some(new)) => new,
            _ => name,
        };
        if self.is_taken(target) {
            self.applied.note_unlike_bazel("a new file whose place is taken");
            self.waiting.push((target, contents, section.line));
            return Ok(());
        }
        self.create(target, &contents)
    }

    /// Whether something has this name, or a file or link is where one of its directories should be.
    fn is_taken(&self, name: &Path) -> bool {
        let found = self.directory.join(name).symlink_metadata();
        found.err().is_none_or(|error| error.kind() != ErrorKind::NotFound)
    }

    /// Creates a file that had to wait for deletions. Only empty directories may still be in its way.
    fn create_in_cleared_place(&self, name: &Path, contents: &Contents) -> Result<(), Problem> {
        let path = self.locate(name)?;
        if path.symlink_metadata().is_ok() && remove_empty_directories(&path).is_err() {
            return Err(Problem::Exists(name.to_owned()));
        }
        self.create(name, contents)
    }

    fn create(&self, name: &Path, contents: &Contents) -> Result<(), Problem> {
        let path = tree::writable_path(self.draft.root(), &self.directory.join(name))?;
        let target = OsStr::from_bytes(contents.bytes.strip_suffix(b"\n").unwrap_or(&contents.bytes));
        // A link that would lead out becomes a file that holds its target, as all links do in Bazel.
        let owner_may = match contents.kind {
            Kind::Link if tree::resolve(self.draft.root(), &path.with_file_name(target)).is_ok() => {
                return Ok(fs_err::os::unix::fs::symlink(target, path)?);
            }
            Kind::Link => 6,
            Kind::File { owner_may } => owner_may,
        };
        let mut file = fs_err::File::create_new(path)?;
        file.write_all(&contents.bytes)?;
        let mode = match contents.kept_mode {
            Some(mode) => mode,
            None => file.metadata()?.mode(),
        };
        file.set_permissions(Permissions::from_mode(with_owners_rights(mode, owner_may)))?;
        Ok(close(file.into_file())?)
    }

    /// Reads the file `name`, or the link itself if the section is about the link. Returns `None` if there is no such
    /// file.
    fn read(&mut self, name: &Path, section: &Section) -> Result<Option<Contents>, Problem> {
        let path = self.locate(name)?;
        let keeps_contents = section.hunks.is_empty() && section.kind.is_none();
        if path.is_symlink() && (section.patches_link || keeps_contents) {
            return Ok(Some(Contents {
                bytes: fs_err::read_link(path)?.into_os_string().into_vec(),
                kind: Kind::Link,
                kept_mode: None,
            }));
        }
        let Some(metadata) = path.metadata().ok().filter(|found| !found.is_dir()) else { return Ok(None) };
        if !metadata.is_file() {
            return Err(Problem::NotAFile(name.to_owned()));
        }
        if path.is_symlink() && tree::resolve(self.draft.root(), &path).is_err() {
            self.applied.read_outside.push(fs_err::canonicalize(&path)?);
        }
        let kind = Kind::File { owner_may: self.draft.mode_of(&metadata) >> 6 & 7 };
        Ok(Some(Contents { bytes: text::read_bytes(&path, MAX_FILE_SIZE)?, kind, kept_mode: None }))
    }

    /// Follows links on the way to `name`, within the tree, but not one that has the name itself.
    fn locate(&self, name: &Path) -> Result<PathBuf, PathError> {
        let path = self.directory.join(name);
        match path.parent().zip(path.file_name()) {
            Some((parent, last)) => Ok(tree::resolve(self.draft.root(), parent)?.join(last)),
            None => tree::resolve(self.draft.root(), &path),
        }
    }
}

/// Gives `mode` the owner's rights from a patch. As in Bazel, the right to execute becomes everybody's, and the other
/// rights of group and others stay. The owner may always read.
fn with_owners_rights(mode: u32, owner_may: u32) -> u32 {
    mode & 0o066 | 0o400 | (owner_may & 2) << 6 | ((owner_may & 1) * 0o111)
}

/// Removes a directory that holds nothing but directories. It fails on anything else.
fn remove_empty_directories(path: &Path) -> io::Result<()> {
    if !path.is_symlink() {
        fs_err::read_dir(path)?.try_for_each(|entry| remove_empty_directories(&entry?.path()))?;
    }
    fs_err::remove_dir(path)
}
