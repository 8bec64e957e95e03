//! One client for both protocols: blobs by their digest, and action results.

mod assets;
mod calls;
mod capabilities;
mod compression;
mod grpc;
mod grpc_status;
mod grpc_streams;
mod http;
mod reader;
mod server;

use std::collections::HashSet;
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use bytes::Bytes;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};

pub(crate) use self::calls::MAX_MESSAGE_SIZE;
use self::calls::{Calls, PARALLEL_REQUESTS};
use self::compression::Compression;
use self::grpc::Grpc;
use self::http::Http;
pub(crate) use self::reader::BlobReader;
use self::reader::Opened;
pub(crate) use self::server::Server;
use super::blob::{BlobId, Outgoing};
use super::error::Error;
use super::settings::{Protocol, SetupError};
use crate::digest::Digest;

/// Clones share their connections.
#[derive(Clone)]
pub(crate) struct Client(Arc<Transport>);

#[allow(clippy::large_enum_variant, reason = "a run has only one")]
enum Transport {
    Grpc(Grpc),
    Http(Http),
}

impl Client {
    /// Makes a client, which connects when it is first used. This must be called within a runtime.
    pub(crate) fn new(server: Server) -> Result<Self, SetupError> {
        Ok(Self(Arc::new(match server.address().protocol {
            Protocol::Grpc => Transport::Grpc(Grpc::new(Calls::new(server))?),
            Protocol::Http => Transport::Http(Http::new(Calls::new(server))),
        })))
    }

    /// Looks up an action result. The server may put the contents of the output file `inline` in it.
    pub(crate) async fn result(
        &self,
        action: BlobId,
        inline: Option<&str>,
    ) -> Result<Option<ActionResult>, Error> {
        match &*self.0 {
            Transport::Grpc(grpc) => grpc.result(action, inline).await,
            Transport::Http(http) => http.result(action.digest).await,
        }
    }

    /// Uploads an action result. The action, its command and the blobs that `result` names must be there already.
    pub(crate) async fn put_result(&self, action: BlobId, result: &ActionResult) -> Result<(), Error> {
        match &*self.0 {
            Transport::Grpc(grpc) => grpc.put_result(action, result).await,
            Transport::Http(http) => http.put_result(action.digest, result).await,
        }
    }

    /// Returns those of `blobs` that the remote lacks. The question renews the others.
    pub(crate) async fn missing(&self, blobs: &[BlobId]) -> Result<Vec<BlobId>, Error> {
        let blobs: Vec<BlobId> = blobs.iter().copied().filter(|blob| !blob.is_the_empty_blob()).collect();
        match &*self.0 {
            Transport::Grpc(grpc) => grpc.missing(&blobs).await,
            Transport::Http(http) => http.missing(blobs).await,
        }
    }

    pub(crate) async fn put(&self, mut blobs: Vec<Outgoing>) -> Result<(), Error> {
        blobs.retain(|blob| !blob.id.is_the_empty_blob());
        match &*self.0 {
            Transport::Grpc(grpc) => grpc.put(blobs).await,
            Transport::Http(http) => http.put(blobs).await,
        }
    }

    /// Uploads those of `blobs` that the remote lacks.
    pub(crate) async fn put_missing(&self, mut blobs: Vec<Outgoing>) -> Result<(), Error> {
        let ids: Vec<_> = blobs.iter().map(|blob| blob.id).collect();
        let missing: HashSet<_> = self.missing(&ids).await?.into_iter().collect();
        blobs.retain(|blob| missing.contains(&blob.id));
        self.put(blobs).await
    }

    /// Returns the size of the largest blob that the remote says it takes.
    pub(crate) async fn max_blob_size(&self) -> Result<u64, Error> {
        match &*self.0 {
            Transport::Grpc(grpc) => Ok(grpc.capabilities().await?.blob_size),
            Transport::Http(_) => Ok(u64::MAX),
        }
    }

