//! The list of all that a finished tree holds.

use super::{Member, MemberKind, Originals};

/// Every directory, file and link below a tree's root. A directory comes before what it holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub(crate) members: Vec<Member>,
    /// Without the originals, Bazel cannot be given the tree. Entries of format 1 have none, nor do trees that Bazel
    /// would have made differently.
    pub(crate) originals: Option<Originals>,
}

impl Manifest {
    /// Returns the total length of all files.
    pub(crate) fn size(&self) -> u64 {
        let sizes = self
            .members
            .iter()
            .map(|member| if let MemberKind::File { size, .. } = member.kind { size } else { 0 });
        sizes.fold(0, u64::saturating_add)
    }
}
