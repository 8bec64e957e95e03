//! A repository that is ready.

use std::path::PathBuf;

use crate::digest::Digest;
use crate::gate::Reason;
use crate::inputs::Provenance;
use crate::label::RepoName;
use crate::report::Outcome;
use crate::store::Entry;

/// A repository that is ready.
pub(crate) struct Repo {
    pub(crate) name: RepoName,
    /// Under the output base's `external`, or the workspace itself. Programs may have written there.
    pub(crate) path: PathBuf,
    /// The entry's tree, or else `path` without links.
    pub(crate) real_path: PathBuf,
    pub(crate) outcome: Outcome,
    /// `None` if no rule makes it.
    pub(crate) key: Option<Digest>,
    pub(crate) home: Home,
}

/// Where a repository's files are kept.
pub(crate) enum Home {
    /// In the cache, and leased.
    Shared(Entry),
    /// In the output base, with the reason why.
    Unshared(Provenance, Reason),
    /// The workspace, `@bazel_tools`, or a directory that a flag named.
    Given,
}

impl Repo {
    pub(crate) fn entry(&self) -> Option<&Entry> {
        if let Home::Shared(entry) = &self.home { Some(entry) } else { None }
    }

    pub(crate) fn provenance(&self) -> Option<&Provenance> {
        match &self.home {
            Home::Shared(entry) => Some(entry.provenance()),
            Home::Unshared(provenance, _) => Some(provenance),
            Home::Given => None,
        }
    }

    pub(crate) fn names_the_output_base(&self) -> bool {
        self.provenance().is_some_and(Provenance::names_the_output_base)
    }
}
