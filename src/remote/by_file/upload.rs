//! Uploads a tree's files, then the pages that name them, then the index.

use std::collections::HashSet;
use std::io::{self, Read};
use std::path::Path;

use prost::Message;

use super::index::{Index, Line, Page, PageName, fingerprint, pages};
use crate::remote::blob::{BlobId, Outgoing};
use crate::remote::blocking::BlockingClient;
use crate::remote::error::Error;
use crate::remote::format::{EntryDescription, RecordName, tree_digest};
use crate::remote::pack::{VerifiedFile, upload_compressed};
use crate::remote::records::{Existing, wrong_as_absent};
use crate::tree::{Manifest, Member, MemberKind};

/// In a tree with fewer members, too few would stay the same to be worth a second copy.
const MIN_MEMBERS: usize = 16;
/// A file up to this size is compressed in memory, and travels with others.
const MAX_SMALL_FILE: u64 = 1 << 20;
/// This many bytes are collected in memory, so that they go up in few round trips.
const MAX_PENDING: u64 = 16 << 20;

pub(in crate::remote) fn upload(
    remote: &BlockingClient,
    entry: &EntryDescription,
    root: &Path,
    manifest: impl FnOnce() -> Result<Manifest, Error>,
    existing: Existing,
) -> Result<(), Error> {
    let name = RecordName::files_of(entry);
    if !super::is_large(entry) || existing == Existing::Keep && wrong_as_absent(remote.has_record(name))? {
        return Ok(());
    }
    let manifest = manifest()?;
    // The entry may be another machine's, from a rule that is less reproducible than it says.
    if manifest.members.len() < MIN_MEMBERS || tree_digest(&manifest) != entry.tree {
        return Ok(());
    }
    let small_size = MAX_SMALL_FILE.min(remote.wait(async |client| client.max_blob_size().await)? / 2);
    let compressor = zstd::bulk::Compressor::new(zstd::DEFAULT_COMPRESSION_LEVEL)?;
    let mut uploader = Uploader { remote, root, existing, small_size, compressor, pending: Vec::new() };
    let mut index = Index { tree: entry.tree.0.into(), pages: Vec::new() };
    let mut pending_size = 0;
    for members in pages(&manifest) {
        let page = uploader.prepare(&members)?;
        index.pages.push(PageName { fingerprint: fingerprint(&members), blob: page.blob.id.into() });
        pending_size += page.small_files.iter().chain([&page.blob]).map(|blob| blob.id.size).sum::<u64>();
        uploader.pending.push(page);
        if pending_size >= MAX_PENDING {
            uploader.flush()?;
            pending_size = 0;
        }
    }
    uploader.flush()?;
    let index = Outgoing::from_bytes(index.encode_to_vec());
    remote.put_record(name, Some(index.id), &[], vec![index])
}

struct Uploader<'a> {
    remote: &'a BlockingClient,
    root: &'a Path,
    existing: Existing,
    small_size: u64,
    compressor: zstd::bulk::Compressor<'static>,
    pending: Vec<PendingPage>,
}

struct PendingPage {
    blob: Outgoing,
    small_files: Vec<Outgoing>,
}

impl Uploader<'_> {
    /// Makes the page for `members`. Large files are uploaded at once, and small ones wait with the page.
    fn prepare(&mut self, members: &[&Member]) -> Result<PendingPage, Error> {
        let mut page = Page::default();
        let mut small_files = Vec::new();
        for member in members {
            self.remote.interrupt.check().map_err(|_| Error::Abandoned)?;
            let mut parts = Vec::new();
            if let MemberKind::File { digest, size: size @ 1.., .. } = member.kind {
                let mut file = VerifiedFile::open(&self.root.join(&member.path), digest)?;
                if size > self.small_size {
                    let copy = |sink: &mut dyn io::Write| io::copy(&mut file, sink).map(drop);
                    parts = upload_compressed(self.remote, self.existing, copy)?;
                } else {
                    let mut plain = Vec::new();
                    file.read_to_end(&mut plain)?;
                    let mut compressed = self.compressor.compress(&plain)?;
                    compressed.shrink_to_fit();
                    let blob = Outgoing::from_bytes(compressed);
                    parts.push(blob.id);
                    small_files.push(blob);
                }
            }
            page.lines.push(Line::new(member, parts));
        }
        Ok(PendingPage { blob: Outgoing::from_bytes(page.encode_to_vec()), small_files })
    }

    /// Uploads the pending files, and then their pages. If the remote has a page, it is taken to have the page's files
    /// too. Over HTTP, that saves most of a new version's requests.
    fn flush(&mut self) -> Result<(), Error> {
        let mut pages = std::mem::take(&mut self.pending);
        if self.existing == Existing::Keep {
            let ids: Vec<_> = pages.iter().map(|page| page.blob.id).collect();
            let missing: HashSet<BlobId> =
                HashSet::from_iter(self.remote.wait(async |client| client.missing(&ids).await)?);
            pages.retain(|page| missing.contains(&page.blob.id));
        }
        let (pages, files): (Vec<_>, Vec<_>) =
            pages.into_iter().map(|page| (page.blob, page.small_files)).unzip();
        let mut seen = HashSet::new();
        let cost = self.remote.wait(async |client| Ok(client.cost_of_a_blob()))?;
        let files = files.into_iter().flatten().filter(|blob| seen.insert(blob.id));
        // To ask whether a tiny file is there would cost as much as to send it.
        let (tiny, others) = files.partition(|blob| blob.id.size < 4 * cost);
        self.remote.put_blobs(others, self.existing)?;
        self.remote.put_blobs(tiny, Existing::Replace)?;
        self.remote.put_blobs(pages, Existing::Replace)
    }
}
