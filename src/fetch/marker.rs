//! Markers, which say what a directory in the output base is, and for which inputs it holds.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{Recipe, Session};
use crate::byte_text::ByteText;
use crate::digest::{Digest, Fingerprint};
use crate::gate::Reason;
use crate::inputs::{Environment, Provenance};
use crate::label::RepoName;
use crate::state_file::StateFile;

/// The tags hold the number of the format. A marker in another format is stale, and costs one run of the rule.
#[derive(Serialize, Deserialize)]
pub(super) enum Marker {
    #[serde(rename = "unshared 2")]
    Unshared(Box<UnsharedTree>),
    #[serde(rename = "copy 2")]
    Copy(EntryCopy),
}

/// A tree whose files are in the output base, or in Bazel's contents cache, and not in an entry.
#[derive(Serialize, Deserialize)]
pub(crate) struct UnsharedTree {
    pub(crate) key: Digest,
    /// This is the [`Self::paths_digest`] of where the tree was made, since it may hold those paths as links or as
    /// text.
    pub(super) site: Digest,
    pub(crate) provenance: Provenance,
    /// The repositories that have to be ready for its links to lead anywhere.
    pub(crate) reached: Vec<RepoName>,
    /// Those that a program could get into from it.
    pub(crate) leads_into: BTreeSet<RepoName>,
    pub(crate) has_run_programs: bool,
    pub(crate) reason: Reason,
}

/// A writable copy of an entry, which stands where the link to that entry would.
#[derive(Serialize, Deserialize)]
pub(super) struct EntryCopy {
    /// The entry's tree.
    pub(super) of: ByteText,
    /// The repositories that a program could get into from it.
    pub(super) leads_into: BTreeSet<RepoName>,
}

/// Returns the path of Bazel's marker of a repository in `directory`, which is `external` or a vendor directory.
pub(crate) fn bazel_marker(directory: &Path, name: &RepoName) -> PathBuf {
    directory.join(format!("@{}.marker", name.as_str()))
}

impl UnsharedTree {
    /// Describes a tree that no program made, and that leads into no other repository.
    pub(crate) fn new(session: &Session, recipe: &Recipe, provenance: Provenance, reason: Reason) -> Self {
        Self {
            key: recipe.key.digest,
            site: Self::paths_digest(session.environment()),
            provenance,
            reached: Vec::new(),
            leads_into: BTreeSet::new(),
            has_run_programs: false,
            reason,
        }
    }

    /// Reads a marker. Returns `None` unless it is the marker of an unshared tree.
    pub(super) fn read(path: &Path) -> Option<Self> {
        let Marker::Unshared(tree) = StateFile::at(path).load()? else { return None };
        Some(*tree)
    }

    /// Hashes the paths of the workspace and of the output base.
    pub(super) fn paths_digest(environment: &Environment) -> Digest {
        Fingerprint::new("site")
            .field(environment.workspace_digest().0)
            .field(environment.output_base_digest().0)
            .finish()
    }
}

impl Marker {
    /// Returns the repositories that a program could get into from this tree.
    pub(super) fn into_leads(self) -> BTreeSet<RepoName> {
        match self {
            Self::Unshared(tree) => tree.leads_into,
            Self::Copy(copy) => copy.leads_into,
        }
    }
}
