//! What a tree holds, in a form in which two trees can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::Serialize;

use crate::digest::Digest;
use crate::interrupt::Interrupt;
use crate::tree;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Node {
    Directory,
    File { digest: Digest, executable: bool },
    Link(PathBuf),
}

/// By relative path, so a directory comes before what it holds.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Snapshot(pub(super) BTreeMap<PathBuf, Node>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    OnlyInFirst,
    OnlyInSecond,
    Contents,
    Mode,
    LinkTarget,
    Kind,
}

impl Node {
    pub(super) fn of_file(path: &Path) -> Result<Self> {
        let file = fs_err::File::open(path)?;
        let executable = file.metadata()?.permissions().mode() & 0o100 != 0;
        Ok(Self::File { digest: Digest::of_reader(file)?.0, executable })
    }
}

impl Snapshot {
    pub(super) fn read(root: &Path, interrupt: &Interrupt) -> Result<Self> {
        let mut nodes = BTreeMap::new();
        tree::walk(root, |relative, metadata| {
            interrupt.check()?;
            let path = root.join(&relative);
            let node = if metadata.is_dir() {
                Node::Directory
            } else if metadata.is_symlink() {
                Node::Link(fs_err::read_link(&path)?)
            } else if metadata.is_file() {
                Node::of_file(&path)?
            } else {
                bail!("{} is neither a file, a directory nor a link", path.display());
            };
            nodes.insert(relative, node);
            Ok(())
        })?;
        Ok(Self(nodes))
    }

    /// Gives each link the target that `retarget` makes of its path and its present target.
    pub(super) fn relink(mut self, retarget: impl Fn(&Path, &Path) -> Option<PathBuf>) -> Self {
        for (path, node) in &mut self.0 {
            if let Node::Link(target) = node
                && let Some(changed) = retarget(path, target)
            {
                *target = changed;
            }
        }
        self
    }

    pub(super) fn changes(&self, second: &Self) -> Vec<(PathBuf, Change)> {
        let change = |path| match (self.0.get(path), second.0.get(path)) {
            (first, second) if first == second => None,
            (_, None) => Some(Change::OnlyInFirst),
            (None, _) => Some(Change::OnlyInSecond),
            (Some(Node::File { digest: first, .. }), Some(Node::File { digest: second, .. })) => {
                Some(if first == second { Change::Mode } else { Change::Contents })
            }
            (Some(Node::Link(_)), Some(Node::Link(_))) => Some(Change::LinkTarget),
            _ => Some(Change::Kind),
        };
        let paths: BTreeSet<_> = self.0.keys().chain(second.0.keys()).collect();
        paths.into_iter().filter_map(|path| Some((path.clone(), change(path)?))).collect()
    }
}
