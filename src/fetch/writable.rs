//! Keeps programs out of the cache: a repository that one can get into becomes a directory of the output base's own.
//!
//! Modes would not do. They do not stop root, nor `sed -i`, and `cp` hands them on to its copies.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use anyhow::{Context, Result};

use super::Session;
use super::marker::{EntryCopy, Marker};
use super::output_base::Occupant;
use crate::inputs::{Input, Provenance};
use crate::label::RepoName;
use crate::store::Store;
use crate::tree;

/// Replaces the links to entries among `repos`, and among all that these lead into, by copies. Nothing is fetched.
pub(super) fn make_writable(session: &Session, repos: &[RepoName]) -> Result<()> {
    // Bazel's output base has no link to an entry.
    if session.environment().is_in_bazels_output_base() {
        return Ok(());
    }
    let Some(store) = &session.store else { return Ok(()) };
    let (mut ahead, mut done) = (repos.to_vec(), HashSet::new());
    while let Some(name) = ahead.pop() {
        if !done.insert(name.clone()) {
            continue;
        }
        match session.output_base.occupant(&name) {
            Occupant::Nothing => continue,
            Occupant::Link(target) if target.starts_with(store.root()) => {
                let subject = format!("a copy of {}", target.display());
                session.copies.get(&subject, || {
                    copy_entry(session, store, &name, &target)
                        .with_context(|| format!("cannot copy {name} for a program to use"))
                })?;
            }
            Occupant::Link(_) | Occupant::Other => {}
        }
        ahead.extend(session.output_base.read_marker(&name).into_iter().flat_map(Marker::into_leads));
    }
    Ok(())
}

/// Replaces a repository's link to the entry at `tree` by a writable copy of that entry. It does nothing if the entry
/// has gone.
fn copy_entry(session: &Session, store: &Store, name: &RepoName, tree: &Path) -> Result<()> {
    // This run's lease keeps an entry whole even if another process has dropped it since.
    let ready =
        session.ready(name).and_then(|repo| repo.entry().filter(|entry| entry.path() == tree).cloned());
    let Some(entry) = ready.or_else(|| store.entry_at(tree)) else { return Ok(()) };
    let checked = entry.checked().context("fetch again to replace it")?;
    let copy = session.output_base.scratch_path(&format!("copy-{}-{}", name.as_str(), entry.id()))?;
    let home = session.output_base.tree(name);
    tree::copy_as_made(checked.root, &copy, &home, checked.manifest, session.interrupt())?;
    tracing::debug!(repository = %name, entry = %entry.id(), "copied an entry for a program");
    let marker = EntryCopy { of: tree.into(), leads_into: leads_of(entry.provenance()) };
    Ok(session.output_base.replace_link(name, &copy, marker)?)
}

/// Returns the repositories that a program could get into from an entry. No link leaves an entry, but if its files hold
/// paths in the output base, those may lead to all that its rule looked at.
fn leads_of(provenance: &Provenance) -> BTreeSet<RepoName> {
    let inputs = || provenance.inputs.iter().map(|recorded| &recorded.input);
    if !inputs().any(|input| *input == Input::OutputBase) {
        return BTreeSet::new();
    }
    inputs().filter_map(|input| input.place()?.repo.clone()).filter(|repo| !repo.is_main()).collect()
}
