//! Compares a published tree with its manifest.
//!
//! Each directory is listed once, and each file looked at once, relative to its open directory. A file is read only if
//! its time or its mode is not as it was sealed.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use rustix::fs::{AtFlags, CWD, Dir, DirEntry, FileType, Mode, OFlags, Stat};

use super::files::{self, Interruptible};
use super::layout::EntryPaths;
use super::manifest_file;
use super::record::Header;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::tasks::try_map_on_cores;
use crate::tree::{self, FileAttributes, Manifest, Member, MemberKind, SEALED_MTIME};

/// How closely a tree is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Depth {
    /// Names, kinds, modes, sizes and times are compared.
    Shape,
    /// Every file is hashed too.
    Contents,
}

/// Whether a check may delete added files, and restore the mode and time of files whose contents are intact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Repair {
    Yes,
    /// Nothing is changed, and an added file counts as damage.
    No,
}

/// Why a tree did not pass its check.
pub(super) enum Failure {
    Damaged {
        /// This is shown to the user.
        reason: String,
        /// The members that exist, but differ from the manifest.
        changed: Manifest,
    },
    /// The check itself failed, so the tree may well be intact.
    Unchecked(io::Error),
}

impl Failure {
    /// Reports damage that lies in no particular file of the tree.
    pub(super) fn damaged(reason: impl Into<String>) -> Self {
        Self::Damaged { reason: reason.into(), changed: Manifest::default() }
    }
}

