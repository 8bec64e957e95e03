//! Turns the parts on a remote back into a tree.

use std::io::{self, Read};
use std::sync::{Arc, mpsc};

use bytes::Bytes;

use super::blob::BlobId;
use super::client::BlobReader;
use super::error::{Error, quoted};
use super::format::{EntryDescription, tree_digest};
use super::link::Link;
use crate::archive::{self, Form, Format, Limits, Source};
use crate::tree::{self, Draft, Manifest, SealError};

/// Fills the draft's root, which must be an empty folder, and seals it. A failure may leave anything there.
pub(super) fn unpack_tree(
    link: &Arc<Link>,
    entry: &EntryDescription,
    limits: Limits,
    draft: &Draft,
) -> Result<Manifest, Error> {
    let wrong = |problem: &dyn ToString| {
        Error::Wrong(format!("the tree of {}: {}", quoted(&entry.name), quoted(problem.to_string())))
    };
    let (failures, failure) = mpsc::channel();
    let parts = Parts {
        link: Arc::clone(link),
        waiting: entry.parts.clone().into_iter(),
        current: None,
        chunk: Bytes::new(),
        failures,
    };
    let file_name = "tree.tar.zst";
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
    archive::unpack(Source::Stream(Box::new(parts)), &options, draft, root, &link.interrupt)
        .and_then(archive::Staged::commit)
        .map_err(|error| failure.try_recv().unwrap_or_else(|_| wrong(&error)))?;

    for (path, target) in &entry.links {
        let path = tree::writable_path(root, &root.join(path.to_path())).map_err(|error| wrong(&error))?;
        fs_err::os::unix::fs::symlink(target.to_path(), path).map_err(|error| wrong(&error))?;
    }
    match draft.seal() {
        Ok(manifest) if tree_digest(&manifest) == entry.tree => Ok(manifest),
        Ok(_) => Err(wrong(&"it does not match its digest")),
        Err(SealError::Unshareable(reason)) => Err(wrong(&reason)),
        Err(SealError::Io(error)) => Err(error.into()),
    }
}

/// Reads the parts one after the other, as they arrive.
struct Parts {
    link: Arc<Link>,
    waiting: std::vec::IntoIter<BlobId>,
    current: Option<BlobReader>,
    chunk: Bytes,
    /// The readers above this one keep only an error's text.
    failures: mpsc::Sender<Error>,
}

impl Parts {
    fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.link.wait(async |client| {
            loop {
                if let Some(reader) = &mut self.current
                    && let Some(chunk) = reader.next().await?
                {
                    return Ok(Some(chunk));
                }
                let Some(part) = self.waiting.next() else { return Ok(None) };
                self.current = Some(client.open(part.digest, Some(part.size)).await?.ok_or(Error::Vanished)?);
            }
        })
    }
}

impl Read for Parts {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.is_empty() {
            self.chunk = self.next_chunk().map(Option::unwrap_or_default).map_err(|error| {
                let text = error.to_string();
                _ = self.failures.send(error);
                io::Error::other(text)
            })?;
        }
        let taken = self.chunk.split_to(buffer.len().min(self.chunk.len()));
        buffer[..taken.len()].copy_from_slice(&taken);
        Ok(taken.len())
    }
}
