//! Compares a published tree with its manifest.
//!
//! Each folder is listed once, and each file looked at once, relative to its open folder. A file is read only if
//! its time or its mode is not as it was sealed.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, DirEntry, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::files::{self, Interruptible};
use super::layout::EntryPaths;
use super::manifest_file;
use super::record::Header;
use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::tasks::try_map_on_cores;
use crate::tree::{self, FileAttributes, Manifest, Member, MemberKind, SEALED_MTIME};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Depth {
    /// Names, kinds, modes, sizes and times.
    Shape,
    /// Every file is hashed too.
    Contents,
}

/// What to do about files that the manifest does not list, and about whole files that lost their time or mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blemishes {
    Mend,
    /// Nothing is changed, and an added file is damage.
    Leave,
}

pub(super) enum Failure {
    Damaged {
        /// For people.
        reason: String,
        /// The members that are there, but not as they should be.
        changed: Manifest,
    },
    /// Nothing is known either way.
    Unchecked(io::Error),
}

impl Failure {
    pub(super) fn damaged(reason: impl Into<String>) -> Self {
        Self::Damaged { reason: reason.into(), changed: Manifest::default() }
    }
}

enum Finding<'a> {
    Added(PathBuf),
    Missing(&'a Path),
    Changed(&'a Member),
    /// Only its hash can tell.
    Doubtful {
        member: &'a Member,
        is_sealed: bool,
    },
}

/// Returns the manifest that the tree now agrees with.
pub(super) fn entry(
    paths: &EntryPaths,
    header: &Header,
    depth: Depth,
    blemishes: Blemishes,
    interrupt: &Interrupt,
) -> Result<Manifest, Failure> {
    let manifest = manifest_file::read(&paths.manifest(), &header.manifest).map_err(|error| {
        if files::is_absence(&error) || error.kind() == ErrorKind::InvalidData {
            Failure::damaged("its manifest is damaged")
        } else {
            Failure::Unchecked(error)
        }
    })?;
    let checker = Checker { root: &paths.tree, depth, blemishes, interrupt };
    checker.conclude(&checker.findings(&manifest).map_err(Failure::Unchecked)?)?;
    Ok(manifest)
}

pub(super) fn has_sealed_mtime(metadata: &Metadata) -> bool {
    metadata.modified().is_ok_and(|time| time == UNIX_EPOCH + SEALED_MTIME)
}

/// A folder's members, sorted by name.
type Children<'a> = Vec<(&'a [u8], &'a Member)>;

fn by_folder(manifest: &Manifest) -> Vec<(&Path, Children<'_>)> {
    let mut folders = HashMap::<&[u8], Children>::from([(&[][..], Vec::new())]);
    for siblings in manifest.members.chunk_by(|a, b| folder_and_name(&a.path).0 == folder_and_name(&b.path).0)
    {
        let children = siblings.iter().map(|member| (folder_and_name(&member.path).1, member));
        folders.entry(folder_and_name(&siblings[0].path).0).or_default().extend(children);
    }
    for folder in manifest.members.iter().filter(|member| member.kind == MemberKind::Folder) {
        folders.entry(folder.path.as_os_str().as_bytes()).or_default();
    }
    folders.values_mut().for_each(|children| children.sort_unstable_by_key(|(name, _)| *name));
    folders.into_iter().map(|(folder, children)| (Path::new(OsStr::from_bytes(folder)), children)).collect()
}

fn folder_and_name(path: &Path) -> (&[u8], &[u8]) {
    let path = path.as_os_str().as_bytes();
    memchr::memrchr(b'/', path).map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

struct Checker<'a> {
    root: &'a Path,
    depth: Depth,
    blemishes: Blemishes,
    interrupt: &'a Interrupt,
}

impl Checker<'_> {
    /// None of them is doubtful.
    fn findings<'m>(&self, manifest: &'m Manifest) -> io::Result<Vec<Finding<'m>>> {
        let by_folder = try_map_on_cores(&by_folder(manifest), |(folder, children)| {
            self.compare_folder(folder, children).map_err(files::at(&self.root.join(folder)))
        })?;
        let (mut findings, mut doubtful) = (Vec::new(), Vec::new());
        for finding in by_folder.into_iter().flatten() {
            match finding {
                Finding::Doubtful { member, is_sealed } => doubtful.push((member, is_sealed)),
                finding => findings.push(finding),
            }
        }
        let hashed = try_map_on_cores(&doubtful, |(member, is_sealed)| {
            self.compare_contents(member, *is_sealed).map_err(files::at(&self.root.join(&member.path)))
        })?;
        findings.extend(hashed.into_iter().flatten());
        Ok(findings)
    }

    fn compare_folder<'m>(&self, folder: &'m Path, children: &Children<'m>) -> io::Result<Vec<Finding<'m>>> {
        self.interrupt.check()?;
        let listing = match fs::read_dir(self.root.join(folder)) {
            Err(error) if files::is_absence(&error) => return Ok(vec![Finding::Missing(folder)]),
            listing => listing?,
        };
        let (mut findings, mut is_there) = (Vec::new(), vec![false; children.len()]);
        for found in listing {
            let found = found?;
            let name = found.file_name();
            match children.binary_search_by_key(&name.as_bytes(), |(name, _)| name) {
                Ok(index) => {
                    is_there[index] = true;
                    findings.extend(self.compare_member(children[index].1, &found)?);
                }
                Err(_) => findings.push(Finding::Added(folder.join(name))),
            }
        }
        let missing = children.iter().zip(is_there).filter(|(_, is_there)| !is_there);
        findings.extend(missing.map(|((_, member), _)| Finding::Missing(&member.path)));
        Ok(findings)
    }

    fn compare_member<'m>(&self, member: &'m Member, found: &DirEntry) -> io::Result<Option<Finding<'m>>> {
        let is_same = match &member.kind {
            MemberKind::Folder => found.file_type()?.is_dir(),
            MemberKind::Link { target } => {
                found.file_type()?.is_symlink() && fs::read_link(found.path())? == *target
            }
            MemberKind::File { size, executable, .. } => {
                let metadata = found.metadata()?;
                let is_like = metadata.is_file()
                    && metadata.len() == *size
                    && (metadata.mode() & 0o100 != 0) == *executable;
                let is_sealed = has_sealed_mtime(&metadata) && metadata.mode() & 0o7622 == 0o400;
                if is_like && (!is_sealed || self.depth == Depth::Contents) {
                    return Ok(Some(Finding::Doubtful { member, is_sealed }));
                }
                is_like
            }
        };
        Ok((!is_same).then_some(Finding::Changed(member)))
    }

    fn compare_contents<'m>(&self, member: &'m Member, is_sealed: bool) -> io::Result<Option<Finding<'m>>> {
        let MemberKind::File { digest, executable, .. } = &member.kind else { return Ok(None) };
        let file = File::open(self.root.join(&member.path))?;
        if Digest::of_reader(Interruptible(&file, self.interrupt))?.0 != *digest {
            return Ok(Some(Finding::Changed(member)));
        }
        if !is_sealed && self.blemishes == Blemishes::Mend {
            // Failing this, the next check reads the file again.
            let _ = FileAttributes::plain(*executable).sealed().set(&file);
        }
        Ok(None)
    }

    fn conclude(&self, findings: &[Finding]) -> Result<(), Failure> {
        let (mut added, mut faults, mut changed) = (Vec::new(), Vec::new(), Manifest::default());
        for finding in findings {
            match finding {
                Finding::Added(path) => added.push(path),
                Finding::Missing(path) => faults.push((*path, "is missing")),
                Finding::Changed(member) | Finding::Doubtful { member, .. } => {
                    faults.push((&member.path, "was changed"));
                    changed.members.push((*member).clone());
                }
            }
        }
        if let Some((path, what)) = faults.into_iter().min() {
            let path = if path.as_os_str().is_empty() { Path::new("its folder") } else { path };
            return Err(Failure::Damaged { reason: format!("{} {what}", path.display()), changed });
        }
        // Only now is it known that no link stands in a folder's place, through which others' files would go.
        for path in added {
            if self.blemishes == Blemishes::Leave || tree::remove(&self.root.join(path)).is_err() {
                return Err(Failure::damaged(format!("{} was added", path.display())));
            }
        }
        Ok(())
    }
}
