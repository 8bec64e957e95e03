//! The shape of the output: its folders and links, and the limits on its size.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::hash::BuildHasher;
use std::path::Path;

use super::error::Problem;
use super::output::Output;
use super::placement::{Placement, parent};
use super::{Limits, Options};

/// No system takes a longer path.
pub(super) const MAX_PATH_LENGTH: usize = 4096;

pub(super) struct Layout<'a> {
    pub(super) placement: Placement<'a>,
    pub(super) output: &'a Output,
    pub(super) limits: Limits,
    destination: &'a Path,
    size: u64,
    members: u64,
    folders: HashSet<Vec<u8>>,
    /// Hashes of the paths of files. A false match costs only a wait.
    files: HashSet<u64>,
    /// Paths and targets. They wait until the files before them are written.
    hard_links: Vec<(Vec<u8>, Vec<u8>)>,
    links: HashMap<Vec<u8>, Vec<u8>>,
}

impl<'a> Layout<'a> {
    pub(super) fn new(options: &'a Options, output: &'a Output, destination: &'a Path) -> Self {
        Self {
            placement: Placement::new(options),
            output,
            limits: options.limits,
            destination,
            size: 0,
            members: 0,
            folders: HashSet::new(),
            files: HashSet::new(),
            hard_links: Vec::new(),
            links: HashMap::new(),
        }
    }

    /// Counts a member against the limits. Those that are stripped away count too: they cost time.
    pub(super) fn count(&mut self, size: u64) -> Result<(), Problem> {
        self.size = self.size.saturating_add(size);
        self.members += 1;
        if self.size > self.limits.max_size {
            return Err(Problem::TooLarge(self.limits.max_size));
        }
        self.check_member_count(self.members)
    }

    /// Whether enough has been seen to make up for starting a thread.
    pub(super) fn is_worth_sharing(&self) -> bool {
        self.members > 64 || self.size > 1 << 20
    }

    /// Counts and places a member, and creates the folders above it.
    pub(super) fn admit(&mut self, name: &[u8], size: u64) -> Result<Option<Vec<u8>>, Problem> {
        self.count(size)?;
        let Some(path) = self.placement.place(name)? else { return Ok(None) };
        self.create_parents(&path)?;
        Ok(Some(path))
    }

    pub(super) fn add_folder(&mut self, name: &[u8]) -> Result<(), Problem> {
        self.admit(name, 0)?.map_or(Ok(()), |path| self.create_folder(path))
    }

    pub(super) fn create_parents(&mut self, path: &[u8]) -> Result<(), Problem> {
        if path.len() > MAX_PATH_LENGTH {
            return Err(Problem::writing(path, rustix::io::Errno::NAMETOOLONG));
        }
        let ancestors = std::iter::successors(Some(parent(path)), |folder| Some(parent(folder)));
        let missing: Vec<_> =
            ancestors.take_while(|folder| !folder.is_empty() && !self.folders.contains(*folder)).collect();
        missing.into_iter().rev().try_for_each(|folder| self.create_folder(folder.to_vec()))
    }

    fn create_folder(&mut self, path: Vec<u8>) -> Result<(), Problem> {
        if !self.folders.contains(&path) {
            self.output.create_folder(&path)?;
            self.folders.insert(path);
        }
        // One name can imply a thousand folders.
        self.check_member_count(self.folders.len() as u64)
    }

    /// Notes that a file is to be at `path`, and says whether an earlier one may have been.
    pub(super) fn is_repeated(&mut self, path: &[u8]) -> bool {
        let hash = self.files.hasher().hash_one(path);
        !self.files.insert(hash)
    }

    pub(super) fn add_link(&mut self, path: Vec<u8>, target: &[u8]) -> Result<(), Problem> {
        if target.len() > MAX_PATH_LENGTH {
            return Err(Problem::writing(&path, rustix::io::Errno::NAMETOOLONG));
        }
        self.links.insert(path, self.placement.link_target(target, self.destination));
        Ok(())
    }

    pub(super) fn add_hard_link(&mut self, path: Vec<u8>, target: &[u8]) -> Result<(), Problem> {
        let target = self.placement.hard_link_target(&path, target)?;
        if let Some(same) = self.links.get(&target) {
            self.links.insert(path, same.clone());
        } else if !self.files.contains(&self.files.hasher().hash_one(target.as_slice())) {
            return Err(Problem::missing_target(&path, &target));
        } else if path != target {
            self.hard_links.push((path, target));
        }
        Ok(())
    }

    /// Call it when no file is being written.
    pub(super) fn create_hard_links(&mut self) -> Result<(), Problem> {
        self.hard_links.drain(..).try_for_each(|(path, target)| self.output.create_hard_link(&path, &target))
    }

    /// Creates the links. Call it when all else is written.
    pub(super) fn finish(self) -> Result<(), Problem> {
        self.placement.check_prefix_was_found()?;
        // Deepest first, so that no link is made through another: a folder with a link in it is not replaced.
        let mut links: Vec<_> = self.links.into_iter().collect();
        links.sort_by_cached_key(|(path, _)| {
            (Reverse(path.split(|byte| *byte == b'/').count()), path.clone())
        });
        links.iter().try_for_each(|(path, target)| self.output.create_link(path, target))
    }

    fn check_member_count(&self, count: u64) -> Result<(), Problem> {
        if count > self.limits.max_members {
            Err(Problem::TooManyMembers(self.limits.max_members))
        } else {
            Ok(())
        }
    }
}
