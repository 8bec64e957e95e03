//! Puts a tree together from local files and remote ones.
//!
//! They are joined into a tar stream, so that the same guards and checks apply as to a tree that comes whole.

use std::collections::VecDeque;
use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;
use std::thread;

use bytes::{Buf, Bytes};
use tokio::sync::mpsc::Sender;

use super::plan::{Plan, Source, plan, remote_parts};
use crate::archive::Limits;
use crate::remote::blob::{BlobId, PIECE_SIZE};
use crate::remote::blocking::BlockingClient;
use crate::remote::error::Error;
use crate::remote::format::EntryDescription;
use crate::remote::pack::append;
use crate::remote::unpack::{Chunk, chunk_channel, unpack_chunks};
use crate::store::SimilarTrees;
use crate::tree::{Draft, Manifest, MemberKind};

/// This many bytes are requested at once, and held in memory.
const WINDOW_SIZE: u64 = 16 << 20;

/// Fills the draft's root, which must be an empty directory, and seals it. Returns `None` if the whole tree is cheaper
/// to get. A failure may leave anything there.
pub(in crate::remote) fn receive(
    remote: &Arc<BlockingClient>,
    local: &SimilarTrees,
    entry: &EntryDescription,
    limits: Limits,
    draft: &Draft,
) -> Result<Option<Manifest>, Error> {
    if !super::is_large(entry) {
        return Ok(None);
    }
    let Some(plan) = plan(remote, local, entry, limits)? else { return Ok(None) };
    let (members, blobs) = (plan.len(), remote_parts(&plan).count());
    tracing::debug!(repository = entry.name, members, blobs, "getting only the files that are not here");
    let (sender, chunks) = chunk_channel();
    thread::scope(|scope| {
        thread::Builder::new().name("remote".into()).spawn_scoped(scope, move || {
            let sink = BufWriter::with_capacity(PIECE_SIZE as usize, ChunkWriter(&sender));
            if let Err(error) = write_tar(remote, &plan, sink) {
                _ = sender.blocking_send(Err(error.downcast().unwrap_or_else(Error::Local)));
            }
        })?;
        unpack_chunks(remote, entry, "tree.tar", chunks, limits, draft).map(Some)
    })
}

fn write_tar(remote: &BlockingClient, plan: &Plan, sink: impl Write) -> io::Result<()> {
    let mut archive = tar::Builder::new(sink);
    let mut downloader =
        PartDownloader { remote, wanted: remote_parts(plan).copied().collect(), arrived: VecDeque::new() };
    for (member, source) in plan {
        let size = if let MemberKind::File { size, .. } = member.kind { size } else { 0 };
        match source {
            Source::Local(path) => append(&mut archive, member, fs_err::File::open(path)?.take(size))?,
            Source::Remote(parts) if parts.is_empty() => append(&mut archive, member, io::empty())?,
            Source::Remote(parts) => {
                let mut file =
                    FileParts { downloader: &mut downloader, left: parts.len(), part: Bytes::new() };
                append(&mut archive, member, zstd::Decoder::new(&mut file)?.take(size))?;
                io::copy(&mut file, &mut io::sink())?;
            }
        }
    }
    archive.into_inner()?.flush()
}

/// Downloads the parts of all remote files in order, a window at a time.
struct PartDownloader<'a> {
    remote: &'a BlockingClient,
    wanted: VecDeque<BlobId>,
    arrived: VecDeque<Bytes>,
}

impl PartDownloader<'_> {
    fn next(&mut self) -> Result<Bytes, Error> {
        if self.arrived.is_empty() {
            let (mut window, mut size) = (Vec::new(), 0_u64);
            while size < WINDOW_SIZE
                && let Some(blob) = self.wanted.pop_front()
            {
                size = size.saturating_add(blob.size);
                window.push(blob);
            }
            self.arrived = self.remote.wait(async |client| client.read_packed(&window).await)?.into();
        }
        self.arrived.pop_front().ok_or(Error::Vanished)
    }
}

/// Reads the parts of one file. Its errors wrap an [`Error`].
struct FileParts<'a, 'b> {
    downloader: &'a mut PartDownloader<'b>,
    left: usize,
    part: Bytes,
}

impl Read for FileParts<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.part.is_empty() && self.left > 0 {
            self.part = self.downloader.next().map_err(io::Error::other)?;
            self.left -= 1;
        }
        (&mut self.part).reader().read(buffer)
    }
}

struct ChunkWriter<'a>(&'a Sender<Chunk>);

impl Write for ChunkWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !bytes.is_empty() {
            self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes))).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
