//! Lists the tree that a rule made, and finds what would keep it out of the cache. Nothing is changed.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::links::Link;
use super::modes::umask;
use super::sealed_files::{Inode, SealedFiles};
use super::walk::walk;
use crate::digest::Digest;

/// The bits that let the group and others read.
const READ_BY_OTHERS: u32 = 0o044;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SealError {
    /// The tree would not be the same anywhere else. Nothing was changed.
    #[error("{0}")]
    Unshareable(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(super) struct Survey {
    pub(super) root: Item,
    /// The items are sorted by the bytes of their paths, whatever order the file system lists them in.
    pub(super) items: Vec<Item>,
}

/// A directory, a file or a link, with the mode and the time that the rule gave it.
pub(super) struct Item {
    pub(super) path: PathBuf,
    pub(super) mode: u32,
    pub(super) modified: SystemTime,
    pub(super) kind: ItemKind,
}

pub(super) enum ItemKind {
    Directory,
    Link(Box<Link>),
    File(FileFacts),
}

pub(super) struct FileFacts {
    pub(super) inode: Inode,
    /// How many names the file has, within the tree or outside it.
    pub(super) names: u64,
    pub(super) owner: u32,
    pub(super) size: u64,
    /// The hash is known if the file was written in sealed form.
    pub(super) digest: Option<Digest>,
}

impl Survey {
    /// Lists the tree at `root`. Fails as unshareable if it has a link that leaves it, a special file or an unreadable
    /// directory.
    pub(super) fn of(root: &Path, sealed: &SealedFiles) -> Result<Self, SealError> {
        let metadata = fs_err::symlink_metadata(root)?;
        if !metadata.is_dir() {
            let what = if metadata.is_symlink() { "a link" } else { "not a directory" };
            return Err(SealError::Unshareable(format!("the repository itself is {what}")));
        }
        let mut items = Vec::new();
        match walk(root, |path, metadata| Item::of(root, sealed, path, metadata).map(|item| items.push(item)))
        {
            Err(SealError::Io(error)) if error.kind() == ErrorKind::PermissionDenied => {
                return Err(SealError::Unshareable(error.to_string()));
            }
            result => result?,
        }
        items.sort_unstable_by(|a, b| a.path.as_os_str().cmp(b.path.as_os_str()));
        Ok(Self { root: Item::of(root, sealed, PathBuf::new(), &metadata)?, items })
    }

    /// Fails if only the owner may read some item, although the umask allows more. An entry is as open as the umask
    /// allows, so publishing would expose that item.
    pub(super) fn refuse_private_items(&self) -> Result<(), SealError> {
        let is_private = |item: &&Item| item.mode & READ_BY_OTHERS == 0 && !umask() & READ_BY_OTHERS != 0;
        match std::iter::once(&self.root).chain(&self.items).find(is_private) {
            Some(item) => {
                let path = Path::new(".").join(&item.path);
                Err(SealError::Unshareable(format!("{} is for its owner only", path.display())))
            }
            None => Ok(()),
        }
    }
}

impl Item {
    /// Describes one item. For a file that was written sealed, it gives the mode and time that Bazel's would have.
    fn of(root: &Path, sealed: &SealedFiles, path: PathBuf, metadata: &Metadata) -> Result<Self, SealError> {
        let mut mode = metadata.mode() & 0o7777;
        let mut modified = metadata.modified()?;
        let kind = if metadata.is_dir() {
            ItemKind::Directory
        } else if metadata.is_symlink() {
            let link = Link::read(root, &path)?;
            if link.leaves_the_tree {
                return Err(SealError::Unshareable(format!(
                    "the link {} leaves the repository, for {}",
                    path.display(),
                    link.target.display()
                )));
            }
            ItemKind::Link(Box::new(link))
        } else if metadata.is_file() {
            let written_sealed = sealed.find(metadata);
            let unchanged = written_sealed.filter(|file| file.has_sealed_mode(metadata));
            if let Some(file) = written_sealed {
                modified = file.loose.modified();
            }
            if let Some(file) = unchanged {
                mode = file.loose.mode();
            }
            ItemKind::File(FileFacts {
                inode: Inode::of(metadata),
                names: metadata.nlink(),
                owner: metadata.uid(),
                size: metadata.len(),
                digest: unchanged.map(|file| file.digest),
            })
        } else {
            return Err(SealError::Unshareable(format!("{} is a pipe, socket or device", path.display())));
        };
        Ok(Self { path, mode, modified, kind })
    }
}
