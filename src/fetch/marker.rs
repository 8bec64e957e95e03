//! Markers, which say what a folder in the output base is, and for which inputs it holds.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::byte_text::ByteText;
use crate::digest::Digest;
use crate::gate::Reason;
use crate::inputs::Provenance;
use crate::label::RepoName;

/// The tags hold the number of the format. A marker in another format is stale, and costs one run of the rule.
#[derive(Serialize, Deserialize)]
pub(super) enum Marker {
    #[serde(rename = "unshared 2")]
    Unshared(Box<UnsharedTree>),
    #[serde(rename = "copy 2")]
    Copy(EntryCopy),
}

/// A tree that the gate kept in the output base.
#[derive(Serialize, Deserialize)]
pub(crate) struct UnsharedTree {
    pub(crate) key: Digest,
    /// The tree may hold the paths of the workspace and of the output base, as links or as text.
    pub(super) site: Digest,
    pub(crate) provenance: Provenance,
    /// The repositories that have to be ready for its links to lead anywhere.
    pub(super) reached: Vec<RepoName>,
    /// Those that a program could get into from it.
    pub(super) leads_into: BTreeSet<RepoName>,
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

impl Marker {
    pub(super) fn into_leads(self) -> BTreeSet<RepoName> {
        match self {
            Self::Unshared(tree) => tree.leads_into,
            Self::Copy(copy) => copy.leads_into,
        }
    }
}
