//! Turns the parts on a remote back into a tree.

use std::io::{self, Read};
use std::sync::{Arc, mpsc};

use bytes::{Buf, Bytes};
use tokio::sync::mpsc::{Receiver, Sender, channel};

use super::blob::BlobId;
use super::blocking::BlockingClient;
use super::client::Client;
use super::error::{Error, quoted};
use super::format::{EntryDescription, tree_digest};
use crate::archive::{self, Form, Format, Limits, Source};
use crate::tree::{self, Draft, Manifest, SealError};

/// Receiving may run this many chunks ahead of unpacking. A chunk has up to a few hundred KiB.
const CHUNKS_AHEAD: usize = 16;

/// A chunk is never empty, since that would mean the end to its reader.
pub(super) type Chunk = Result<Bytes, Error>;

/// Fills the draft's root, which must be an empty directory, and seals it. A failure may leave anything there.
pub(super) fn unpack_tree(
    remote: &Arc<BlockingClient>,
    entry: &EntryDescription,
    limits: Limits,
    draft: &Draft,
) -> Result<Manifest, Error> {
    let (sender, chunks) = chunk_channel();
    let receiving =
        remote.wait(async |client| Ok(tokio::spawn(receive(client.clone(), entry.parts.clone(), sender))))?;
    let unpacked = unpack_chunks(remote, entry, "tree.tar.zst", chunks, limits, draft);
    // If a part failed, that is the cause of whatever the unpacker made of it.
    remote.wait(async |_| receiving.await.map_err(io::Error::from)?)?;
    unpacked
}

pub(super) fn chunk_channel() -> (Sender<Chunk>, Receiver<Chunk>) {
    channel(CHUNKS_AHEAD)
}

/// Like [`unpack_tree`], from an archive that arrives through a channel and has the format of its name.
pub(super) fn unpack_chunks(
    remote: &Arc<BlockingClient>,
    entry: &EntryDescription,
    file_name: &str,
    chunks: Receiver<Chunk>,
    limits: Limits,
    draft: &Draft,
) -> Result<Manifest, Error> {
    let unusable = |problem: &dyn ToString| Error::Unpacking {
        repository: quoted(&entry.name),
        problem: quoted(problem.to_string()),
    };
    let (failures, failure) = mpsc::channel();
    let parts = Parts { remote: Arc::clone(remote), chunks, chunk: Bytes::new(), failures };
    let options = archive::Options {
        format: Format::from_file_name(file_name).map_err(io::Error::other)?,
        file_name: file_name.to_owned(),
        strip_prefix: Vec::new(),
        strip_components: 0,
        rename_files: Default::default(),
        limits,
        form: Form::Sealed,
    };
    let root = draft.root();
    archive::unpack(Source::Stream(Box::new(parts)), &options, draft, root, &remote.interrupt)
        .and_then(archive::Staged::commit)
        .map_err(|error| failure.try_recv().unwrap_or_else(|_| unusable(&error)))?;

    for (path, target) in &entry.links {
        let path = tree::writable_path(root, &root.join(path.to_path())).map_err(|error| unusable(&error))?;
        fs_err::os::unix::fs::symlink(target.to_path(), path).map_err(|error| unusable(&error))?;
    }
    match draft.seal() {
        Ok(manifest) if tree_digest(&manifest) == entry.tree => Ok(manifest),
        Ok(_) => Err(unusable(
            &"what was written differs from its digest, as it does on a file system that ignores case",
        )),
        Err(SealError::Unshareable(reason)) => Err(unusable(&reason)),
        Err(SealError::Io(error)) => Err(error.into()),
    }
}

/// Receives and hashes the parts beside the thread that decompresses them, which is the bottleneck.
///
/// If the unpacker gives up, the part at hand is still read to its end, where its digest tells who is to blame.
async fn receive(client: Client, parts: Vec<BlobId>, chunks: Sender<Chunk>) -> Result<(), Error> {
    for part in parts {
        if chunks.is_closed() {
            break;
        }
        let mut reader = client.open_packed(part).await?.ok_or(Error::Vanished)?;
        while let Some(chunk) = reader.next().await? {
            _ = chunks.send(Ok(chunk)).await;
        }
    }
    Ok(())
}

/// Reads the parts one after the other, as they arrive.
struct Parts {
    remote: Arc<BlockingClient>,
    chunks: Receiver<Chunk>,
    chunk: Bytes,
    /// Errors are sent here too, since the readers above this one keep only their text.
    failures: mpsc::Sender<Error>,
}

impl Read for Parts {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.is_empty() {
            let next = self.remote.wait(async |_| self.chunks.recv().await.transpose());
            self.chunk = next.map(Option::unwrap_or_default).map_err(|error| {
                let text = error.to_string();
                _ = self.failures.send(error);
                io::Error::other(text)
            })?;
        }
        (&mut self.chunk).reader().read(buffer)
    }
}
