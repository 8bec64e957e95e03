//! The cache services of the Remote Execution API.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;
use std::time::Instant;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::rpc;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Uri};
use prost::Message;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use uuid::Uuid;

use self::api::action_cache_client::ActionCacheClient;
use self::api::capabilities_client::CapabilitiesClient;
use self::api::content_addressable_storage_client::ContentAddressableStorageClient;
use super::MAX_MESSAGE_SIZE;
use super::calls::Calls;
use super::capabilities::Capabilities;
use super::compression::{Compression, compress_if_smaller};
use super::grpc_status::{failure, unless_not_found, upload_failure};
use crate::net::{Protocol, USER_AGENT, root_cause};
use crate::remote::blob::{BlobId, Outgoing, PIECE_SIZE};
use crate::remote::error::Error;
use crate::remote::settings::SetupError;

const DIGESTS_PER_QUERY: usize = 10_000;
/// Each upload holds a batch, or the window of a stream, in memory.
const PARALLEL_UPLOADS: usize = 4;
const STREAM_WINDOW: u32 = 4 << 20;
/// This is enough for every stream's window, so that one slow reader holds up no other.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(super) struct Grpc {
    pub(super) calls: Calls,
    pub(super) channel: Channel,
    capabilities: OnceLock<Capabilities>,
    /// An encoded `RequestMetadata`, by which a server's logs tell this run from others.
    metadata: Vec<u8>,
}

impl Grpc {
    pub(super) fn new(calls: Calls) -> Result<Self, SetupError> {
        let url = calls.server.address().url.as_str();
        let uri: Uri = url.parse().map_err(|error| SetupError::Address(root_cause(&error)))?;
        // tonic would add TLS of its own to an `https` endpoint. The connector knows the real address.
        let channel = Endpoint::from_static("http://unused.invalid")
            .origin(uri.clone())
            .user_agent(USER_AGENT)
            .map_err(|error| SetupError::Address(root_cause(&error)))?
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(PIECE_SIZE as u32)
            .connect_with_connector_lazy(calls.server.grpc_connector().service(Protocol::Http2, Some(uri)));
        let tool = api::ToolDetails {
            tool_name: env!("CARGO_PKG_NAME").into(),
            tool_version: env!("CARGO_PKG_VERSION").into(),
        };
        let metadata = api::RequestMetadata {
            tool_details: Some(tool),
            tool_invocation_id: Uuid::new_v4().to_string(),
            ..Default::default()
        };
        Ok(Self { calls, channel, capabilities: OnceLock::new(), metadata: metadata.encode_to_vec() })
    }

    /// Returns the server's capabilities, which are cached. Callers who come before the first answer ask as well, since
    /// in a queue each would wait out a dead server's timeout in turn.
    pub(super) async fn capabilities(&self) -> Result<Capabilities, Error> {
        if let Some(capabilities) = self.capabilities.get() {
            return Ok(*capabilities);
        }
        let ask = |request| async move {
            match CapabilitiesClient::new(self.channel.clone()).get_capabilities(request).await {
                Ok(response) => Ok(response.into_inner()),
                Err(status) if status.code() == Code::Unimplemented => Ok(Default::default()),
                Err(status) => Err(failure(status)),
            }
        };
        let message = api::GetCapabilitiesRequest { instance_name: self.instance() };
        let capabilities = Capabilities::from_api(self.call("GetCapabilities", message, ask).await?)?;
        Ok(*self.capabilities.get_or_init(|| capabilities))
    }

    pub(super) async fn result(
        &self,
        action: BlobId,
        inline: Option<&str>,
    ) -> Result<Option<api::ActionResult>, Error> {
        let message = api::GetActionResultRequest {
            instance_name: self.instance(),
            action_digest: Some(action.to_api()),
            inline_output_files: inline.into_iter().map(str::to_owned).collect(),
            ..Default::default()
        };
        let get =
            |request| async move { unless_not_found(self.action_cache().get_action_result(request).await) };
        // Asking for both in parallel saves the first lookup a round trip.
        let (_, response) =
            tokio::try_join!(self.capabilities(), self.call("GetActionResult", message, get))?;
        Ok(response.map(tonic::Response::into_inner))
    }

    pub(super) async fn put_result(&self, action: BlobId, result: &api::ActionResult) -> Result<(), Error> {
        let message = api::UpdateActionResultRequest {
            instance_name: self.instance(),
            action_digest: Some(action.to_api()),
            action_result: Some(result.clone()),
            ..Default::default()
        };
        let put = |request| async move {
            self.action_cache().update_action_result(request).await.map(drop).map_err(upload_failure)
        };
        self.call("UpdateActionResult", message, put).await
    }

    pub(super) async fn missing(&self, blobs: &[BlobId]) -> Result<Vec<BlobId>, Error> {
        let mut missing = HashSet::new();
        for blobs in blobs.chunks(DIGESTS_PER_QUERY) {
            let message = api::FindMissingBlobsRequest {
                instance_name: self.instance(),
                blob_digests: blobs.iter().map(|blob| blob.to_api()).collect(),
                ..Default::default()
            };
            let ask =
                |request| async move { self.storage().find_missing_blobs(request).await.map_err(failure) };
            missing
                .extend(self.call("FindMissingBlobs", message, ask).await?.into_inner().missing_blob_digests);
        }
        Ok(blobs.iter().copied().filter(|blob| missing.contains(&blob.to_api())).collect())
    }