enum Difference<'a> {
    Added(PathBuf),
    Missing(&'a Path),
    Changed(&'a Member),
    /// The file has the right size and kind, and only its hash can tell whether it has changed.
    NeedsHash {
        member: &'a Member,
        is_sealed: bool,
    },
}

/// Reads an entry's manifest and checks the entry's tree against it. Returns the manifest if the two agree. With
/// [`Repair::Yes`], this deletes files that were added to the tree, and restores the modes and times of intact ones.
pub(super) fn against_manifest(
    paths: &EntryPaths,
    header: &Header,
    depth: Depth,
    repair: Repair,
    interrupt: &Interrupt,
) -> Result<Manifest, Failure> {
    let manifest = manifest_file::read(&paths.manifest(), &header.manifest).map_err(|error| {
        if files::is_not_found(&error) || error.kind() == ErrorKind::InvalidData {
            Failure::damaged("its manifest is damaged")
        } else {
            Failure::Unchecked(error)
        }
    })?;
    let checker = Checker { root: &paths.tree, depth, repair, interrupt };
    checker.judge(&checker.differences(&manifest).map_err(Failure::Unchecked)?)?;
    Ok(manifest)
}

/// Returns whether a file still has the fixed modification time that every published file gets.
pub(super) fn has_sealed_mtime(stat: &Stat) -> bool {
    u64::try_from(stat.st_mtime) == Ok(SEALED_MTIME.as_secs()) && stat.st_mtime_nsec == 0
}

/// The direct members of one directory. They are several slices, since the manifest lists subdirectories in between.
type Runs<'a> = Vec<&'a [Member]>;

/// Groups a manifest's members by their parent directory. The root and empty directories get a group too.
fn by_directory(manifest: &Manifest) -> Vec<(&Path, Runs<'_>)> {
    let mut directories = IndexMap::<&[u8], Runs>::from([(&[][..], Vec::new())]);
    for run in
        manifest.members.chunk_by(|a, b| directory_and_name(&a.path).0 == directory_and_name(&b.path).0)
    {
        directories.entry(directory_and_name(&run[0].path).0).or_default().push(run);
        for directory in run.iter().filter(|member| member.kind == MemberKind::Directory) {
            directories.entry(directory.path.as_os_str().as_bytes()).or_default();
        }
    }
    directories.into_iter().map(|(directory, runs)| (Path::new(OsStr::from_bytes(directory)), runs)).collect()
}

/// Splits a relative path at its last slash. The directory is empty for a member of the root.
fn directory_and_name(path: &Path) -> (&[u8], &[u8]) {
    let path = path.as_os_str().as_bytes();
    memchr::memrchr(b'/', path).map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

/// Opens the directory at `path`, relative to `start`. Returns `None` if there is no directory.
fn open_directory(start: impl AsFd, path: &Path) -> io::Result<Option<OwnedFd>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    match rustix::fs::openat(start, path, flags, Mode::empty()) {
        Err(error) if files::is_not_found(&error.into()) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

/// Returns the file name of a directory entry, as bytes.
fn name_of(found: &DirEntry) -> &[u8] {
    found.file_name().to_bytes()
}

struct Checker<'a> {
    root: &'a Path,
    depth: Depth,
    repair: Repair,
    interrupt: &'a Interrupt,
}

impl Checker<'_> {
    /// Returns all that was added to the tree, is missing from it or has changed. Files that need a hash are hashed
    /// here, so the result has no [`Difference::NeedsHash`].
    fn differences<'m>(&self, manifest: &'m Manifest) -> io::Result<Vec<Difference<'m>>> {
        let Some(root) = open_directory(CWD, self.root).map_err(files::with_path(self.root))? else {
            return Ok(vec![Difference::Missing(Path::new(""))]);
        };
        let by_directory = try_map_on_cores(&by_directory(manifest), |(directory, runs)| {
            self.compare_directory(&root, directory, runs)
                .map_err(files::with_path(&self.root.join(directory)))
        })?;
        let mut differences = Vec::new();
        let mut to_hash = Vec::new();
        for difference in by_directory.into_iter().flatten() {
            match difference {
                Difference::NeedsHash { member, is_sealed } => to_hash.push((member, is_sealed)),
                difference => differences.push(difference),
            }
        }
        let hashed = try_map_on_cores(&to_hash, |(member, is_sealed)| {
            self.compare_contents(member, *is_sealed).map_err(files::with_path(&self.root.join(&member.path)))
        })?;
        differences.extend(hashed.into_iter().flatten());
        Ok(differences)
    }

    /// Lists one directory, without its subdirectories, and returns how it differs from the members in `runs`.
    fn compare_directory<'m>(
        &self,
        root: &OwnedFd,
        directory: &'m Path,
        runs: &Runs<'m>,
    ) -> io::Result<Vec<Difference<'m>>> {
        self.interrupt.check()?;
        let Some(open) = open_directory(root, &Path::new(".").join(directory))? else {
            return Ok(vec![Difference::Missing(directory)]);
        };
        let mut open = Dir::new(open)?;
        let mut listing = open.by_ref().collect::<Result<Vec<_>, _>>()?;
        listing.retain(|found| !matches!(name_of(found), b"." | b".."));
        listing.sort_unstable_by(|a, b| name_of(a).cmp(name_of(b)));
        let members = runs.iter().copied().flatten();
        let mut members = Vec::from_iter(members.map(|member| (directory_and_name(&member.path).1, member)));
        members.sort_unstable_by_key(|(name, _)| *name);

        let mut members = members.into_iter().peekable();
        let mut differences = Vec::new();
        for found in &listing {
            while let Some((_, member)) = members.next_if(|(name, _)| *name < name_of(found)) {
                differences.push(Difference::Missing(&member.path));
            }
            match members.next_if(|(name, _)| *name == name_of(found)) {
                Some((_, member)) => differences.extend(self.compare_member(member, open.fd()?, found)?),
                None => {
                    differences.push(Difference::Added(directory.join(OsStr::from_bytes(name_of(found)))))
                }
            }
        }
        differences.extend(members.map(|(_, member)| Difference::Missing(&member.path)));
        Ok(differences)
    }

    /// Compares one directory entry with its member of the manifest, without reading a file's contents. Returns `None`
    /// if they agree.
    fn compare_member<'m>(
        &self,
        member: &'m Member,
        directory: BorrowedFd,
        found: &DirEntry,
    ) -> io::Result<Option<Difference<'m>>> {
        let stat_file = || rustix::fs::statat(directory, found.file_name(), AtFlags::SYMLINK_NOFOLLOW);
        // Not every file system tells the kind in a listing.
        let kind = || match found.file_type() {
            FileType::Unknown => stat_file().map(|stat| FileType::from_raw_mode(stat.st_mode)),
            kind => Ok(kind),
        };
        let is_same = match &member.kind {
            MemberKind::Directory => kind()?.is_dir(),
            MemberKind::Link { target } => {
                kind()?.is_symlink() && fs::read_link(self.root.join(&member.path))? == *target
            }
            MemberKind::File { size, executable, .. } => {
                let stat = stat_file()?;
                let has_same_shape = FileType::from_raw_mode(stat.st_mode).is_file()
                    && u64::try_from(stat.st_size) == Ok(*size)
                    && (stat.st_mode & 0o100 != 0) == *executable;
                let is_sealed = has_sealed_mtime(&stat) && stat.st_mode & 0o7622 == 0o400;
                if has_same_shape && (!is_sealed || self.depth == Depth::Contents) {
                    return Ok(Some(Difference::NeedsHash { member, is_sealed }));
                }
                has_same_shape
            }
        };
        Ok((!is_same).then_some(Difference::Changed(member)))
    }

    /// Hashes a file, and returns a difference if the hash is not the manifest's. If the contents are intact and
    /// repairs are allowed, an unsealed file gets its mode and time back.
    fn compare_contents<'m>(
        &self,
        member: &'m Member,
        is_sealed: bool,
    ) -> io::Result<Option<Difference<'m>>> {
        let MemberKind::File { digest, executable, .. } = &member.kind else { return Ok(None) };
        let file = File::open(self.root.join(&member.path))?;
        if Digest::of_reader(Interruptible(&file, self.interrupt))?.0 != *digest {
            return Ok(Some(Difference::Changed(member)));
        }
        if !is_sealed && self.repair == Repair::Yes {
            // If this fails, the next check reads the file again.
            best_effort(
                "restore the mode and time of a cached file",
                FileAttributes::plain(*executable).sealed().set(&file),
            );
        }
        Ok(None)
    }

    /// Fails if a member is missing or has changed. Added files are deleted if repairs are allowed, and are damage if
    /// not.
    fn judge(&self, differences: &[Difference]) -> Result<(), Failure> {
        let mut added = Vec::new();
        let mut faults = Vec::new();
        let mut changed = Manifest::default();
        for difference in differences {
            match difference {
                Difference::Added(path) => added.push(path),
                Difference::Missing(path) => faults.push((*path, "is missing")),
                Difference::Changed(member) | Difference::NeedsHash { member, .. } => {
                    faults.push((&member.path, "was changed"));
                    changed.members.push((*member).clone());
                }
            }
        }
        if let Some((path, what)) = faults.into_iter().min() {
            let path = if path.as_os_str().is_empty() { Path::new("its directory") } else { path };
            return Err(Failure::Damaged { reason: format!("{} {what}", path.display()), changed });
        }
        // Removing is safe only now: a link in a directory's place would have led to files outside the tree.
        for path in added {
            if self.repair == Repair::No || tree::remove(&self.root.join(path)).is_err() {
                return Err(Failure::damaged(format!("{} was added", path.display())));
            }
        }
        Ok(())
    }
}
