//! Finds and uploads entries: a key gives lists of inputs, and a list's values give a tree.

use std::path::{Component, Path};
use std::sync::Arc;

use super::blocking::BlockingClient;
use super::by_file;
use super::error::{Error, quoted};
use super::format::{CandidateList, EntryDescription, EntryNamer, RecordKind, RecordName, tree_digest};
use super::pack::upload_parts;
use super::records::{Existing, wrong_as_absent};
use super::unpack::unpack_tree;
use crate::archive::Limits;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::inputs::{DownloadRecord, Input, Provenance, Recorded};
use crate::store::SimilarTrees;
use crate::tree::{self, Draft, Manifest, MemberKind, Originals};

/// One key has at most this many lists of inputs. Any number of entries may share a list.
const MAX_CANDIDATES: usize = 32;

/// A hit. Its tree is sealed, at the draft's root.
pub(crate) struct Found {
    pub(crate) inputs: Vec<Recorded>,
    /// Their URLs are abridged.
    pub(crate) downloads: Vec<DownloadRecord>,
    pub(crate) manifest: Manifest,
}

/// Gives the value that an input has here, or `None` if it cannot have one.
pub(crate) type ValueOf<'a> = dyn FnMut(&Input) -> Option<Digest> + 'a;

/// Tells from a tree's originals whether it is of any use here.
pub(crate) type Takes<'a> = dyn Fn(Option<&Originals>) -> bool + 'a;

pub(super) fn find(
    remote: &Arc<BlockingClient>,
    local: Option<&SimilarTrees>,
    key: &Digest,
    value_of: &mut ValueOf<'_>,
    takes: &Takes<'_>,
    limits: Limits,
    draft: &Draft,
) -> Result<Option<Found>, Error> {
    let Some((name, inputs, entry)) = first_match(remote, key, value_of)? else { return Ok(None) };
    let originals = entry.originals();
    if !takes(originals.as_ref()) {
        return Ok(None);
    }
    let unpacked = receive(remote, local, &entry, limits, draft).and_then(|Manifest { members, .. }| {
        if originals.as_ref().is_some_and(|originals| !originals.fit(&members)) {
            return Err(Error::Wrong(format!(
                "the modes and times of {} are another tree's",
                quoted(&entry.name)
            )));
        }
        Ok(Manifest { members, originals })
    });
    let unpacked = remote.noting_damage(name, unpacked);
    let manifest = unpacked.inspect_err(|_| {
        best_effort("remove a half-unpacked tree", tree::remove(draft.root()));
    })?;
    let downloads = entry.downloads.into_iter().map(DownloadRecord::from).collect();
    Ok(Some(Found { inputs, downloads, manifest }))
}

/// Returns the first entry whose recorded inputs hold here. A later one may be what a forced fetch replaced.
pub(super) fn first_match(
    remote: &BlockingClient,
    key: &Digest,
    value_of: &mut ValueOf<'_>,
) -> Result<Option<(RecordName, Vec<Recorded>, EntryDescription)>, Error> {
    for candidate in remote.candidates(*key)?.into_iter().take(MAX_CANDIDATES) {
        if let Some((name, inputs)) = evaluate_candidate(remote, key, candidate, value_of)?
            && let Some(entry) = remote.description(name)?
        {
            return Ok(Some((name, inputs, entry)));
        }
    }
    Ok(None)
}

/// Downloads a tree into the draft: only the files that `local` lacks if that pays and works, and else all of it.
fn receive(
    remote: &Arc<BlockingClient>,
    local: Option<&SimilarTrees>,
    entry: &EntryDescription,
    limits: Limits,
    draft: &Draft,
) -> Result<Manifest, Error> {
    let clear = || tree::remove(draft.root()).and_then(|_| fs_err::create_dir_all(draft.root()));
    clear()?;
    if let Some(local) = local {
        let received = match by_file::receive(remote, local, entry, limits, draft) {
            Err(error) if error.is_lasting() => return Err(error),
            received => received.map_err(|error| format!("the remote cache {error}")),
        };
        // Perhaps a local copy was to blame, so a failure is worth no warning.
        match best_effort(format_args!("get {} file by file", quoted(&entry.name)), received) {
            Some(Some(manifest)) => return Ok(manifest),
            Some(None) => {}
            None => clear()?,
        }
    }
    unpack_tree(remote, entry, limits, draft)
}

/// Computes the values of a candidate's inputs in order, and returns them with the name of the entry that they lead to.
/// Returns `None` at the first input that has no value here, or whose checkpoint the remote lacks.
fn evaluate_candidate(
    remote: &BlockingClient,
    key: &Digest,
    candidate: Vec<Input>,
    value_of: &mut ValueOf<'_>,
) -> Result<Option<(RecordName, Vec<Recorded>)>, Error> {
    if let Some(input) = candidate.iter().find(|input| !is_well_formed(input)) {
        return Err(Error::Wrong(format!("no rule can have read the {}", quoted(input))));
    }
    let mut namer = EntryNamer::new(key);
    let mut inputs = Vec::new();
    for input in candidate {
        if let Some(checkpoint) = namer.checkpoint_before(&input)
            && !remote.has_record(checkpoint)?
        {
            return Ok(None);
        }
        let Some(value) = value_of(&input) else { return Ok(None) };
        let recorded = Recorded { input, value };
        namer.push(&recorded)?;
        inputs.push(recorded);
    }
    Ok(Some((namer.entry(), inputs)))
}

