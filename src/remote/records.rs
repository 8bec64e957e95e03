//! Reads and writes single records.

use serde::de::DeserializeOwned;

use super::blob::{BlobId, Outgoing};
use super::blocking::BlockingClient;
use super::error::{Error, quoted};
use super::format::{self, CONTENT, CandidateList, EntryDescription, LearntList, RecordKind, RecordName};
use crate::digest::Digest;
use crate::inputs::Input;

/// What to do about something that the remote has already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Existing {
    Keep,
    Replace,
}

impl BlockingClient {
    pub(super) fn has_record(&self, name: RecordName) -> Result<bool, Error> {
        Ok(self.wait(async |client| client.result(name.action(), None).await)?.is_some())
    }

    /// Returns the blob that is a record's content, and its bytes if the server put them in its answer.
    fn content(&self, name: RecordName, inline: Option<&str>) -> Result<Option<(BlobId, Vec<u8>)>, Error> {
        let Some(result) = self.wait(async |client| client.result(name.action(), inline).await)? else {
            return Ok(None);
        };
        let file = result.output_files.into_iter().find(|file| file.path == CONTENT);
        let content =
            file.and_then(|file| Some((BlobId::from_api(file.digest.as_ref()).ok()?, file.contents)));
        content.map(Some).ok_or_else(|| malformed(name, "it names no content"))
    }

    pub(super) fn content_bytes(&self, name: RecordName) -> Result<Option<Vec<u8>>, Error> {
        match self.content(name, Some(CONTENT))? {
            Some((blob, bytes)) if BlobId::of(&bytes) == blob => Ok(Some(bytes)),
            Some((blob, _)) => self.wait(async |client| client.read(blob).await).map(Some),
            None => Ok(None),
        }
    }

    pub(super) fn download_record(&self, key: Digest) -> Result<Option<BlobId>, Error> {
        Ok(self.content(RecordName { kind: RecordKind::Download, key }, None)?.map(|(blob, _)| blob))
    }

    pub(super) fn candidates(&self, key: Digest) -> Result<Vec<Vec<Input>>, Error> {
        let list =
            self.document(RecordName { kind: RecordKind::Candidates, key }, |list: &CandidateList| list.key)?;
        Ok(list.map(|list| list.candidates).unwrap_or_default())
    }

    pub(super) fn needs(&self, key: Digest) -> Result<Option<String>, Error> {
        let learnt =
            self.document(RecordName { kind: RecordKind::Needs, key }, |learnt: &LearntList| learnt.key)?;
        Ok(learnt.map(|learnt| learnt.list))
    }

    pub(super) fn description(&self, name: RecordName) -> Result<Option<EntryDescription>, Error> {
        self.document(name, |entry: &EntryDescription| entry.key)
    }

    /// Reads a record's JSON content. Nothing ties an action result to its action, so the key in the JSON is checked.
    fn document<T: DeserializeOwned>(
        &self,
        name: RecordName,
        key_of: fn(&T) -> Digest,
    ) -> Result<Option<T>, Error> {
        let read = || {
            let Some(bytes) = self.content_bytes(name)? else { return Ok(None) };
            let document = serde_json::from_slice(&bytes).map_err(|error| malformed(name, &quoted(error)))?;
            if key_of(&document) != name.key {
                return Err(malformed(name, "it belongs to another key"));
            }
            Ok(Some(document))
        };
        match self.noting_damage(name, read()) {
            Err(Error::Vanished) => Ok(None),
            result => result,
        }
    }

    pub(super) fn put_blobs(&self, blobs: Vec<Outgoing>, existing: Existing) -> Result<(), Error> {
        self.wait(async |client| match existing {
            Existing::Keep => client.put_missing(blobs).await,
            Existing::Replace => client.put(blobs).await,
        })
    }

    /// Writes a record whose `content` and `parts` are either there or among `blobs`. The result
    /// goes last, so that it never names what is not there yet.
    pub(super) fn put_record(
        &self,
        name: RecordName,
        content: Option<BlobId>,
        parts: &[BlobId],
        mut blobs: Vec<Outgoing>,
    ) -> Result<(), Error> {
        let (result, tree) = format::action_result(content, parts);
        blobs.extend(tree.into_iter().chain(name.action_blobs()));
        // These blobs are small, so to ask whether they are there would cost as much as to send them.
        self.put_blobs(blobs, Existing::Replace)?;
        self.wait(async |client| client.put_result(name.action(), &result).await)?;
        // Some servers answer OK to the writes of a read-only key, and keep nothing.
        if self.first_record.claim() && matches!(self.has_record(name), Ok(false)) {
            self.warn_of_dropped_upload();
        }
        Ok(())
    }

    pub(super) fn put_document(
        &self,
        name: RecordName,
        document: &impl serde::Serialize,
        parts: &[BlobId],
    ) -> Result<(), Error> {
        let content = Outgoing::from_bytes(serde_json::to_vec(document)?);
        self.put_record(name, Some(content.id), parts, vec![content])
    }
}

fn malformed(name: RecordName, problem: &str) -> Error {
    Error::Wrong(format!("the action result {} is malformed: {problem}", name.action().digest))
}

/// Treats a record with wrong data as absent, so that an uploader writes it again.
pub(super) fn wrong_as_absent<T: Default>(result: Result<T, Error>) -> Result<T, Error> {
    match result {
        Err(Error::Wrong(_)) => Ok(T::default()),
        result => result,
    }
}
