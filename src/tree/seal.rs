//! Turns a rule's output into a tree that can be published: first a survey, then the changes.

use std::collections::HashMap;
use std::fs::{Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use super::confine::below;
use super::modes::new_folder_mode;
use super::sealed_files::{Inode, SealedFiles};
use super::search::Searching;
use super::walk::walk;
use super::{FileAttributes, Manifest, Member, MemberKind, PathError, Search, resolve};
use crate::digest::Digest;
use crate::tasks::try_map_on_cores;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SealError {
    /// The tree would not be the same anywhere else. Nothing was changed.
    #[error("{0}")]
    Unshareable(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The members are sorted by the bytes of their paths, whatever order the file system lists them in.
pub(super) fn seal(root: &Path, sealed: &SealedFiles, searches: &[Search]) -> Result<Manifest, SealError> {
    let metadata = fs_err::symlink_metadata(root)?;
    if !metadata.is_dir() {
        let what = if metadata.is_symlink() { "a link" } else { "not a directory" };
        return Err(SealError::Unshareable(format!("the repository itself is {what}")));
    }
    let mut survey = Survey::default();
    survey.folder(Path::new(""), &metadata);
    match walk(root, |path, metadata| survey.add(root, sealed, path, metadata)) {
        Err(SealError::Io(error)) if error.kind() == ErrorKind::PermissionDenied => {
            return Err(SealError::Unshareable(error.to_string()));
        }
        result => result?,
    }
    let mut members = survey.carry_out(root, searches)?;
    members.sort_unstable_by(|a, b| a.path.as_os_str().cmp(b.path.as_os_str()));
    Ok(Manifest { members })
}

#[derive(Default)]
struct Survey {
    members: Vec<Member>,
    /// Folders that are more closed than a new one, with the mode that they are to have.
    closed_folders: Vec<(PathBuf, u32)>,
    /// Folders that nobody may write, with the mode that they get back at the end.
    locked_folders: Vec<(PathBuf, u32)>,
    /// Links that are absolute, with the target that they are to have.
    absolute_links: Vec<(PathBuf, PathBuf)>,
    unsettled: HashMap<Inode, UnsettledFile>,
}

/// A file that is not known to be fit to publish.
struct UnsettledFile {
    /// Its names within the tree.
    paths: Vec<PathBuf>,
    /// How many names it has anywhere.
    names: u64,
    owner: u32,
    attributes: FileAttributes,
    /// What it is, if it was written in sealed form.
    known: Option<MemberKind>,
}

impl Survey {
    fn add(
        &mut self,
        root: &Path,
        sealed: &SealedFiles,
        path: PathBuf,
        metadata: &Metadata,
    ) -> Result<(), SealError> {
        let kind = if metadata.is_dir() {
            self.folder(&path, metadata);
            MemberKind::Folder
        } else if metadata.is_symlink() {
            MemberKind::Link { target: self.link(root, &path)? }
        } else if !metadata.is_file() {
            return Err(SealError::Unshareable(format!("{} is a pipe, socket or device", path.display())));
        } else {
            let attributes = FileAttributes::new(metadata.mode(), None);
            let known = sealed.find(metadata).filter(|file| file.has_its_mode(metadata)).map(|file| {
                MemberKind::File {
                    digest: file.digest,
                    size: metadata.len(),
                    executable: attributes.is_executable(),
                }
            });
            match known {
                Some(kind) if metadata.nlink() == 1 => kind,
                known => {
                    let (names, owner) = (metadata.nlink(), metadata.uid());
                    let file = UnsettledFile { paths: Vec::new(), names, owner, attributes, known };
                    self.unsettled.entry(Inode::of(metadata)).or_insert(file).paths.push(path);
                    return Ok(());
                }
            }
        };
        self.members.push(Member { path, kind });
        Ok(())
    }

    /// Bits are only added, so that setgid and what a default ACL granted stay. A rule may lock a folder to keep
    /// by-products out of it, and then it stays locked. The root cannot be, since it has to be moved.
    fn folder(&mut self, path: &Path, metadata: &Metadata) {
        let mode = metadata.mode() & 0o7777;
        if mode | new_folder_mode() != mode {
            self.closed_folders.push((path.to_owned(), mode | new_folder_mode()));
        }
        if mode & 0o200 == 0 && !path.as_os_str().is_empty() {
            self.locked_folders.push((path.to_owned(), (mode | new_folder_mode()) & !0o222));
        }
    }

    /// The target that the link is published with.
    fn link(&mut self, root: &Path, path: &Path) -> Result<PathBuf, SealError> {
        let link = root.join(path);
        let target = fs_err::read_link(&link)?;
        match resolve(root, &link) {
            // A loop leads nowhere, wherever the tree is.
            Ok(_) | Err(PathError::Loop(_)) => {}
            Err(PathError::Io(error)) => return Err(error.into()),
            Err(PathError::Outside { .. } | PathError::ThroughLink { .. }) => {
                let (path, target) = (path.display(), target.display());
                return Err(SealError::Unshareable(format!(
                    "the link {path} leaves the repository, for {target}"
                )));
            }
        }
        let Some(inner) = target.is_absolute().then(|| below(root, &target)).flatten() else {
            return Ok(target);
        };
        let relative = relative_target(path, inner);
        self.absolute_links.push((path.to_owned(), relative.clone()));
        Ok(relative)
    }

    fn carry_out(mut self, root: &Path, searches: &[Search]) -> io::Result<Vec<Member>> {
        for (path, mode) in self.closed_folders {
            fs_err::set_permissions(root.join(path), Permissions::from_mode(mode))?;
        }
        for (path, target) in self.absolute_links {
            let link = root.join(path);
            fs_err::remove_file(&link)?;
            fs_err::os::unix::fs::symlink(target, link)?;
        }
        let files: Vec<_> = self.unsettled.into_values().collect();
        self.members
            .extend(try_map_on_cores(&files, |file| file.settle(root, searches))?.into_iter().flatten());
        for (path, mode) in self.locked_folders {
            fs_err::set_permissions(root.join(path), Permissions::from_mode(mode))?;
        }
        Ok(self.members)
    }
}

impl UnsettledFile {
    /// Returns a member for each of its names.
    fn settle(&self, root: &Path, searches: &[Search]) -> io::Result<Vec<Member>> {
        let is_ours =
            self.paths.len() as u64 == self.names && self.owner == rustix::process::geteuid().as_raw();
        let mut members = Vec::new();
        let mut known = self.known.clone();
        for path in &self.paths {
            if !is_ours {
                replace_with_copy(&root.join(path))?;
                known = None;
            }
            let kind = known.map_or_else(|| seal_file(&root.join(path), self.attributes, searches), Ok)?;
            known = Some(kind.clone());
            members.push(Member { path: path.clone(), kind });
        }
        Ok(members)
    }
}

/// Spells `target` from the folder of `link`. Both are given from the root.
fn relative_target(link: &Path, target: &Path) -> PathBuf {
    let folder = link.parent().unwrap_or(link);
    let shared = folder.components().zip(target.components()).take_while(|(a, b)| a == b).count();
    let up = folder.components().skip(shared).map(|_| Component::ParentDir);
    let relative: PathBuf = up.chain(target.components().skip(shared)).collect();
    if relative.as_os_str().is_empty() { ".".into() } else { relative }
}

fn replace_with_copy(path: &Path) -> io::Result<()> {
    let mut copy = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    io::copy(fs_err::File::open(path)?.file_mut(), copy.as_file_mut())?;
    copy.persist(path)?;
    Ok(())
}

fn seal_file(path: &Path, loose: FileAttributes, searches: &[Search]) -> io::Result<MemberKind> {
    let file = match fs_err::File::open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            fs_err::set_permissions(path, Permissions::from_mode(loose.mode()))?;
            fs_err::File::open(path)?
        }
        opened => opened?,
    };
    loose.sealed().set(file.file())?;
    let (digest, size) = Digest::of_reader(Searching::new(file, searches))?;
    Ok(MemberKind::File { digest, size, executable: loose.is_executable() })
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;
    use std::os::unix::fs::{OpenOptionsExt, symlink};
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::tree::{Draft, SEALED_MTIME, SealedFile};

    fn draft() -> (tempfile::TempDir, Draft) {
        let scratch = tempfile::tempdir().unwrap();
        let draft = Draft::new(scratch.path().join("root"));
        fs::create_dir_all(draft.root().join("d")).unwrap();
        (scratch, draft)
    }

    fn write_sealed(draft: &Draft, name: &str, text: &str) {
        let loose = FileAttributes::new(0o640, Some(Duration::from_secs(1000)));
        let mut options = fs::File::options();
        options.write(true).create_new(true).mode(loose.sealed().mode());
        let mut file = options.open(draft.root().join(name)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
        draft.remember(vec![SealedFile::finish(&file, Digest::of(text), loose).unwrap()]);
    }

    /// Seals, and checks that the manifest tells the truth of every file. Returns their names.
    fn seal_and_check(draft: &Draft) -> Vec<PathBuf> {
        let mut names = Vec::new();
        for Member { path, kind } in draft.seal().unwrap().members {
            let MemberKind::File { digest, .. } = kind else { continue };
            let file = draft.root().join(&path);
            let metadata = file.metadata().unwrap();
            assert_eq!(digest, Digest::of(fs::read(file).unwrap()), "{path:?}");
            assert_eq!(metadata.mode() & 0o222, 0);
            assert_eq!(metadata.modified().unwrap(), SystemTime::UNIX_EPOCH + SEALED_MTIME);
            names.push(path);
        }
        names
    }

    #[test]
    fn files_may_be_renamed_replaced_and_added_unannounced() {
        let (_scratch, draft) = draft();
        let at = |name: &str| draft.root().join(name);
        for (name, text) in [("a", "1"), ("b", "2"), ("c", "3")] {
            write_sealed(&draft, name, text);
        }
        fs::rename(at("a"), at("b")).unwrap();
        fs::remove_file(at("c")).unwrap();
        fs::write(at("c"), "4").unwrap();
        fs::write(at("d/e"), "5").unwrap();
        fs::hard_link(at("b"), at("d/f")).unwrap();
        assert_eq!(seal_and_check(&draft), ["b", "c", "d/e", "d/f"].map(PathBuf::from));
    }

    #[test]
    fn loosening_restores_attributes_and_ends_trust() {
        let (_scratch, draft) = draft();
        write_sealed(&draft, "a", "1");
        let moved = draft.root().join("d/a");
        fs::rename(draft.root().join("a"), &moved).unwrap();
        draft.loosen().unwrap();
        let metadata = moved.metadata().unwrap();
        assert_eq!((metadata.mode() & 0o7777, metadata.mtime()), (0o640, 1000));

        fs::write(&moved, "2").unwrap();
        FileAttributes::new(0o640, None).sealed().set(&fs::File::open(&moved).unwrap()).unwrap();
        assert_eq!(seal_and_check(&draft), [PathBuf::from("d/a")]);
    }

    #[test]
    fn a_file_shared_with_the_outside_is_copied() {
        let (scratch, draft) = draft();
        let outside = scratch.path().join("outside");
        fs::write(&outside, "mine").unwrap();
        fs::hard_link(&outside, draft.root().join("a")).unwrap();
        fs::hard_link(&outside, draft.root().join("b")).unwrap();
        assert_eq!(seal_and_check(&draft).len(), 2);
        let metadata = outside.metadata().unwrap();
        assert_eq!((metadata.nlink(), metadata.mode() & 0o200), (1, 0o200));
    }

    #[test]
    fn links_become_relative_unless_one_leaves() {
        let (_scratch, draft) = draft();
        let at = |name: &str| draft.root().join(name);
        symlink(at("x"), at("d/absolute")).unwrap();
        symlink("..", at("d/top")).unwrap();
        symlink("d/top/..", at("sly")).unwrap();
        assert!(matches!(draft.seal(), Err(SealError::Unshareable(reason)) if reason.contains("sly")));
        assert_eq!(at("d/absolute").read_link().unwrap(), at("x"));

        fs::remove_file(at("sly")).unwrap();
        let manifest = draft.seal().unwrap();
        assert_eq!(manifest.members[1].kind, MemberKind::Link { target: "../x".into() });
        assert_eq!(at("d/absolute").read_link().unwrap(), Path::new("../x"));
    }
}
