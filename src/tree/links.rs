//! The symbolic links of a tree that is to serve in another place than where it was made.

use std::io;
use std::path::{Component, Path, PathBuf};

use super::confine::strip_root;
use super::{PathError, resolve};

pub(crate) struct Link {
    /// An absolute target within the tree is spelt here as a relative one.
    pub(super) target: PathBuf,
    /// What followed the tree's root in such an absolute target.
    pub(super) absolute_rest: Option<PathBuf>,
    pub(crate) leaves_the_tree: bool,
}

impl Link {
    /// Reads the link at `path`, which is relative to `root`.
    pub(crate) fn read(root: &Path, path: &Path) -> io::Result<Self> {
        let link = root.join(path);
        let target = fs_err::read_link(&link)?;
        let leaves_the_tree = match resolve(root, &link) {
            // A loop leads nowhere, wherever the tree is.
            Ok(_) | Err(PathError::Loop(_)) => false,
            Err(PathError::Io(error)) => return Err(error),
            Err(PathError::Outside { .. } | PathError::ThroughLink { .. }) => true,
        };
        let absolute_rest = if target.is_absolute() && !leaves_the_tree {
            strip_root(root, &target).map(Path::to_owned)
        } else {
            None
        };
        let target = absolute_rest.as_ref().map_or(target, |rest| relative_target(path, rest));
        Ok(Self { target, absolute_rest, leaves_the_tree })
    }

    /// Rewrites the link at `place`, which this was read from, if it is absolute and stays within the tree.
    pub(crate) fn make_relative(&self, place: &Path) -> io::Result<()> {
        if self.absolute_rest.is_none() {
            return Ok(());
        }
        fs_err::remove_file(place)?;
        fs_err::os::unix::fs::symlink(&self.target, place)
    }
}

/// Returns the relative path from the directory of `link` to `target`. Both are given from the root.
pub(super) fn relative_target(link: &Path, target: &Path) -> PathBuf {
    let directory = link.parent().unwrap_or(link);
    let shared = directory.components().zip(target.components()).take_while(|(a, b)| a == b).count();
    let up = directory.components().skip(shared).map(|_| Component::ParentDir);
    let relative: PathBuf = up.chain(target.components().skip(shared)).collect();
    if relative.as_os_str().is_empty() { ".".into() } else { relative }
}
