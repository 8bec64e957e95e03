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
    /// Those of the workspace at hand.
    pub(crate) named: Vec<PathBuf>,
}

impl OutputBases {
    /// Ours are in this directory of the user's root.
    pub(crate) const OURS: &str = "repofetch";
    /// An output base of ours has one for each other platform in this directory.
    pub(crate) const PLATFORMS: &str = "platforms";

    /// The directories that may be output bases, sorted, and with no link on the way.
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

    /// `base` itself, and those that it holds for other platforms.
    pub(crate) fn with_platforms(base: &Path) -> Vec<PathBuf> {
        let platforms = fs::read_dir(base.join(Self::PLATFORMS)).into_iter().flatten().flatten();
        [base.to_owned()].into_iter().chain(platforms.map(|platform| platform.path())).collect()
    }

    pub(super) fn links(&self) -> Links {
        let bases = self.directories().into_iter().flat_map(|base| Self::with_platforms(&base));
        let directories = bases.flat_map(|base| {
            ["external", "extensions", "repofetch-state/extensions"].map(|name| base.join(name))
        });
        let members = directories.flat_map(fs::read_dir).flatten().flatten();
        let link =
            |member: fs::DirEntry| Some((key(&fs::read_link(member.path()).ok()?)?, member.file_name()));
        Links(members.filter_map(link).collect())
    }
}

/// The names of the links in output bases, by their targets.
pub(super) struct Links(HashMap<[OsString; 2], OsString>);

impl Links {
    pub(super) fn name_of(&self, tree: &Path) -> Option<&str> {
        self.0.get(&key(tree)?)?.to_str()
    }
}

/// A tree's hash and id tell it from any other, however the way to the cache is spelt.
fn key(tree: &Path) -> Option<[OsString; 2]> {
    Some([tree.parent()?.file_name()?.to_owned(), tree.file_name()?.to_owned()])
}
