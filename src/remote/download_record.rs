//! The record of a download, for a server that reads and writes it in its own store.

use std::io;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use bytes::Bytes;

use super::blob::BlobId;
use super::downloads::record_of;
use super::format::{CONTENT, RecordName, action_result};
use crate::download::BlobName;

pub(crate) struct DownloadAction(RecordName);

impl DownloadAction {
    pub(crate) fn of(name: &BlobName) -> Self {
        Self(record_of(name))
    }

    pub(crate) fn id(&self) -> BlobId {
        self.0.action()
    }

    /// Returns the blobs that must be stored before a result.
    pub(crate) fn messages(&self) -> io::Result<Vec<Bytes>> {
        self.0.action_blobs().iter().map(|blob| blob.piece(0, blob.id.size)).collect()
    }

    pub(crate) fn result(download: BlobId) -> ActionResult {
        action_result(Some(download), &[]).0
    }

    pub(crate) fn download_in(result: &ActionResult) -> Option<BlobId> {
        BlobId::from_api(result.output_files.iter().find(|file| file.path == CONTENT)?.digest.as_ref()).ok()
    }
}