    /// Returns whether the remote has answered 403 at least once, and has never admitted a request.
    pub(super) fn was_always_forbidden(&self) -> bool {
        matches!(&*self.0, Transport::Http(http) if http.was_always_forbidden())
    }

    /// Starts to read a blob. gRPC cannot name a blob without its size, so there an unknown size is a miss.
    pub(crate) async fn open(&self, digest: Digest, size: Option<u64>) -> Result<Option<BlobReader>, Error> {
        self.open_with(digest, size, Compression::worthwhile_for(size)).await
    }

    /// Like [`Self::open`], for a blob that is compressed already.
    pub(super) async fn open_packed(&self, blob: BlobId) -> Result<Option<BlobReader>, Error> {
        self.open_with(blob.digest, Some(blob.size), Compression::None).await
    }

    async fn open_with(
        &self,
        digest: Digest,
        size: Option<u64>,
        compression: Compression,
    ) -> Result<Option<BlobReader>, Error> {
        let opened = match size {
            Some(0) => Some(Opened { size, chunks: stream::empty().boxed() }),
            _ => self.open_at(digest, size, 0, compression).await?,
        };
        Ok(opened.map(|opened| BlobReader::new(self.clone(), digest, size, opened)))
    }

    /// Reads a blob into memory.
    pub(crate) async fn read(&self, blob: BlobId) -> Result<Vec<u8>, Error> {
        self.read_with(blob, Compression::worthwhile_for(Some(blob.size))).await
    }

    async fn read_with(&self, blob: BlobId, compression: Compression) -> Result<Vec<u8>, Error> {
        if blob.size > MAX_MESSAGE_SIZE as u64 {
            return Err(Error::Wrong(format!("blob {blob} is too large for what it should be")));
        }
        let reader = self.open_with(blob.digest, Some(blob.size), compression).await?;
        let mut reader = reader.ok_or(Error::Vanished)?;
        let mut bytes = Vec::new();
        while let Some(chunk) = reader.next().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    /// Reads blobs that are compressed already into memory, in their order and with few round trips.
    pub(super) async fn read_packed(&self, blobs: &[BlobId]) -> Result<Vec<Bytes>, Error> {
        let alone = |blob: BlobId| self.read_with(blob, Compression::None).map_ok(Bytes::from);
        let grpc = match &*self.0 {
            Transport::Grpc(grpc) => grpc,
            Transport::Http(http) => {
                let reads = stream::iter(blobs.to_vec()).map(|blob| http.with_permit(alone(blob)));
                return reads.buffered(PARALLEL_REQUESTS).try_collect().await;
            }
        };
        let read = |batch: Vec<BlobId>| async move {
            match batch[..] {
                [blob] => Ok(vec![alone(blob).await?]),
                _ => grpc.read_batch(&batch).await,
            }
        };
        let batches = grpc.capabilities().await?.batches(blobs.to_vec(), |blob| blob.size);
        stream::iter(batches).map(read).buffered(PARALLEL_REQUESTS).try_concat().await
    }

    /// Returns what one more blob in a list costs, as the number of bytes that could have come in that time.
    pub(super) fn cost_of_a_blob(&self) -> u64 {
        match &*self.0 {
            Transport::Grpc(_) => 256,
            Transport::Http(_) => 4096,
        }
    }

    async fn open_at(
        &self,
        digest: Digest,
        size: Option<u64>,
        offset: u64,
        compression: Compression,
    ) -> Result<Option<Opened>, Error> {
        match (&*self.0, size) {
            (Transport::Grpc(grpc), Some(size)) => {
                grpc.open(BlobId { digest, size }, offset, compression).await
            }
            (Transport::Grpc(_), None) => Ok(None),
            (Transport::Http(http), _) => http.open(digest, offset, compression).await,
        }
    }

    fn calls(&self) -> &Calls {
        match &*self.0 {
            Transport::Grpc(grpc) => &grpc.calls,
            Transport::Http(http) => &http.calls,
        }
    }
}
