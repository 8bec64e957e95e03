//! One client for both protocols: blobs by their digest, and action results.

mod calls;
mod grpc;
mod grpc_status;
mod http;
mod reader;
mod tls;

use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use futures_util::{StreamExt, stream};

use self::calls::Calls;
use self::grpc::Grpc;
use self::http::Http;
pub(crate) use self::reader::BlobReader;
use self::reader::Opened;
pub(crate) use self::tls::Tls;
use super::blob::{BlobId, Outgoing};
use super::error::Error;
use super::settings::{Connection, Protocol, SetupError};
use crate::digest::Digest;
use crate::download::CredentialHelpers;

/// The largest action result, or other message, that is taken from the network.
pub(crate) const MAX_MESSAGE_SIZE: usize = 64 << 20;
/// Blobs travel in pieces of this size.
const PIECE_SIZE: u64 = 128 * 1024;
const USER_AGENT: &str = concat!("repofetch/", env!("CARGO_PKG_VERSION"));

/// Clones share their connections.
#[derive(Clone)]
pub(crate) struct Client(Arc<Transport>);

enum Transport {
    Grpc(Grpc),
    Http(Http),
}

impl Client {
    /// Call it within a runtime. It connects when it is first used.
    pub(crate) fn new(
        connection: &Connection,
        tls: &Tls,
        helpers: Arc<CredentialHelpers>,
    ) -> Result<Self, SetupError> {
        let calls = Calls::new(connection.clone(), helpers);
        Ok(Self(Arc::new(match connection.address.protocol {
            Protocol::Grpc => Transport::Grpc(Grpc::new(calls, tls)?),
            Protocol::Http => Transport::Http(Http::new(calls, tls)?),
        })))
    }

    /// The server may put the contents of the output file `inline` in the result.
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

    /// The action, its command and the blobs that `result` names must be there already.
    pub(crate) async fn put_result(&self, action: BlobId, result: &ActionResult) -> Result<(), Error> {
        match &*self.0 {
            Transport::Grpc(grpc) => grpc.put_result(action, result).await,
            Transport::Http(http) => http.put_result(action.digest, result).await,
        }
    }

    /// Those of `blobs` that the remote lacks. It renews the others.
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

    /// The largest blob that the remote says it takes.
    pub(crate) async fn max_blob_size(&self) -> Result<u64, Error> {
        match &*self.0 {
            Transport::Grpc(grpc) => grpc.max_blob_size().await,
            Transport::Http(_) => Ok(u64::MAX),
        }
    }

    /// gRPC cannot name a blob without its size, so there that is a miss.
    pub(crate) async fn open(&self, digest: Digest, size: Option<u64>) -> Result<Option<BlobReader>, Error> {
        let opened = match size {
            Some(0) => Some(Opened { size, chunks: stream::empty().boxed() }),
            _ => self.open_at(digest, size, 0).await?,
        };
        Ok(opened.map(|opened| BlobReader::new(self.clone(), digest, size, opened)))
    }

    /// Reads a blob into memory.
    pub(crate) async fn read(&self, blob: BlobId) -> Result<Vec<u8>, Error> {
        if blob.size > MAX_MESSAGE_SIZE as u64 {
            return Err(Error::Wrong(format!("blob {blob} is too large for what it should be")));
        }
        let mut reader = self.open(blob.digest, Some(blob.size)).await?.ok_or(Error::Vanished)?;
        let mut bytes = Vec::new();
        while let Some(chunk) = reader.next().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    async fn open_at(&self, digest: Digest, size: Option<u64>, offset: u64) -> Result<Option<Opened>, Error> {
        match (&*self.0, size) {
            (Transport::Grpc(grpc), Some(size)) => grpc.open(BlobId { digest, size }, offset).await,
            (Transport::Grpc(_), None) => Ok(None),
            (Transport::Http(http), _) => http.open(digest, offset).await,
        }
    }

    fn calls(&self) -> &Calls {
        match &*self.0 {
            Transport::Grpc(grpc) => &grpc.calls,
            Transport::Http(http) => &http.calls,
        }
    }
}
