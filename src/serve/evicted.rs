//! The queue of evicted files that have yet to go to the upstream. `write_back` empties it.

use std::fs::File;
use std::sync::{Arc, OnceLock};

use tokio::sync::{mpsc, oneshot};

use crate::digest::Digest;
use crate::store::blobs::{EvictionHook, Kind};

/// Each evicted file in the queue is open, and so keeps its room on the disk.
const BATCH_LENGTH: usize = 64;

tokio::task_local! {
    /// This is set in the task that uploads evicted files.
    static IS_UPLOADING: ();
}

pub(super) enum Message {
    Evicted(Kind, Digest, File),
    /// The sender is dropped once the files before it have been uploaded.
    Flush(oneshot::Sender<()>),
}

/// The queue ignores evictions until it is started.
#[derive(Clone, Default)]
pub(super) struct Evicted(Arc<OnceLock<mpsc::Sender<Message>>>);

impl Evicted {
    pub(super) fn hook(&self) -> EvictionHook {
        let this = self.clone();
        Box::new(move |kind, digest, file| {
            if let Some(queue) = this.0.get() {
                _ = queue.blocking_send(Message::Evicted(kind, *digest, file));
            }
        })
    }

    /// Starts the task that gives each batch of messages to `upload`. It must be called within a runtime.
    pub(super) fn start<F>(&self, upload: impl Fn(Vec<Message>) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send,
    {
        let (queue, mut messages) = mpsc::channel(BATCH_LENGTH);
        _ = self.0.set(queue);
        tokio::spawn(IS_UPLOADING.scope((), async move {
            let mut batch = Vec::new();
            while messages.recv_many(&mut batch, BATCH_LENGTH).await > 0 {
                upload(std::mem::take(&mut batch)).await;
            }
        }));
    }

    /// Returns whether the caller is the task that uploads evicted files. If that evicted, it could wait for itself.
    pub(super) fn is_current_task() -> bool {
        IS_UPLOADING.try_with(|()| ()).is_ok()
    }

    /// Waits until all that has been evicted so far is uploaded.
    pub(super) async fn flush(&self) {
        let Some(queue) = self.0.get() else { return };
        let (flush, reached) = oneshot::channel();
        _ = queue.send(Message::Flush(flush)).await;
        _ = reached.await;
    }
}
