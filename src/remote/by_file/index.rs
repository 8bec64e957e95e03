//! The messages of a `files` record, and how a tree is cut into pages. `docs/formats.md` describes them.
//!
//! They are protocol buffers, since hashes are most of them and would take twice the room in JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use prost::Message;

use crate::digest::{Digest, Fingerprint};
use crate::remote::blob::BlobId;
use crate::remote::format::{add_member, in_path_order};
use crate::tree::{Manifest, Member, MemberKind};

/// With these, a page has seven members on average. Longer pages cost more for each changed file, and shorter
/// ones a longer index.
const PAGE_LENGTHS: std::ops::RangeInclusive<usize> = 4..=64;
const ONE_PATH_IN: u8 = 4;

#[derive(Clone, PartialEq, Message)]
pub(super) struct Index {
    /// The record's own key.
    #[prost(bytes = "vec", tag = "1")]
    pub(super) tree: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    pub(super) pages: Vec<PageName>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct PageName {
    #[prost(fixed64, tag = "1")]
    pub(super) fingerprint: u64,
    #[prost(message, required, tag = "2")]
    pub(super) blob: Blob,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Blob {
    #[prost(bytes = "vec", tag = "1")]
    digest: Vec<u8>,
    #[prost(uint64, tag = "2")]
    size: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Page {
    #[prost(message, repeated, tag = "1")]
    pub(super) lines: Vec<Line>,
}

/// A directory or a file.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Line {
    #[prost(bytes = "vec", tag = "1")]
    path: Vec<u8>,
    /// The SHA-256 and the size of a file. No such blob is stored.
    #[prost(message, optional, tag = "2")]
    file: Option<Blob>,
    #[prost(bool, tag = "3")]
    executable: bool,
    /// Joined, these blobs are the file compressed with zstd. An empty file has none.
    #[prost(message, repeated, tag = "4")]
    parts: Vec<Blob>,
}

impl From<BlobId> for Blob {
    fn from(id: BlobId) -> Self {
        Self { digest: id.digest.0.into(), size: id.size }
    }
}

impl Blob {
    pub(super) fn id(&self) -> Option<BlobId> {
        Some(BlobId { digest: Digest(self.digest[..].try_into().ok()?), size: self.size })
    }
}

impl Line {
    pub(super) fn new(member: &Member, parts: Vec<BlobId>) -> Self {
        let (file, executable) = match member.kind {
            MemberKind::File { digest, size, executable } => {
                (Some(BlobId { digest, size }.into()), executable)
            }
            _ => (None, false),
        };
        let path = member.path.as_os_str().as_bytes().into();
        let parts = parts.into_iter().map(Blob::from);
        Self { path, file, executable, parts: parts.collect() }
    }

    /// Returns the member and its parts, or `None` if a digest is malformed.
    pub(super) fn read(&self) -> Option<(Member, Vec<BlobId>)> {
        let kind = match &self.file {
            Some(file) => {
                MemberKind::File { digest: file.id()?.digest, size: file.size, executable: self.executable }
            }
            None => MemberKind::Directory,
        };
        let parts = self.parts.iter().map(Blob::id).collect::<Option<_>>()?;
        Some((Member { path: OsStr::from_bytes(&self.path).into(), kind }, parts))
    }
}

/// Cuts a tree's directories and files into pages. Paths decide where a page ends, so a new file moves few cuts.
pub(super) fn pages(manifest: &Manifest) -> Vec<Vec<&Member>> {
    let (mut pages, mut page) = (Vec::new(), Vec::new());
    for member in
        in_path_order(manifest).into_iter().filter(|each| !matches!(each.kind, MemberKind::Link { .. }))
    {
        page.push(member);
        let may_end = Digest::of(member.path.as_os_str().as_bytes()).0[0].is_multiple_of(ONE_PATH_IN);
        if may_end && PAGE_LENGTHS.contains(&page.len()) || page.len() == *PAGE_LENGTHS.end() {
            pages.push(std::mem::take(&mut page));
        }
    }
    if !page.is_empty() {
        pages.push(page);
    }
    pages
}

/// Returns a hash of a page. Eight bytes are enough, since the digest of the whole tree is checked in the end.
pub(super) fn fingerprint(page: &[&Member]) -> u64 {
    let mut fingerprint = Fingerprint::new("repofetch remote page");
    page.iter().for_each(|member| add_member(&mut fingerprint, member));
    let Digest(hash) = fingerprint.finish();
    u64::from_le_bytes(std::array::from_fn(|index| hash[index]))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn tree(numbers: impl Iterator<Item = u32>) -> Manifest {
        let kind = MemberKind::File { digest: Digest::of(""), size: 0, executable: false };
        let member = |number| Member { path: format!("{number:05}").into(), kind: kind.clone() };
        Manifest { members: numbers.map(member).collect(), originals: None }
    }

    #[test]
    fn a_file_more_or_less_changes_few_pages() {
        let names =
            |tree: &Manifest| pages(tree).iter().map(|page| fingerprint(page)).collect::<HashSet<_>>();
        let whole = tree(0..500);
        assert!(pages(&whole).concat().into_iter().eq(&whole.members));
        let (known, mut new) = (names(&whole), 0);
        for gone in (0..500).step_by(10) {
            new += names(&tree((0..500).filter(|&number| number != gone))).difference(&known).count();
        }
        assert!((50..100).contains(&new), "{new} new pages for 50 changes");
    }
}
