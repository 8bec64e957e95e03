//! The list of all that a finished tree holds.

use std::path::PathBuf;
use std::time::Duration;

use super::Originals;
use crate::digest::Digest;

/// The modification time of every published file, since the Unix epoch: 2000-01-01, which zip can hold.
pub(crate) const SEALED_MTIME: Duration = Duration::from_secs(946_684_800);

/// Every directory, file and link below a tree's root. A directory comes before what it holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub(crate) members: Vec<Member>,
    /// Without them, Bazel cannot be given the tree. Entries of format 1 have none, nor do trees that Bazel would
    /// have made otherwise.
    pub(crate) originals: Option<Originals>,
}

impl Manifest {
    /// The length of all its files together.
    pub(crate) fn size(&self) -> u64 {
        let sizes = self
            .members
            .iter()
            .map(|member| if let MemberKind::File { size, .. } = member.kind { size } else { 0 });
        sizes.fold(0, u64::saturating_add)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    /// Relative to the root.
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
