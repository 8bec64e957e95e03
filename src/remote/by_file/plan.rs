//! Works out where each file of a tree can come from, and whether that beats getting the tree whole.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use prost::Message;

use super::index::{Index, Line, Page, fingerprint, pages};
use crate::archive::Limits;
use crate::remote::blob::BlobId;
use crate::remote::blocking::BlockingClient;
use crate::remote::client::MAX_MESSAGE_SIZE;
use crate::remote::error::Error;
use crate::remote::format::{EntryDescription, RecordName};
use crate::store::SimilarTrees;
use crate::tree::{Manifest, Member, MemberKind};

/// Pages may cost this percentage of the packed tree. They are read on a guess, and may turn out to be of no use.
const MAX_SHARE_OF_PAGES: u64 = 25;
/// Files may cost this percentage of the packed tree. Many small blobs are more work than their bytes show.
const MAX_SHARE_OF_FILES: u64 = 60;

/// Each directory and file, in the order of their paths.
pub(super) type Plan = Vec<(Member, Source)>;

pub(super) enum Source {
    Local(PathBuf),
    /// A directory and an empty file have no parts.
    Remote(Vec<BlobId>),
}

/// Returns `None` if the whole tree is cheaper. A machine that has no similar tree finds that out with no request.
pub(super) fn plan(
    remote: &BlockingClient,
    local: &SimilarTrees,
    entry: &EntryDescription,
    limits: Limits,
) -> Result<Option<Plan>, Error> {
    let trees = local.versions_of(&entry.name);
    if trees.is_empty() {
        return Ok(None);
    }
    let Some(index) = remote.content_bytes(RecordName::files_of(entry))? else { return Ok(None) };
    let index =
        Index::decode(&*index).ok().filter(|index| index.tree == entry.tree.0).ok_or_else(malformed)?;
    let cost_of_a_blob = remote.wait(async |client| Ok(client.cost_of_a_blob()))?;
    let is_within = |share: u64, blobs: &mut dyn Iterator<Item = &BlobId>| {
        let cost =
            blobs.fold(0, |sum: u64, blob| sum.saturating_add(blob.size).saturating_add(cost_of_a_blob));
        cost <= entry.packed_size() / 100 * share
    };

    let known: HashMap<_, _> = trees
        .iter()
        .flat_map(|(_, manifest)| pages(manifest))
        .map(|page| (fingerprint(&page), page))
        .collect();
    let unknown = index.pages.iter().filter(|page| !known.contains_key(&page.fingerprint));
    let unknown: Vec<_> = unknown.map(|page| page.blob.id()).collect::<Option<_>>().ok_or_else(malformed)?;
    let size = unknown.iter().fold(0, |sum: u64, blob| sum.saturating_add(blob.size));
    if size > MAX_MESSAGE_SIZE as u64 || !is_within(MAX_SHARE_OF_PAGES, &mut unknown.iter()) {
        return Ok(None);
    }
    let mut received = remote.wait(async |client| client.read_packed(&unknown).await)?.into_iter();
    let mut lines = Vec::new();
    for page in &index.pages {
        match known.get(&page.fingerprint) {
            Some(members) => lines.extend(members.iter().map(|&member| (member.clone(), Vec::new()))),
            None => lines.extend(received.next().and_then(|page| read_page(&page)).ok_or_else(malformed)?),
        }
        if lines.len() as u64 > limits.max_members {
            return Ok(None);
        }
    }

    let plan = with_sources(lines, &trees, local);
    let pays = is_within(MAX_SHARE_OF_FILES, &mut remote_parts(&plan));
    Ok(pays.then_some(plan))
}

/// Returns the blobs to download, in the order in which they are needed.
pub(super) fn remote_parts(plan: &Plan) -> impl Iterator<Item = &BlobId> {
    plan.iter().flat_map(|(_, source)| match source {
        Source::Remote(parts) => &parts[..],
        Source::Local(_) => &[],
    })
}

fn read_page(bytes: &[u8]) -> Option<Vec<(Member, Vec<BlobId>)>> {
    Page::decode(bytes).ok()?.lines.iter().map(Line::read).collect()
}

/// Pairs each member with its source. Local copies are found by their contents, so a file that has moved counts too.
fn with_sources(
    lines: Vec<(Member, Vec<BlobId>)>,
    trees: &[(&Path, Manifest)],
    local: &SimilarTrees,
) -> Plan {
    let digest_of = |member: &Member| match member.kind {
        MemberKind::File { digest, size: 1.., .. } => Some(digest),
        _ => None,
    };
    let members =
        trees.iter().flat_map(|(root, tree)| tree.members.iter().map(move |member| (*root, member)));
    let copies: HashMap<_, _> =
        members.filter_map(|(root, member)| Some((digest_of(member)?, (root, &member.path)))).collect();
    let copy_of = |member: &Member| copies.get(&digest_of(member)?).map(|(root, path)| root.join(path));
    let lacking = lines.iter().map(|(member, _)| member).filter(|member| copy_of(member).is_none());
    let lacking = Manifest { members: lacking.cloned().collect(), originals: None };
    let mut pooled = local.pooled(&lacking);
    let with_source = |(member, parts): (Member, _)| {
        let copy = copy_of(&member).or_else(|| pooled.remove(member.path.as_path()));
        (member, copy.map_or(Source::Remote(parts), Source::Local))
    };
    lines.into_iter().map(with_source).collect()
}

fn malformed() -> Error {
    Error::Wrong("the index of a tree's files is malformed".into())
}
