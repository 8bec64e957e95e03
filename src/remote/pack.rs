//! Turns a tree into parts to upload.

use std::io::{self, Read, Write};
use std::path::Path;

use tar::{EntryType, Header};

use super::blob::{BlobId, Outgoing};
use super::blocking::BlockingClient;
use super::error::Error;
use super::records::Existing;
use crate::digest::{Digest, Sha256};
use crate::tree::{Manifest, Member, MemberKind, SEALED_MTIME};

/// A part is large enough that a big tree takes few requests, and small enough to hold in memory and to retry.
const PART_SIZE: u64 = 32 << 20;

/// Packs and uploads the directories and files of the tree at `root`. The same tree gives the same bytes, so a server
/// keeps one copy of a tree that has several keys.
pub(super) fn upload_parts(
    remote: &BlockingClient,
    root: &Path,
    manifest: &Manifest,
    existing: Existing,
) -> Result<Vec<BlobId>, Error> {
    upload_compressed(remote, existing, |sink| {
        let mut archive = tar::Builder::new(sink);
        for member in &manifest.members {
            remote.interrupt.check()?;
            match member.kind {
                MemberKind::File { digest, .. } => {
                    append(&mut archive, member, VerifiedFile::open(&root.join(&member.path), digest)?)?;
                }
                _ => append(&mut archive, member, io::empty())?,
            }
        }
        archive.finish()
    })
}

/// Compresses what `write` gives, and uploads each part as soon as it is full.
pub(super) fn upload_compressed(
    remote: &BlockingClient,
    existing: Existing,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<Vec<BlobId>, Error> {
    let part_size = remote.wait(async |client| client.max_blob_size().await)?.min(PART_SIZE) as usize;
    let mut parts =
        Parts { remote, existing, part_size, current: Vec::new(), uploaded: Vec::new(), failure: None };
    let mut encoder = zstd::Encoder::new(&mut parts, zstd::DEFAULT_COMPRESSION_LEVEL)?;
    let packed = write(&mut encoder).and_then(|()| encoder.finish().map(drop));
    if let Some(failure) = parts.failure {
        return Err(failure);
    }
    packed?;
    parts.upload_current()?;
    Ok(parts.uploaded)
}

/// Adds a directory or a file. Links travel in the entry's description.
pub(super) fn append(
    archive: &mut tar::Builder<impl Write>,
    member: &Member,
    contents: impl Read,
) -> io::Result<()> {
    let mut header = match member.kind {
        MemberKind::Directory => header(EntryType::Directory, 0o755, 0),
        MemberKind::File { size, executable, .. } => {
            header(EntryType::Regular, if executable { 0o755 } else { 0o644 }, size)
        }
        MemberKind::Link { .. } => return Ok(()),
    };
    archive.append_data(&mut header, &member.path, contents)
}

fn header(kind: EntryType, mode: u32, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_size(size);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(SEALED_MTIME.as_secs());
    header
}

/// A file of an entry. Reading it fails at its end if it is not what the manifest says.
pub(super) struct VerifiedFile {
    file: fs_err::File,
    hasher: Sha256,
    digest: Digest,
}

impl VerifiedFile {
    pub(super) fn open(path: &Path, digest: Digest) -> io::Result<Self> {
        Ok(Self { file: fs_err::File::open(path)?, hasher: Sha256::default(), digest })
    }
}

impl Read for VerifiedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        if count == 0 && !buffer.is_empty() && self.hasher.clone().finish() != self.digest {
            let path = self.file.path().display();
            return Err(io::Error::other(format!("{path} was changed; run `repofetch cache verify`")));
        }
        Ok(count)
    }
}

struct Parts<'a> {
    remote: &'a BlockingClient,
    existing: Existing,
    part_size: usize,
    current: Vec<u8>,
    uploaded: Vec<BlobId>,
    /// The failure is kept here, since the writers above this one pass on only an `io::Error`.
    failure: Option<Error>,
}

impl Parts<'_> {
    fn upload_current(&mut self) -> Result<(), Error> {
        let part = Outgoing::from_bytes(std::mem::take(&mut self.current));
        self.uploaded.push(part.id);
        self.remote.put_blobs(vec![part], self.existing)
    }
}

impl Write for Parts<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.current.len() == self.part_size && self.failure.is_none() {
            self.failure = self.upload_current().err();
        }
        if self.failure.is_some() {
            return Err(io::Error::other("a part was not uploaded"));
        }
        let count = bytes.len().min(self.part_size - self.current.len());
        self.current.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
