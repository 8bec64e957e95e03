//! Our own output base, in which a shared tree is a link to its entry.

use std::path::Path;

use anyhow::Result;

use super::boundary::add_boundary;
use super::lookup::Lookup;
use super::marker::Marker;
use super::output_base::Occupant;
use super::{Destination, Recipe, Session, Storage, UnsharedTree};
use crate::inputs::Recorded;
use crate::label::RepoName;
use crate::report::Outcome;
use crate::store::Entry;
use crate::tree::Originals;

pub(super) struct OwnDestination;

impl Destination for OwnDestination {
    fn current(&self, session: &Session, recipe: &Recipe) -> Result<Option<(Outcome, Storage)>> {
        if recipe.schema.local {
            return Ok(None);
        }
        let lookup = Lookup { session, key: &recipe.key.digest };
        let hit = |entry| (Outcome::Hit, Storage::Shared(entry));
        match session.output_base.occupant(&recipe.name) {
            Occupant::Nothing => return Ok(None),
            Occupant::Link(target) if let Some(entry) = lookup.used_before(&target) => {
                return Ok(Some(hit(entry)));
            }
            Occupant::Link(_) | Occupant::Other => {}
        }
        Ok(match session.output_base.read_marker(&recipe.name) {
            Some(Marker::Unshared(tree)) => {
                if_current(session, recipe, *tree).map(|storage| (Outcome::UpToDate, storage))
            }
            Some(Marker::Copy(copy)) => lookup.used_before(&copy.of.to_path()).map(hit),
            None => None,
        })
    }

    fn accepts_cached(&self, _: &Session, _: &Recipe, _: Option<&Originals>) -> bool {
        true
    }

    fn place(&self, session: &Session, recipe: &Recipe, entry: &Entry) -> Result<()> {
        self.link(session, &recipe.name, entry.path())
    }

    fn wants_entry(&self, _: &Session, _: &[Recorded], _: bool) -> bool {
        true
    }

    fn commit(&self, session: &Session, recipe: &Recipe, tree: UnsharedTree) -> Result<Storage> {
        let storage = Storage::Unshared(tree.provenance.clone(), tree.reason.clone());
        session.output_base.write_tree_marker(&recipe.name, tree)?;
        Ok(storage)
    }

    fn link(&self, session: &Session, name: &RepoName, directory: &Path) -> Result<()> {
        Ok(session.output_base.link(name, directory)?)
    }

    fn provide_bazel_tools(&self, session: &Session) -> Result<Outcome> {
        let (name, tools) = (RepoName::bazel_tools(), session.tools());
        let (root, marker) = (session.output_base.tree(&name), session.output_base.marker(&name));
        let identity = tools.identity().to_string();
        if root.symlink_metadata().is_ok_and(|root| root.is_dir())
            && std::fs::read(&marker).is_ok_and(|written| written == identity.as_bytes())
        {
            return Ok(Outcome::UpToDate);
        }
        let old = session.output_base.set_aside(&name)?;
        fs_err::create_dir(&root)?;
        tools.unpack(&root)?;
        add_boundary(&root, false)?;
        fs_err::write(marker, identity)?;
        old.discard();
        Ok(Outcome::Fetched)
    }
}

/// Returns an unshared tree's storage if the tree is up to date. This may fetch the repositories that its inputs lie
/// in, and makes ready all that it links into.
pub(super) fn if_current(session: &Session, recipe: &Recipe, tree: UnsharedTree) -> Option<Storage> {
    let is_current = tree.key == recipe.key.digest
        && tree.site == UnsharedTree::paths_digest(session.environment())
        && session.unshared_result_is_reusable(&tree.reason)
        && session.resolver().holds(&tree.provenance.inputs)
        && tree.reached.iter().all(|name| session.repo(name).is_ok());
    is_current.then_some(Storage::Unshared(tree.provenance, tree.reason))
}
