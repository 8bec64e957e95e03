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
    /// Its place under the output base's `external`, or the workspace itself. Programs may have written there.
    pub(crate) path: PathBuf,
    /// The entry's tree, or else `path` without links.
    pub(crate) real_path: PathBuf,
    pub(crate) outcome: Outcome,
    /// The hash of its predeclared inputs. A repository that no rule makes has none.
    pub(crate) key: Option<Digest>,
    pub(crate) storage: Storage,
}

/// Where a repository's files are kept.
pub(crate) enum Storage {
    /// The files are in a cache entry, which this process has leased.
    Shared(Entry),
    /// The files are in the output base or in Bazel's contents cache, for this reason.
    Unshared(Provenance, Reason),
    /// No rule makes it: it is the workspace, `@bazel_tools`, or a directory that a flag named.
    Given,
}

impl Storage {
    pub(crate) fn entry(&self) -> Option<&Entry> {
        if let Self::Shared(entry) = self { Some(entry) } else { None }
    }
}

impl Repo {
    pub(crate) fn entry(&self) -> Option<&Entry> {
        self.storage.entry()
    }

    /// Returns what the tree was made from, if a rule made it.
    pub(crate) fn provenance(&self) -> Option<&Provenance> {
        match &self.storage {
            Storage::Shared(entry) => Some(entry.provenance()),
            Storage::Unshared(provenance, _) => Some(provenance),
            Storage::Given => None,
        }
    }

    /// Whether the tree's files spell out the path of the output base, so that it serves no other.
    pub(crate) fn names_the_output_base(&self) -> bool {
        self.provenance().is_some_and(Provenance::names_the_output_base)
    }
}
