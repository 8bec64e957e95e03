//! Applies a patch's sections to the files of a tree.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fs_err::os::unix::fs::OpenOptionsExt;

use super::hunk::{self, Hunk};
use super::parse::{Kind, Operation, Section};
use super::{Applied, Error, Options, Problem};
use crate::text;
use crate::tree::{self, PathError};

/// A file is patched in memory.
const MAX_FILE_SIZE: u64 = 1 << 30;

/// What is in a file, or what a link points to.
#[derive(Clone)]
struct Contents {
    bytes: Vec<u8>,
    kind: Kind,
}

struct Patcher<'a> {
    options: &'a Options,
    directory: &'a Path,
    root: &'a Path,
    applied: Applied,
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
    root: &Path,
) -> Result<Applied, Error> {
    let mut patcher = Patcher {
        options,
        directory,
        root,
        applied: Applied::default(),
        originals: HashMap::new(),
        waiting: Vec::new(),
    };
    for section in sections.iter().filter(|section| section.operation == Operation::Copy) {
        patcher.keep_original(section).map_err(|problem| problem.at(section.line))?;
    }
    for section in sections {
        patcher.apply(section)?;
    }
    for (name, contents, line) in &patcher.waiting {
        patcher.create_in_cleared_place(name, contents).map_err(|problem| problem.at(*line))?;
    }
    Ok(patcher.applied)
}

impl<'a> Patcher<'a> {
    fn keep_original(&mut self, section: &'a Section) -> Result<(), Problem> {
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
        let bytes = hunk::apply(&section.hunks, self.options.fuzz, name, old.bytes)?;
        let new = Contents { bytes, kind: section.kind.unwrap_or(old.kind) };
        self.store(section, name, new).map_err(here)
    }

    /// The file that a section changes: the old one if it exists, else the new one. `None` if the
    /// section is passed over.
    fn find_old(&mut self, section: &'a Section) -> Result<Option<(&'a Path, Contents)>, Problem> {
        let (old, new) = (section.old.as_deref(), section.new.as_deref());
        let name = old.or(new).ok_or(Problem::Malformed("the file is both new and deleted"))?;
        let candidates = match section.operation {
            Operation::Binary if old.is_none() => return Err(Problem::Binary(name.to_owned())),
            Operation::Binary => {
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
                return Ok(Some((candidate, contents)));
            }
        }
        let creates = section.operation == Operation::Edit
            && (old.is_none() || !section.hunks.is_empty())
            && !section.hunks.iter().any(Hunk::needs_old_text);
        match new {
            Some(new) if creates => Ok(Some((new, Contents { bytes: Vec::new(), kind: Kind::Plain }))),
            _ => Err(Problem::NoSuchFile { name: name.to_owned(), strip: self.options.strip }),
        }
    }

    /// `name` is the file that `contents` were made from.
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
            self.waiting.push((target, contents, section.line));
            return Ok(());
        }
        self.create(target, &contents)
    }

    /// Whether something has this name, or a file or link is where one of its folders should be.
    fn is_taken(&self, name: &Path) -> bool {
        let found = self.directory.join(name).symlink_metadata();
        found.err().is_none_or(|error| error.kind() != ErrorKind::NotFound)
    }

    fn create_in_cleared_place(&self, name: &Path, contents: &Contents) -> Result<(), Problem> {
        let path = self.locate(name)?;
        if path.symlink_metadata().is_ok() && remove_empty_folders(&path).is_err() {
            return Err(Problem::Exists(name.to_owned()));
        }
        self.create(name, contents)
    }

    /// The file is writable even if the old one was not: that may have been sealed in advance.
    fn create(&self, name: &Path, contents: &Contents) -> Result<(), Problem> {
        let path = tree::writable_path(self.root, &self.directory.join(name))?;
        let target = OsStr::from_bytes(contents.bytes.strip_suffix(b"\n").unwrap_or(&contents.bytes));
        // A link that would lead out becomes a file that holds its target, as all links do in Bazel.
        if contents.kind == Kind::Link && tree::resolve(self.root, &path.with_file_name(target)).is_ok() {
            return Ok(fs_err::os::unix::fs::symlink(target, path)?);
        }
        let mode = if contents.kind == Kind::Executable { 0o777 } else { 0o666 };
        let mut file = fs_err::OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        Ok(file.write_all(&contents.bytes)?)
    }

    /// `None` if there is no such file.
    fn read(&mut self, name: &Path, section: &Section) -> Result<Option<Contents>, Problem> {
        let path = self.locate(name)?;
        if path.is_symlink() && (section.patches_link || section.hunks.is_empty() && section.kind.is_none()) {
            return Ok(Some(Contents {
                bytes: fs_err::read_link(path)?.into_os_string().into_vec(),
                kind: Kind::Link,
            }));
        }
        let Some(metadata) = path.metadata().ok().filter(|found| !found.is_dir()) else { return Ok(None) };
        if !metadata.is_file() {
            return Err(Problem::NotAFile(name.to_owned()));
        }
        if path.is_symlink() && tree::resolve(self.root, &path).is_err() {
            self.applied.read_outside.push(fs_err::canonicalize(&path)?);
        }
        let kind = if metadata.mode() & 0o100 == 0 { Kind::Plain } else { Kind::Executable };
        Ok(Some(Contents { bytes: text::read_bytes(&path, MAX_FILE_SIZE)?, kind }))
    }

    /// Follows links on the way to `name`, within the tree, but not one that has the name itself.
    fn locate(&self, name: &Path) -> Result<PathBuf, PathError> {
        let path = self.directory.join(name);
        match path.parent().zip(path.file_name()) {
            Some((parent, last)) => Ok(tree::resolve(self.root, parent)?.join(last)),
            None => tree::resolve(self.root, &path),
        }
    }
}

/// Removes a folder that holds nothing but folders. It fails on anything else.
fn remove_empty_folders(path: &Path) -> io::Result<()> {
    if !path.is_symlink() {
        fs_err::read_dir(path)?.try_for_each(|entry| remove_empty_folders(&entry?.path()))?;
    }
    fs_err::remove_dir(path)
}