/// Returns whether the input's path, if it has one, is absolute or stays within its repository.
fn is_well_formed(input: &Input) -> bool {
    let Some(place) = input.place() else { return true };
    let path = place.path.to_path();
    match place.repo {
        Some(_) => path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)),
        None => path.is_absolute(),
    }
}

/// Uploads the tree and then the records that lead to it, so that a reader never finds a record without its tree.
/// Returns the description that the remote now has.
pub(super) fn upload(
    remote: &BlockingClient,
    key: &Digest,
    root: &Path,
    provenance: &Provenance,
    manifest: impl Fn() -> Result<Manifest, Error>,
    existing: Existing,
) -> Result<EntryDescription, Error> {
    let mut namer = EntryNamer::new(key);
    let mut checkpoints = Vec::new();
    for recorded in &provenance.inputs {
        checkpoints.extend(namer.checkpoint_before(&recorded.input));
        namer.push(recorded)?;
    }
    let name = namer.entry();
    // This is asked even if the entry is to be replaced, so that a small request finds out a dead remote.
    let on_remote = complete_entry(remote, name)?;
    // If the list of candidates was damaged, no reader has checked the tree that it led to.
    let is_suspect =
        remote.is_damaged(name) || remote.is_damaged(RecordName { kind: RecordKind::Candidates, key: *key });
    let existing_entry = if is_suspect { Existing::Replace } else { existing };
    // An entry without originals is of no use to Bazel, so one that has them takes its place.
    let is_as_good = |on_remote: &EntryDescription| {
        on_remote.originals.is_some() || manifest().is_ok_and(|manifest| manifest.originals.is_none())
    };
    let description = if let Some(on_remote) =
        on_remote.filter(|on_remote| existing_entry == Existing::Keep && is_as_good(on_remote))
    {
        on_remote
    } else {
        let manifest = manifest()?;
        let link_of = |member: &tree::Member| match &member.kind {
            MemberKind::Link { target } => Some((member.path.as_path().into(), target.as_path().into())),
            _ => None,
        };
        let description = EntryDescription {
            key: name.key,
            name: provenance.name.clone(),
            tree: tree_digest(&manifest),
            parts: upload_parts(remote, root, &manifest, existing_entry)?,
            links: manifest.members.iter().filter_map(link_of).collect(),
            downloads: provenance.downloads.iter().map(DownloadRecord::abridged).collect(),
            originals: manifest.originals.as_ref().map(EntryDescription::pack_originals).transpose()?,
        };
        remote.put_document(name, &description, &description.parts)?;
        description
    };
    for checkpoint in checkpoints {
        if !wrong_as_absent(remote.has_record(checkpoint))? {
            remote.put_record(checkpoint, None, &[], Vec::new())?;
        }
    }
    let inputs = provenance.inputs.iter().map(|recorded| recorded.input.clone()).collect();
    add_candidate(remote, *key, inputs, existing)?;
    Ok(description)
}

/// Returns the entry's description, if the remote has it and all of its parts.
fn complete_entry(remote: &BlockingClient, name: RecordName) -> Result<Option<EntryDescription>, Error> {
    let Some(entry) = wrong_as_absent(remote.description(name))? else { return Ok(None) };
    // A plain file server may have dropped a blob that a result still names.
    let is_whole = remote.wait(async |client| client.missing(&entry.parts).await)?.is_empty();
    Ok(is_whole.then_some(entry))
}

/// Adds `inputs` to the key's candidates. If two machines do this at once, one's addition may be lost until its next
/// fetch.
fn add_candidate(
    remote: &BlockingClient,
    key: Digest,
    inputs: Vec<Input>,
    existing: Existing,
) -> Result<(), Error> {
    let listed = wrong_as_absent(remote.candidates(key))?;
    let mut candidates = listed.clone();
    candidates.retain(|candidate| candidate.iter().all(is_well_formed));
    if existing == Existing::Replace || !candidates.contains(&inputs) {
        candidates.retain(|candidate| *candidate != inputs);
        candidates.truncate(MAX_CANDIDATES - 1);
        // What one machine still has from long ago must not overtake what a forced fetch put first.
        let position = if existing == Existing::Replace { 0 } else { candidates.len() };
        candidates.insert(position, inputs);
    }
    if candidates == listed {
        return Ok(());
    }
    remote.put_document(
        RecordName { kind: RecordKind::Candidates, key },
        &CandidateList { key, candidates },
        &[],
    )
}
