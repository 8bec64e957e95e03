//! Uploads evicted blobs and action results to the upstream.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use futures_util::future::join_all;
use prost::Message as _;

use super::cache::Cache;
use super::evicted::Message;
use super::results::is_record;
use crate::digest::Digest;
use crate::remote::{BlobId, MAX_MESSAGE_SIZE, Outgoing};
use crate::store::blobs::Kind;

/// Uploads the blobs of a batch and then its results. Only then does it release those who wait for a flush.
pub(super) async fn upload(cache: Arc<Cache>, batch: Vec<Message>) {
    let Some(upstream) = &cache.upstream else { return };
    let (mut blobs, mut results, mut flushes) = (Vec::new(), Vec::new(), Vec::new());
    for message in batch {
        match message {
            Message::Evicted(Kind::Cas, digest, file) => blobs.extend(outgoing(digest, file)),
            Message::Evicted(Kind::Ac, action, file) => results
                .extend(decode(file).filter(|result| !is_record(result)).map(|result| (action, result))),
            Message::Flush(flush) => flushes.push(flush),
        }
    }
    if !blobs.is_empty() {
        // One of them may be the action of a result that goes later.
        upstream.note_sizes(blobs.iter().map(|blob| blob.id));
        upstream.write(upstream.client.put_missing(blobs)).await;
    }
    join_all(results.iter().map(|(action, result)| cache.upload_result(upstream, *action, result))).await;
}

fn outgoing(digest: Digest, file: File) -> Option<Outgoing> {
    Some(Outgoing::from_file(BlobId { digest, size: file.metadata().ok()?.len() }, file))
}

fn decode(file: File) -> Option<ActionResult> {
    let mut bytes = Vec::new();
    file.take(MAX_MESSAGE_SIZE as u64).read_to_end(&mut bytes).ok().filter(|&length| length > 0)?;
    ActionResult::decode(&*bytes).ok()
}
