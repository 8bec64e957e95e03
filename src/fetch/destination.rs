//! The steps of a fetch that differ between our own output base and Bazel's.

use std::path::Path;

use anyhow::Result;

use super::{Recipe, Session, Storage, UnsharedTree};
use crate::inputs::Recorded;
use crate::label::RepoName;
use crate::report::Outcome;
use crate::store::Entry;
use crate::tree::Originals;

/// Decides when a tree in an output base is up to date, and how a new tree is recorded there.
pub(crate) trait Destination: Send + Sync {
    /// Returns the tree that the output base has, if it is up to date. The check may fetch other repositories. In
    /// Bazel's output base it may also link to a hit in the contents cache, or fail with [`LeftToBazel`].
    fn current(&self, session: &Session, recipe: &Recipe) -> Result<Option<(Outcome, Storage)>>;

    /// Whether a cached tree can stand for a run of the rule. `originals` has the modes and times that its rule left,
    /// if they are known.
    fn accepts_cached(&self, session: &Session, recipe: &Recipe, originals: Option<&Originals>) -> bool;

    /// Puts an entry's tree in the repository's place, as a link or as a copy, and deletes what was there.
    fn place(&self, session: &Session, recipe: &Recipe, entry: &Entry) -> Result<()>;

    /// Whether a tree that may be shared is worth an entry. It `is_costly` if a copy beats making it again.
    fn wants_entry(&self, session: &Session, inputs: &[Recorded], is_costly: bool) -> bool;

    /// Writes the marker of the tree that is in the repository's place, so that later commands take it as fetched. In
    /// Bazel's output base, the tree may move to the contents cache.
    fn commit(&self, session: &Session, recipe: &Recipe, tree: UnsharedTree) -> Result<Storage>;

    /// Makes a repository a link to `directory`, and deletes the tree and the markers that it had.
    fn link(&self, session: &Session, name: &RepoName, directory: &Path) -> Result<()>;

    /// Puts the files of `@bazel_tools` in its place.
    fn provide_bazel_tools(&self, session: &Session) -> Result<Outcome>;
}

/// Bazel has to make a repository itself, and so also all that need it. The text says why.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct LeftToBazel(pub(crate) String);
