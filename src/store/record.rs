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

/// What the store itself knows of an entry.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Header {
    pub(super) format: u32,
    /// The room that the entry would take if it shared no file.
    pub(super) size: u64,
    /// The part of `size` that is in files worth pooling.
    pub(super) poolable: u64,
    /// The hash of the manifest file.
    pub(super) manifest: Digest,
}

impl Header {
    pub(super) fn new(size: u64, poolable: u64, manifest: Digest) -> Self {
        Self { format: FORMAT, size, poolable, manifest }
    }

    /// The room that no other entry can share.
    pub(super) fn own_size(&self) -> u64 {
        self.size.saturating_sub(self.poolable)
    }
}

pub(super) struct Record {
    pub(super) header: Header,
    pub(super) provenance: Provenance,
}

/// A record as it is read. To `flatten` its two parts would be slow, and every hit reads one.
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

pub(super) enum Fault {
    Damaged,
    /// A later release wrote it, or it cannot be read just now. Either way it is not ours to judge.
    Foreign,
}

impl Record {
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

    pub(super) fn read(mut file: &File) -> Result<Self, Fault> {
        // Nearly every record is whole after one call.
        let mut start = [0; 4096];
        let length = file.read(&mut start).map_err(|_| Fault::Foreign)?;
        if length < start.len()
            && let Ok(record) = Self::decode(&start[..length])
        {
            return Ok(record);
        }
        let mut bytes = start[..length].to_vec();
        file.read_to_end(&mut bytes).map_err(|_| Fault::Foreign)?;
        Self::decode(&bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Self, Fault> {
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
            Ok(AnyFormat { format }) if format > FORMAT.into() => Err(Fault::Foreign),
            _ => Err(Fault::Damaged),
        }
    }
}

/// An entry as upkeep finds it, in whatever state.
pub(super) enum Found {
    Ours(OpenRecord),
    /// Whatever else carries this id is left over from a removal.
    NoRecord,
    Foreign,
}

pub(super) struct OpenRecord {
    pub(super) file: File,
    pub(super) state: State,
    /// `None` if it is damaged, or not written yet.
    pub(super) record: Option<Box<Record>>,
}

impl Found {
    pub(super) fn at(paths: &EntryPaths) -> Self {
        // Looking in the order of the states cannot miss a record that is renamed meanwhile.
        for state in State::IN_ORDER {
            let file = match files::open_to_lock(&paths.record(state)) {
                Ok(file) => file,
                Err(error) if files::is_absence(&error) => continue,
                Err(_) => return Self::Foreign,
            };
            return match Record::read(&file) {
                Ok(record) => Self::Ours(OpenRecord { file, state, record: Some(Box::new(record)) }),
                Err(Fault::Damaged) => Self::Ours(OpenRecord { file, state, record: None }),
                Err(Fault::Foreign) => Self::Foreign,
            };
        }
        Self::NoRecord
    }
}

impl OpenRecord {
    /// The last use, which is "never" for what no workspace can use any more.
    pub(super) fn last_use(&self) -> Stamp {
        match (self.state, &self.record, self.file.metadata()) {
            (State::Current | State::Superseded, Some(_), Ok(metadata)) => Stamp::modified(&metadata),
            _ => Stamp::NEVER,
        }
    }
}

/// Takes an entry out of sight at once. Whoever holds a lease keeps a whole tree.
pub(super) fn drop_entry(paths: &EntryPaths) -> io::Result<()> {
    for state in [State::Current, State::Superseded] {
        match std::fs::rename(paths.record(state), paths.record(State::Dropped)) {
            Err(error) if files::is_absence(&error) => {}
            result => return result.map_err(files::at(&paths.record(state))),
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
            prop_assert!(matches!(Record::decode(&bytes[..at]), Err(Fault::Damaged)));
            bytes[at] = byte;
            _ = Record::decode(&bytes);
        }
    }
}
