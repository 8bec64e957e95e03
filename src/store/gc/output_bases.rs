//! Finds the output bases of this user, ours and Bazel's, and the trees that they link to.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use crate::store::files;

/// Where to look for output bases.
#[derive(Clone, Debug, Default)]
pub(crate) struct OutputBases {
    /// Bazel's `--output_user_root`, which holds those that no flag names.
    pub(crate) user_root: Option<PathBuf>,
    /// The output bases of the current workspace, which may lie anywhere.
    pub(crate) named: Vec<PathBuf>,
}

impl OutputBases {
    /// Our own output bases are in this subdirectory of the user's root.
    pub(crate) const OURS: &str = "repofetch";
    /// In this subdirectory, an output base of ours holds a further one for each other platform.
    pub(crate) const PLATFORMS: &str = "platforms";

    /// Returns the canonical paths of the existing directories that may be output bases, ours or Bazel's.
    pub(crate) fn directories(&self) -> BTreeSet<PathBuf> {
        let hashed = |parent: PathBuf| {
            let names = files::names_in(&parent).unwrap_or_default();
            names
                .into_iter()
                .filter(|name| name.len() >= 16 && files::is_hex(name))
                .map(move |name| parent.join(name))
        };
        let usual =
            self.user_root.iter().flat_map(|root| [root.clone(), root.join(Self::OURS)]).flat_map(hashed);
        usual.chain(self.named.iter().cloned()).filter_map(|base| base.canonicalize().ok()).collect()
    }

    /// Returns `base` itself, and the output bases that it holds for other platforms.
    pub(crate) fn with_platforms(base: &Path) -> Vec<PathBuf> {
        let platforms = fs::read_dir(base.join(Self::PLATFORMS)).into_iter().flatten().flatten();
        [base.to_owned()].into_iter().chain(platforms.map(|platform| platform.path())).collect()
    }

    /// Reads the links to repositories and extension results in all output bases, which show the trees that are still
    /// wanted.
    pub(super) fn links(&self) -> Links {
        let bases = self.directories().into_iter().flat_map(|base| Self::with_platforms(&base));
        let directories = bases.flat_map(|base| {
            ["external", "extensions", "repofetch-state/extensions"].map(|name| base.join(name))
        });
        let members = directories.flat_map(fs::read_dir).flatten().flatten();
        let link = |member: fs::DirEntry| {
            Some((hash_and_id(&fs::read_link(member.path()).ok()?)?, member.file_name()))
        };
        Links(members.filter_map(link).collect())
    }
}

/// The names of the links in output bases, by their targets.
pub(super) struct Links(HashMap<[OsString; 2], OsString>);

impl Links {
    /// Returns the name of a link to `tree`, which is a repository's canonical name, if any output base has such a
    /// link.
    pub(super) fn name_of(&self, tree: &Path) -> Option<&str> {
        self.0.get(&hash_and_id(tree)?)?.to_str()
    }
}

/// Returns the last two components of a tree's path. They identify it however the path of the cache is spelt.
fn hash_and_id(tree: &Path) -> Option<[OsString; 2]> {
    Some([tree.parent()?.file_name()?.to_owned(), tree.file_name()?.to_owned()])
}
