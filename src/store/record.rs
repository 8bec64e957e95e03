//! An entry's record: the JSON file that makes it exist, says where it came from, and carries its lease.

use std::fs::File;
use std::io::{self, Read};

use serde::{Deserialize, Serialize};

use super::files;
use super::layout::{EntryPaths, State};
use super::stamp::Stamp;
use crate::digest::Digest;
use crate::inputs::{DownloadRecord, Outline, Provenance, Recorded};

/// Format 2 has the fields of format 1. It adds kinds of recorded inputs, and the originals in the manifest.
const FORMAT: u32 = 2;

/// The part of a record that the store itself needs.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Header {
    pub(super) format: u32,
    /// The bytes that the entry would take on disk if it shared no file.
    pub(super) size: u64,
    /// The part of `size` that is in files worth pooling.
    pub(super) poolable: u64,
    /// The hash of the manifest file.
    pub(super) manifest: Digest,
}

impl Header {
    /// Makes a header in the current format.
    pub(super) fn new(size: u64, poolable: u64, manifest: Digest) -> Self {
        Self { format: FORMAT, size, poolable, manifest }
    }

    /// Returns the bytes that the entry takes without its poolable files, which other entries may share.
    pub(super) fn own_size(&self) -> u64 {
        self.size.saturating_sub(self.poolable)
    }
}

pub(super) struct Record {
    pub(super) header: Header,
    pub(super) provenance: Provenance,
}

/// A record as it is parsed. Serde's `flatten` would be slow, and every hit reads a record.
#[derive(Deserialize)]
struct Fields {
    format: u32,
    size: u64,
    poolable: u64,
    manifest: Digest,
    name: String,
    rule: String,
    predeclared: Outline,
    inputs: Vec<Recorded>,
    downloads: Vec<DownloadRecord>,
}

pub(super) enum ReadError {
    Damaged,
    /// A later release wrote the record, or it cannot be read just now. Either way the entry is left alone.
    Foreign,
}

impl Record {
    /// Returns the record as one line of JSON.
    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
        #[derive(Serialize)]
        struct Both<'a> {
            #[serde(flatten)]
            header: &'a Header,
            #[serde(flatten)]
            provenance: &'a Provenance,
        }
        let mut bytes = serde_json::to_vec(&Both { header: &self.header, provenance: &self.provenance })?;
        bytes.push(b'\n');
        Ok(bytes)
    }

    /// Reads and parses the record in `file`, which must be positioned at its start.
    pub(super) fn read(mut file: &File) -> Result<Self, ReadError> {
        // Nearly every record is whole after one call.
        let mut start = [0; 4096];
        let length = file.read(&mut start).map_err(|_| ReadError::Foreign)?;
        if length < start.len()
            && let Ok(record) = Self::decode(&start[..length])
        {
            return Ok(record);
        }
        let mut bytes = start[..length].to_vec();
        file.read_to_end(&mut bytes).map_err(|_| ReadError::Foreign)?;
        Self::decode(&bytes)
    }

    /// Parses a record of any known format. A higher format is foreign, and anything else is damaged.
    fn decode(bytes: &[u8]) -> Result<Self, ReadError> {
        #[derive(Deserialize)]
        struct AnyFormat {
            format: u64,
        }
        if let Ok(Fields {
            format: format @ 1..=FORMAT,
            size,
            poolable,
            manifest,
            name,
            rule,
            predeclared,
            inputs,
            downloads,
        }) = serde_json::from_slice(bytes)
        {
            let provenance = Provenance { name, rule, predeclared, inputs, downloads };
            return Ok(Self { header: Header { format, size, poolable, manifest }, provenance });
        }
        match serde_json::from_slice(bytes) {
            Ok(AnyFormat { format }) if format > FORMAT.into() => Err(ReadError::Foreign),
            _ => Err(ReadError::Damaged),
        }
    }
}

/// What is found when an entry's record is looked for in every state.
pub(super) enum Found {
    Ours(OpenRecord),
    /// There is no record, so any file with this id is left over from a removal.
    NoRecord,
    /// The record is a later release's, or cannot be read just now.
    Foreign,
}

/// An entry's record, open so that it can be locked.
pub(super) struct OpenRecord {
    pub(super) file: File,
    pub(super) state: State,
    /// This is `None` if the record is damaged, or not written yet.
    pub(super) record: Option<Box<Record>>,
}

impl Found {
    /// Opens and reads an entry's record, whatever state the entry is in. It takes no lock.
    pub(super) fn look_up(paths: &EntryPaths) -> Self {
        // Looking in the order of the states cannot miss a record that is renamed meanwhile.
        for state in State::IN_ORDER {
            let file = match files::open_to_lock(&paths.record(state)) {
                Ok(file) => file,
                Err(error) if files::is_not_found(&error) => continue,
                Err(_) => return Self::Foreign,
            };
            return match Record::read(&file) {
                Ok(record) => Self::Ours(OpenRecord { file, state, record: Some(Box::new(record)) }),
                Err(ReadError::Damaged) => Self::Ours(OpenRecord { file, state, record: None }),
                Err(ReadError::Foreign) => Self::Foreign,
            };
        }
        Self::NoRecord
    }
}

impl OpenRecord {
    /// Returns when the entry was last used, or [`Stamp::NEVER`] if it is pending, dropped or has a damaged record.
    pub(super) fn last_use(&self) -> Stamp {
        match (self.state, &self.record, self.file.metadata()) {
            (State::Current | State::Superseded, Some(_), Ok(metadata)) => Stamp::last_use(&metadata),
            _ => Stamp::NEVER,
        }
    }
}

/// Renames an entry's record so that it is never hit again. The tree stays until a collection finds it without a lease.
pub(super) fn drop_entry(paths: &EntryPaths) -> io::Result<()> {
    for state in [State::Current, State::Superseded] {
        match std::fs::rename(paths.record(state), paths.record(State::Dropped)) {
            Err(error) if files::is_not_found(&error) => {}
            result => return result.map_err(files::with_path(&paths.record(state))),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::inputs::{Input, Place, Recorded};
    use crate::label::RepoName;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_record_round_trips_and_a_spoilt_one_does_not_panic(name: String, at: Index, byte: u8) {
            let input = Input::File(Place::within(&RepoName::main(), &name));
            let inputs = vec![Recorded { input, value: Digest::of(&name) }];
            let provenance = Provenance { name, inputs, ..Provenance::default() };
            let record = Record { header: Header::new(2, 1, Digest::of("")), provenance };
            let mut bytes = record.encode().unwrap();
            prop_assert!(Record::decode(&bytes).is_ok_and(|read| read.encode().unwrap() == bytes));

            let at = at.index(bytes.len() - 1);
            prop_assert!(matches!(Record::decode(&bytes[..at]), Err(ReadError::Damaged)));
            bytes[at] = byte;
            _ = Record::decode(&bytes);
        }
    }
}
