//! Finds and uploads downloads. Each is one blob, under its SHA-256.

use std::fs::File;
use std::io::Write;

use super::blob::{BlobId, Outgoing};
use super::blocking::BlockingClient;
use super::error::Error;
use super::format::{RecordKind, RecordName};
use super::records::{Existing, wrong_as_absent};
use crate::digest::Digest;
use crate::download::BlobName;

pub(super) fn record_of(name: &BlobName) -> RecordName {
    RecordName { kind: RecordKind::Download, key: name.key() }
}

/// Downloads a blob into `sink`, and returns whether all of it arrived.
pub(super) fn get(remote: &BlockingClient, name: &BlobName, sink: &mut dyn Write) -> Result<bool, Error> {
    let (digest, size) = match (remote.download_record(name.key())?, name.content()) {
        (Some(blob), _) => (blob.digest, Some(blob.size)),
        // There is no record, but another program may have uploaded the blob.
        (None, Some(digest)) => (digest, None),
        (None, None) => return Ok(false),
    };
    let Some(mut reader) = remote.wait(async |client| client.open(digest, size).await)? else {
        return Ok(false);
    };
    while let Some(chunk) = remote.wait(async |_| reader.next().await)? {
        if sink.write_all(&chunk).is_err() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Uploads a verified download and a record for each of `names`, unless the remote has them all.
pub(super) fn upload(remote: &BlockingClient, names: &[BlobName], file: File) -> Result<(), Error> {
    let mut unrecorded = Vec::new();
    let mut recorded = None;
    for name in names {
        match wrong_as_absent(remote.download_record(name.key()))? {
            Some(blob) if !remote.is_damaged(record_of(name)) => recorded = Some(blob),
            _ => unrecorded.push(record_of(name)),
        }
    }
    // A plain file server may have dropped a blob that a result still names.
    if let Some(blob) = recorded
        && unrecorded.is_empty()
        && remote.wait(async |client| client.missing(&[blob]).await)?.is_empty()
    {
        return Ok(());
    }
    // The file was verified against its checksum, so it is hashed again only if that is no SHA-256.
    let (digest, size) = match names.iter().find_map(BlobName::content) {
        Some(digest) => (digest, file.metadata()?.len()),
        None => Digest::of_reader(&file)?,
    };
    let blob = BlobId { digest, size };
    let is_damaged = unrecorded.iter().any(|&name| remote.is_damaged(name));
    let existing = if is_damaged { Existing::Replace } else { Existing::Keep };
    remote.put_blobs(vec![Outgoing::from_file(blob, file)], existing)?;
    names.iter().try_for_each(|name| remote.put_record(record_of(name), Some(blob), &[], Vec::new()))
}
