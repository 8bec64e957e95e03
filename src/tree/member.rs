//! One directory, file or link of a finished tree.

use std::path::PathBuf;

use crate::digest::Digest;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    /// The path is relative to the root.
    pub(crate) path: PathBuf,
    pub(crate) kind: MemberKind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum MemberKind {
    Directory,
    File {
        digest: Digest,
        size: u64,
        executable: bool,
    },
    /// The target is relative, and stays within the tree.
    Link {
        target: PathBuf,
    },
}
