//! Finds and uploads downloads. Each is one blob, under its SHA-256.

use std::fs::File;
use std::io::Write;

use super::blob::{BlobId, Outgoing};
use super::error::Error;
use super::format::{Kind, RecordName};
use super::link::Link;
use super::records::{Existing, or_absent};
use crate::digest::Digest;
use crate::download::BlobName;

pub(super) fn record_of(name: &BlobName) -> RecordName {
    RecordName { kind: Kind::Download, key: name.key() }
}

/// Says whether the whole blob reached `sink`.
pub(super) fn get(link: &Link, name: &BlobName, sink: &mut dyn Write) -> Result<bool, Error> {
    let (digest, size) = match (link.download_record(name.key())?, name.content()) {
        (Some(blob), _) => (blob.digest, Some(blob.size)),
        // Another program may have put it there.
        (None, Some(digest)) => (digest, None),
        (None, None) => return Ok(false),
    };
    let Some(mut reader) = link.wait(async |client| client.open(digest, size).await)? else {
        return Ok(false);
    };
    while let Some(chunk) = link.wait(async |_| reader.next().await)? {
        if sink.write_all(&chunk).is_err() {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn upload(link: &Link, names: &[BlobName], file: File) -> Result<(), Error> {
    let mut unrecorded = Vec::new();
    let mut recorded = None;
    for name in names {
        match or_absent(link.download_record(name.key()))? {
            Some(blob) if !link.is_damaged(record_of(name)) => recorded = Some(blob),
            _ => unrecorded.push(record_of(name)),
        }
    }
    // A plain file server does not look after what a result names.
    if let Some(blob) = recorded
        && unrecorded.is_empty()
        && link.wait(async |client| client.missing(&[blob]).await)?.is_empty()
    {
        return Ok(());
    }
    // The file was verified against its checksum, so it is hashed again only if that is no SHA-256.
    let (digest, size) = match names.iter().find_map(BlobName::content) {
        Some(digest) => (digest, file.metadata()?.len()),
        None => Digest::of_reader(&file)?,
    };
    let blob = BlobId { digest, size };
    let is_damaged = unrecorded.iter().any(|&name| link.is_damaged(name));
    let existing = if is_damaged { Existing::Replace } else { Existing::Keep };
    link.put_blobs(vec![Outgoing::from_file(blob, file)], existing)?;
    names.iter().try_for_each(|name| link.put_record(record_of(name), Some(blob), &[], Vec::new()))
}
