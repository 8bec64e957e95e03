//! The shape of the output: its directories and links, and the limits on its size.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::BuildHasher;
use std::path::Path;
use std::time::Duration;

use super::error::{MAX_PATH_LENGTH, Problem, for_message};
use super::findings::{Findings, bazel_can_overwrite};
use super::output::Output;
use super::placement::{Placement, parent};
use super::{Format, Limits, Options};
use crate::tree::{self, FileAttributes};

pub(super) struct Layout<'a> {
    pub(super) placement: Placement<'a>,
    pub(super) output: &'a Output,
    pub(super) limits: Limits,
    pub(super) findings: Findings,
    format: Format,
    destination: &'a Path,
    size: u64,
    members: u64,
    directories: HashSet<Vec<u8>>,
    /// The files are kept by the hashes of their paths, which take less memory.
    files: HashMap<u64, File>,
    /// How many files are to take the place of an earlier one of the very same name.
    repeats: u64,
    /// The paths and targets of hard links, which wait until the files before them are written.
    hard_links: Vec<(Vec<u8>, Vec<u8>)>,
    outer_hard_links: BTreeMap<Vec<u8>, Vec<u8>>,
    links: HashMap<Vec<u8>, Vec<u8>>,
}

#[derive(Clone, Copy)]
struct File {
    mode: u16,
    has_other_names: bool,
}

