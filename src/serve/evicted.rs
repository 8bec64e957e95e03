//! Passes what is evicted to the upstream, in batches.

use std::fs::File;
use std::io::Read;
use std::sync::{Arc, OnceLock};

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use futures_util::future::join_all;
use prost::Message as _;
use tokio::sync::{mpsc, oneshot};

use super::cache::Cache;
use super::results::is_record;
use super::upstream::Upstream;
use crate::digest::Digest;
use crate::remote::{BlobId, Error, MAX_MESSAGE_SIZE, Outgoing};
use crate::store::blobs::{EvictionHook, Kind};

/// Each victim is an open file, which keeps its room on the disk.
const BATCH_LENGTH: usize = 64;

tokio::task_local! {
    /// Set while victims are passed on.
    static IS_PASSING: ();
}

enum Message {
    Victim(Kind, Digest, File),
    /// Dropped when the victims before it are dealt with.
    Marker(oneshot::Sender<()>),
}

/// Does nothing until it is started.
#[derive(Clone, Default)]
pub(super) struct Evicted(Arc<OnceLock<mpsc::Sender<Message>>>);

impl Evicted {
    pub(super) fn hook(&self) -> EvictionHook {
        let this = self.clone();
        Box::new(move |kind, digest, file| {
            if let Some(queue) = this.0.get() {
                _ = queue.blocking_send(Message::Victim(kind, *digest, file));
            }
        })
    }

    /// Call it within a runtime.
    pub(super) fn start(&self, cache: Arc<Cache>) {
        let (queue, mut messages) = mpsc::channel(BATCH_LENGTH);
        _ = self.0.set(queue);
        tokio::spawn(IS_PASSING.scope((), async move {
            let Some(upstream) = &cache.upstream else { return };
            let mut batch = Vec::new();
            while messages.recv_many(&mut batch, BATCH_LENGTH).await > 0 {
                pass(&cache, upstream, std::mem::take(&mut batch)).await;
            }
        }));
    }

    /// Whether the caller is the task that passes victims on. If it asked for room, it could wait for itself.
    pub(super) fn is_current_task() -> bool {
        IS_PASSING.try_with(|()| ()).is_ok()
    }

    /// Waits until what has been evicted so far is passed on.
    pub(super) async fn settle(&self) {
        let Some(queue) = self.0.get() else { return };
        let (marker, reached) = oneshot::channel();
        _ = queue.send(Message::Marker(marker)).await;
        _ = reached.await;
    }
}

async fn pass(cache: &Arc<Cache>, upstream: &Upstream, batch: Vec<Message>) {
    let (mut blobs, mut results, mut markers) = (Vec::new(), Vec::new(), Vec::new());
    for message in batch {
        match message {
            Message::Victim(Kind::Cas, digest, file) => blobs.extend(outgoing(digest, file)),
            Message::Victim(Kind::Ac, action, file) => results
                .extend(decode(file).filter(|result| !is_record(result)).map(|result| (action, result))),
            Message::Marker(marker) => markers.push(marker),
        }
    }
    if !blobs.is_empty() {
        // One of them may be the action of a result that goes later.
        upstream.note_sizes(blobs.iter().map(|blob| blob.id));
        upstream.write(put_missing(upstream, blobs)).await;
    }
    join_all(results.iter().map(|(action, result)| cache.pass_result(upstream, *action, result))).await;
}

async fn put_missing(upstream: &Upstream, mut blobs: Vec<Outgoing>) -> Result<(), Error> {
    let missing = upstream.client.missing(&blobs.iter().map(|blob| blob.id).collect::<Vec<_>>()).await?;
    blobs.retain(|blob| missing.contains(&blob.id));
    upstream.client.put(blobs).await
}

fn outgoing(digest: Digest, file: File) -> Option<Outgoing> {
    Some(Outgoing::from_file(BlobId { digest, size: file.metadata().ok()?.len() }, file))
}

fn decode(file: File) -> Option<ActionResult> {
    let mut bytes = Vec::new();
    file.take(MAX_MESSAGE_SIZE as u64).read_to_end(&mut bytes).ok().filter(|&length| length > 0)?;
    ActionResult::decode(&*bytes).ok()
}