    /// Small blobs go in batches, and the others through ByteStream.
    pub(super) async fn put(&self, blobs: Vec<Outgoing>) -> Result<(), Error> {
        let server = self.capabilities().await?.for_uploads()?;
        if let Some(size) = blobs.iter().map(|blob| blob.id.size).find(|&size| size > server.blob_size) {
            let limit = server.blob_size;
            return Err(Error::Rejected(format!("a blob of {size} bytes is over its limit of {limit}")));
        }
        let put = |batch: Vec<Outgoing>| async move {
            match &batch[..] {
                [blob] if !server.fits_a_batch(blob.id.size) => self.write(blob, server.for_streams).await,
                _ => self.put_batch(batch, server.for_batch_uploads).await,
            }
        };
        let batches = server.batches(blobs, |blob| blob.id.size);
        stream::iter(batches).map(put).buffer_unordered(PARALLEL_UPLOADS).try_collect().await
    }

    async fn put_batch(&self, blobs: Vec<Outgoing>, offered: Compression) -> Result<(), Error> {
        let mut requests = Vec::new();
        for blob in blobs {
            let plain = blob.piece(0, blob.id.size)?;
            let compressed = if offered == Compression::Zstd { compress_if_smaller(&plain)? } else { None };
            let (data, compressor) = match compressed {
                Some(data) => (data, api::compressor::Value::Zstd.into()),
                None => (plain.into(), api::compressor::Value::Identity.into()),
            };
            let digest = Some(blob.id.to_api());
            requests.push(api::batch_update_blobs_request::Request { digest, data, compressor });
        }
        let message =
            api::BatchUpdateBlobsRequest { instance_name: self.instance(), requests, ..Default::default() };
        let put = |request| async move {
            let response = self.storage().batch_update_blobs(request).await.map_err(upload_failure)?;
            let mut responses = response.into_inner().responses.into_iter();
            responses.try_for_each(|each| outcome(each.status)).map_err(upload_failure)
        };
        self.call("BatchUpdateBlobs", message, put).await
    }

    /// Reads blobs that fit in one batch. They are returned in order, each checked against its digest.
    pub(super) async fn read_batch(&self, blobs: &[BlobId]) -> Result<Vec<Bytes>, Error> {
        let digests: HashSet<_> = blobs.iter().map(|blob| blob.to_api()).collect();
        let message = api::BatchReadBlobsRequest {
            instance_name: self.instance(),
            digests: digests.into_iter().collect(),
            ..Default::default()
        };
        let read = |request| async move {
            let mut found = HashMap::new();
            for each in
                self.storage().batch_read_blobs(request).await.map_err(failure)?.into_inner().responses
            {
                unless_not_found(outcome(each.status))?.ok_or(Error::Vanished)?;
                found.insert(BlobId::of(&each.data), Bytes::from(each.data));
            }
            Ok(found)
        };
        let found = self.call("BatchReadBlobs", message, read).await?;
        blobs
            .iter()
            .map(|blob| found.get(blob).cloned().ok_or_else(|| Error::mismatch(blob.digest)))
            .collect()
    }

    /// Sends `message` through `send`, with credentials, timeouts and retries.
    pub(super) async fn call<M: Clone, T, F: Future<Output = Result<T, Error>>>(
        &self,
        method: &str,
        message: M,
        send: impl Fn(Request<M>) -> F,
    ) -> Result<T, Error> {
        self.logged(method, self.calls.run(|headers| send(self.request(headers, message.clone())))).await
    }

    pub(super) async fn logged<T>(
        &self,
        method: &str,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let start = Instant::now();
        let result = call.await;
        let url = self.calls.server.address();
        let elapsed = start.elapsed();
        match &result {
            Ok(_) => tracing::debug!(%method, %url, ?elapsed, "request"),
            Err(failure) => tracing::debug!(%method, %url, %failure, ?elapsed, "request failed"),
        }
        result
    }

    pub(super) fn request<T>(&self, headers: HeaderMap, message: T) -> Request<T> {
        let mut metadata = MetadataMap::from_headers(headers);
        let value = MetadataValue::from_bytes(&self.metadata);
        metadata.insert_bin("build.bazel.remote.execution.v2.requestmetadata-bin", value);
        Request::from_parts(metadata, Default::default(), message)
    }

    pub(super) fn instance(&self) -> String {
        self.calls.server.connection.instance_name.clone()
    }

    fn action_cache(&self) -> ActionCacheClient<Channel> {
        ActionCacheClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }

    fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }
}

/// Converts the status of one blob in a batch.
fn outcome(status: Option<rpc::Status>) -> Result<(), Status> {
    match status {
        Some(status) if Code::from(status.code) != Code::Ok => {
            Err(Status::new(status.code.into(), status.message))
        }
        _ => Ok(()),
    }
}