/// What is left to do, and to tell, once all members are written.
#[derive(Default)]
pub(super) struct Unpacked {
    pub(super) findings: Findings,
    /// The paths and targets of hard links to files that the archive lacks, and that an earlier one may have left.
    pub(super) outer_hard_links: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl<'a> Layout<'a> {
    pub(super) fn new(options: &'a Options, output: &'a Output, destination: &'a Path) -> Self {
        Self {
            placement: Placement::new(options),
            output,
            limits: options.limits,
            findings: Findings::default(),
            format: options.format,
            destination,
            size: 0,
            members: 0,
            directories: HashSet::new(),
            files: HashMap::new(),
            repeats: 0,
            hard_links: Vec::new(),
            outer_hard_links: BTreeMap::new(),
            links: HashMap::new(),
        }
    }

    /// Counts a member against the limits. Those that are stripped away count too: they cost time.
    pub(super) fn count(&mut self, size: u64) -> Result<(), Problem> {
        self.members += 1;
        self.count_bytes(size)?;
        self.check_member_count(self.members)
    }

    pub(super) fn count_bytes(&mut self, size: u64) -> Result<(), Problem> {
        self.size = self.size.saturating_add(size);
        if self.size > self.limits.max_size { Err(Problem::TooLarge(self.limits.max_size)) } else { Ok(()) }
    }

    /// Returns whether the archive has proved large enough to make up for starting a thread.
    pub(super) fn is_worth_threads(&self) -> bool {
        self.members > 64 || self.size > 1 << 20
    }

    /// Normalises the name of a member of a zip or a 7z archive, which Bazel reads as Unicode. Windows tools may
    /// separate directories with backslashes.
    pub(super) fn unicode_name(&mut self, mut name: Vec<u8>, is_from_windows: bool) -> Vec<u8> {
        if is_from_windows && name.contains(&b'\\') {
            self.findings.note_unlike_bazel("backslashes between directories");
            name.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
        }
        if !name.is_ascii() && self.placement.renames(&name) {
            self.findings.note_unlike_bazel("a name outside ASCII to rename");
        }
        name
    }

    /// Returns the attributes for a file with this mode and time in the archive. Where the format has no modes, the
    /// umask decides.
    pub(super) fn attributes(&mut self, mode: u32, modified: Option<Duration>) -> FileAttributes {
        let mode = if self.format.has_modes() { mode } else { 0o666 & !tree::umask() };
        let attributes = FileAttributes::new(mode, modified);
        if attributes.mode() != mode & 0o7777 {
            self.findings.note_unlike_bazel(format_args!("a file of mode {:04o}", mode & 0o7777));
        }
        attributes
    }

    /// Counts a file or link against the limits, and creates the directories above it. Returns its path, or `None` if
    /// it is stripped away.
    pub(super) fn admit(&mut self, name: &[u8], size: u64) -> Result<Option<Vec<u8>>, Problem> {
        self.count(size)?;
        let Some(path) = self.placement.place(name)? else {
            if !self.placement.strips() {
                self.findings.note_unlike_bazel("a file without a name");
            }
            return Ok(None);
        };
        self.create_parents(&path)?;
        Ok(Some(path))
    }

    pub(super) fn add_directory(&mut self, name: &[u8]) -> Result<(), Problem> {
        self.count(0)?;
        let Some(path) = self.placement.place(name)? else { return Ok(()) };
        self.create_parents(&path)?;
        self.create_directory(path)
    }

    pub(super) fn create_parents(&mut self, path: &[u8]) -> Result<(), Problem> {
        if path.len() > MAX_PATH_LENGTH {
            return Err(Problem::TooLong(for_message(path)));
        }
        self.check_encoding(path);
        let ancestors = std::iter::successors(Some(parent(path)), |directory| Some(parent(directory)));
        let missing: Vec<_> =
            ancestors.take_while(|above| !above.is_empty() && !self.directories.contains(*above)).collect();
        missing.into_iter().rev().try_for_each(|directory| self.create_directory(directory.to_vec()))
    }

    fn create_directory(&mut self, path: Vec<u8>) -> Result<(), Problem> {
        if !self.directories.contains(&path) {
            self.output.create_directory(&path)?;
            self.directories.insert(path);
        }
        // One name can imply a thousand directories.
        self.check_member_count(self.directories.len() as u64)
    }

    /// Whether an earlier member is a file at `path`.
    pub(super) fn has_file(&self, path: &[u8]) -> bool {
        self.files.contains_key(&self.key(path))
    }

    /// Notes that a file is to be written at `path`.
    pub(super) fn add_file(&mut self, path: &[u8], attributes: FileAttributes) {
        let file = File { mode: attributes.mode() as u16, has_other_names: false };
        let earlier = self.files.insert(self.key(path), file);
        // A zip's reader writes only the last file of a path.
        if earlier.is_some() && self.format != Format::Zip {
            self.repeats += 1;
        }
        self.drop_outer_hard_link(path);
        if earlier.is_some_and(|file| file.has_other_names || !bazel_can_overwrite(file.mode.into())) {
            self.findings.note_unlike_bazel("a second member for a file that is read-only or has hard links");
        }
    }

    /// Records a symbolic link, which [`Self::finish`] creates.
    pub(super) fn add_link(&mut self, path: Vec<u8>, target: &[u8]) -> Result<(), Problem> {
        if target.len() > MAX_PATH_LENGTH {
            return Err(Problem::TooLong(for_message(target)));
        }
        self.check_encoding(target);
        let target = self.placement.link_target(target, self.destination, &mut self.findings);
        self.links.insert(path, target);
        Ok(())
    }

    /// Records a hard link, to be created once its target is written. If the archive lacks the target, the link waits
    /// for the commit.
    pub(super) fn add_hard_link(&mut self, path: Vec<u8>, target: &[u8]) -> Result<(), Problem> {
        let target = self.placement.hard_link_target(&path, target, &mut self.findings)?;
        let target_key = self.key(&target);
        if path == target {
            // GNU tar writes this for a file that it is given twice.
        } else if let Some(same) = self.links.get(&target).cloned() {
            self.findings.note_unlike_bazel("a hard link to a symbolic link");
            self.links.insert(path, same);
        } else if let Some(file) = self.files.get_mut(&target_key) {
            file.has_other_names = true;
            let file = *file;
            if self.files.insert(self.key(&path), file).is_some() {
                self.repeats += 1;
            }
            self.drop_outer_hard_link(&path);
            self.hard_links.push((path, target));
        } else {
            let target = self.outer_hard_links.get(&target).cloned().unwrap_or(target);
            self.drop_outer_hard_link(&path);
            self.outer_hard_links.insert(path, target);
        }
        Ok(())
    }

    /// Creates the hard links recorded so far. Call it when no file is being written.
    pub(super) fn create_hard_links(&mut self) -> Result<(), Problem> {
        self.hard_links.drain(..).try_for_each(|(path, target)| self.output.create_hard_link(&path, &target))
    }

    /// Creates the links. Call it when all else is written.
    pub(super) fn finish(mut self) -> Result<Unpacked, Problem> {
        self.placement.check_prefix_was_found()?;
        // Bazel makes a hard link at once, so its target cannot come later.
        if self.outer_hard_links.values().any(|target| {
            self.has_file(target)
                || self.links.contains_key(target)
                || self.outer_hard_links.contains_key(target)
        }) {
            self.findings.note_unlike_bazel("a hard link that comes before its target");
        }
        // The deepest come first, so no link is made through another: a directory with a link in it is not replaced.
        let mut links = Vec::from_iter(std::mem::take(&mut self.links));
        links.sort_by_cached_key(|(path, _)| {
            (Reverse(path.split(|byte| *byte == b'/').count()), path.clone())
        });
        for (path, target) in links {
            if self.has_file(&path) || self.directories.contains(&path) {
                self.repeats += 1;
                self.findings.note_unlike_bazel("a link in the place of another member");
            }
            self.drop_outer_hard_link(&path);
            self.output.create_link(&path, &target)?;
        }
        self.findings.lost_to_case = self.output.names_found_taken() > self.repeats;
        Ok(Unpacked { findings: self.findings, outer_hard_links: self.outer_hard_links })
    }

    /// Forgets a hard link to a file outside the archive, since a later member takes its `path`. Bazel has made the
    /// link by then, or failed to.
    fn drop_outer_hard_link(&mut self, path: &[u8]) {
        if self.outer_hard_links.remove(path).is_some() {
            self.findings.note_unlike_bazel("a second member in the place of a hard link");
        }
    }

    /// Reports a name that is not UTF-8. Whether Bazel can create such a file depends on its release and its locale.
    fn check_encoding(&mut self, name: &[u8]) {
        if str::from_utf8(name).is_err() {
            self.findings.note_unlike_bazel("a name that is not UTF-8");
        }
    }

    fn key(&self, path: &[u8]) -> u64 {
        self.files.hasher().hash_one(path)
    }

    fn check_member_count(&self, count: u64) -> Result<(), Problem> {
        if count > self.limits.max_members {
            Err(Problem::TooManyMembers(self.limits.max_members))
        } else {
            Ok(())
        }
    }
}
