//! Chooses the one form in which a saved cache keeps a repository.
//!
//! A CI service compresses a tree to about the size of its archive, and restores it more slowly than we unpack. So the
//! downloads win, unless making the tree from them takes more than a quick unpacking.

use super::{InUse, Origin, Repository};
use crate::inputs::Input;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Downloads,
    Entry,
    BazelEntry,
}

pub(super) fn quickest(repository: &Repository, cache: &InUse) -> Form {
    // Bazel uses its own entry where it lies, and ours would have to be copied.
    let (tree, tree_size) =
        match (repository.bazel_entries.iter().find(|tree| cache.is_saved(tree)), repository.entries.first())
        {
            (Some(tree), _) => (Form::BazelEntry, cache.bazel_entries[tree].size),
            (None, Some((_, size))) => (Form::Entry, *size),
            (None, None) => return Form::Downloads,
        };
    let Some(Origin { provenance, may_have_run_programs }) = &repository.origin else { return tree };
    let downloads = &provenance.downloads;
    if downloads.is_empty()
        || !downloads.iter().all(|file| file.pinned && cache.downloads.contains_key(&file.checksum))
    {
        return tree;
    }
    // The next job has other variables, and would miss such a tree.
    if provenance.inputs.iter().any(|recorded| *recorded.input.without_implied() == Input::AllVariables) {
        return Form::Downloads;
    }
    // The tree may be a small part of an archive.
    let is_smaller = tree_size <= downloads.iter().map(|file| file.size).sum::<u64>();
    if *may_have_run_programs || is_smaller || provenance.has_slow_archive() { tree } else { Form::Downloads }
}
