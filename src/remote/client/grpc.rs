//! The cache services of the Remote Execution API.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, OnceLock};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use prost::Message;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};

use self::api::action_cache_client::ActionCacheClient;
use self::api::capabilities_client::CapabilitiesClient;
use self::api::content_addressable_storage_client::ContentAddressableStorageClient;
use super::calls::{Attempt, Calls};
use super::grpc_status::{failure, unless_not_found, upload_failure};
use super::reader::Opened;
use super::tls::Tls;
use super::{MAX_MESSAGE_SIZE, PIECE_SIZE, USER_AGENT};
use crate::remote::blob::{BlobId, Outgoing, signed};
use crate::remote::error::{Error, root_cause};
use crate::remote::settings::SetupError;
use crate::tasks::lock;

/// Well below gRPC's usual limit of 4 MiB on a message, which holds whatever a server announces.
const MAX_BATCH_SIZE: u64 = 1 << 20;
/// What a blob's digest and framing add to a batch, rounded up.
const BATCH_OVERHEAD: u64 = 100;
const DIGESTS_PER_QUERY: usize = 10_000;
const STREAM_WINDOW: u32 = 4 << 20;
/// Enough for every stream's window, so that one slow reader holds up no other.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(super) struct Grpc {
    pub(super) calls: Calls,
    channel: Channel,
    limits: OnceLock<Limits>,
    /// An encoded `RequestMetadata`, by which a server's logs tell this run from others.
    metadata: Vec<u8>,
}

/// What the server's capabilities allow.
#[derive(Clone, Copy)]
struct Limits {
    batch_size: u64,
    blob_size: u64,
}

impl Limits {
    fn from_capabilities(server: api::ServerCapabilities) -> Result<Self, Error> {
        let oldest = server.deprecated_api_version.or(server.low_api_version);
        if oldest.is_some_and(|version| version.major > 2) {
            return Err(Error::Refused("it does not speak version 2 of the Remote Execution API".into()));
        }
        let cache = server.cache_capabilities.unwrap_or_default();
        let sha256 = api::digest_function::Value::Sha256.into();
        if !cache.digest_functions.is_empty() && !cache.digest_functions.contains(&sha256) {
            return Err(Error::Refused("it does not support SHA-256".into()));
        }
        let limit =
            |announced: i64| u64::try_from(announced).ok().filter(|&size| size > 0).unwrap_or(u64::MAX);
        Ok(Self {
            batch_size: limit(cache.max_batch_total_size_bytes).min(MAX_BATCH_SIZE),
            blob_size: limit(cache.max_cas_blob_size_bytes),
        })
    }
}

impl Grpc {
    pub(super) fn new(calls: Calls, tls: &Tls) -> Result<Self, SetupError> {
        let address = &calls.connection.address;
        let mut endpoint = Endpoint::from_shared(address.url.to_string())
            .and_then(|endpoint| endpoint.user_agent(USER_AGENT))
            .map_err(|error| SetupError::Address(root_cause(&error)))?
            .connect_timeout(calls.connection.timeout)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(PIECE_SIZE as u32);
        if address.uses_tls() {
            // A URL puts an IPv6 address in brackets, and a certificate does not.
            let host = address.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
            let config = tls.for_grpc().domain_name(host);
            endpoint = endpoint.tls_config(config).map_err(|error| SetupError::Tls(root_cause(&error)))?;
        }
        let tool = api::ToolDetails {
            tool_name: env!("CARGO_PKG_NAME").into(),
            tool_version: env!("CARGO_PKG_VERSION").into(),
        };
        let metadata = api::RequestMetadata {
            tool_details: Some(tool),
            tool_invocation_id: uuid(),
            ..Default::default()
        };
        Ok(Self {
            calls,
            channel: endpoint.connect_lazy(),
            limits: OnceLock::new(),
            metadata: metadata.encode_to_vec(),
        })
    }

    /// Asks for the capabilities, once. Callers who come meanwhile ask as well: in a queue, each would
    /// wait out a dead server in turn.
    async fn limits(&self) -> Result<Limits, Error> {
        if let Some(limits) = self.limits.get() {
            return Ok(*limits);
        }
        let ask = |headers| async move {
            let request =
                self.request(headers, api::GetCapabilitiesRequest { instance_name: self.instance() });
            match CapabilitiesClient::new(self.channel.clone()).get_capabilities(request).await {
                Ok(response) => Ok(response.into_inner()),
                Err(status) if status.code() == Code::Unimplemented => Ok(Default::default()),
                Err(status) => Err(failure(status)),
            }
        };
        let limits = Limits::from_capabilities(self.calls.run(|attempt| ask(attempt.headers)).await?)?;
        _ = self.limits.set(limits);
        Ok(limits)
    }

    pub(super) async fn max_blob_size(&self) -> Result<u64, Error> {
        Ok(self.limits().await?.blob_size)
    }

    pub(super) async fn result(
        &self,
        action: BlobId,
        inline: Option<&str>,
    ) -> Result<Option<api::ActionResult>, Error> {
        self.limits().await?;
        let message = api::GetActionResultRequest {
            instance_name: self.instance(),
            action_digest: Some(action.to_api()),
            inline_output_files: inline.into_iter().map(str::to_owned).collect(),
            ..Default::default()
        };
        let get =
            |request| async move { unless_not_found(self.action_cache().get_action_result(request).await) };
        let response = self.calls.run(|attempt| get(self.request(attempt.headers, message.clone()))).await?;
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
        self.calls.run(|attempt| put(self.request(attempt.headers, message.clone()))).await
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
            let response =
                self.calls.run(|attempt| ask(self.request(attempt.headers, message.clone()))).await?;
            missing.extend(response.into_inner().missing_blob_digests);
        }
        Ok(blobs.iter().copied().filter(|blob| missing.contains(&blob.to_api())).collect())
    }

    /// Small blobs go in batches, and the others through ByteStream.
    pub(super) async fn put(&self, blobs: Vec<Outgoing>) -> Result<(), Error> {
        let limits = self.limits().await?;
        let (mut batch, mut batch_size) = (Vec::new(), 0);
        for blob in blobs {
            let BlobId { size, .. } = blob.id;
            if size > limits.blob_size {
                let limit = limits.blob_size;
                return Err(Error::Rejected(format!("a blob of {size} bytes is over its limit of {limit}")));
            }
            let cost = size + BATCH_OVERHEAD;
            if cost > limits.batch_size {
                self.write(&blob).await?;
                continue;
            }
            if batch_size + cost > limits.batch_size {
                self.put_batch(std::mem::take(&mut batch)).await?;
                batch_size = 0;
            }
            let (digest, data) = (Some(blob.id.to_api()), blob.piece(0, size)?.into());
            batch.push(api::batch_update_blobs_request::Request { digest, data, ..Default::default() });
            batch_size += cost;
        }
        if batch.is_empty() { Ok(()) } else { self.put_batch(batch).await }
    }

    async fn put_batch(&self, requests: Vec<api::batch_update_blobs_request::Request>) -> Result<(), Error> {
        let message =
            api::BatchUpdateBlobsRequest { instance_name: self.instance(), requests, ..Default::default() };
        let put = |request| async move {
            let response = self.storage().batch_update_blobs(request).await.map_err(upload_failure)?;
            let mut statuses = response.into_inner().responses.into_iter().filter_map(|each| each.status);
            match statuses.find(|status| Code::from(status.code) != Code::Ok) {
                Some(status) => Err(upload_failure(Status::new(status.code.into(), status.message))),
                None => Ok(()),
            }
        };
        self.calls.run(|attempt| put(self.request(attempt.headers, message.clone()))).await
    }

    async fn write(&self, blob: &Outgoing) -> Result<(), Error> {
        let last_name = Mutex::new(None);
        self.calls.run_upload(blob.id.size, |attempt| self.write_once(blob, &last_name, attempt)).await
    }

    /// Continues the write called `last_name` if the server kept part of it, and else starts another.
    async fn write_once(
        &self,
        blob: &Outgoing,
        last_name: &Mutex<Option<String>>,
        Attempt { headers, progress }: Attempt,
    ) -> Result<(), Error> {
        let size = blob.id.size;
        let (mut name, mut start) = (self.resource(&format!("uploads/{}/blobs/{}", uuid(), blob.id)), 0);
        let earlier = lock(last_name).clone();
        if let Some(earlier) = earlier {
            let query =
                self.request(headers.clone(), QueryWriteStatusRequest { resource_name: earlier.clone() });
            if let Ok(status) = self.byte_stream().query_write_status(query).await {
                if status.get_ref().complete {
                    return Ok(());
                }
                if let Some(kept) =
                    u64::try_from(status.get_ref().committed_size).ok().filter(|&kept| kept < size)
                {
                    (name, start) = (earlier, kept);
                }
            }
        }
        *lock(last_name) = Some(name.clone());

        let unreadable = Arc::new(Mutex::new(None));
        let (blob, fault) = (blob.clone(), Arc::clone(&unreadable));
        let messages = (start..size).step_by(PIECE_SIZE as usize).map_while(move |offset| {
            progress.notify_one();
            let piece = blob.piece(offset, PIECE_SIZE);
            let piece = piece.map_err(|error| *lock(&fault) = Some(error));
            Some(WriteRequest {
                resource_name: std::mem::take(&mut name),
                write_offset: signed(offset),
                finish_write: size - offset <= PIECE_SIZE,
                data: piece.ok()?.into(),
            })
        });
        let response = self.byte_stream().write(self.request(headers, stream::iter(messages))).await;
        if let Some(error) = lock(&unreadable).take() {
            return Err(error.into());
        }
        match response.map_err(upload_failure)?.into_inner().committed_size {
            committed if committed == signed(size) => Ok(()),
            committed => Err(Error::unavailable(format!("it kept {committed} of {size} bytes of an upload"))),
        }
    }

    pub(super) async fn open(&self, blob: BlobId, offset: u64) -> Result<Option<Opened>, Error> {
        let resource_name = self.resource(&format!("blobs/{blob}"));
        let message = ReadRequest { resource_name, read_offset: signed(offset), read_limit: 0 };
        let read = |request| async move {
            let Some(response) = unless_not_found(self.byte_stream().read(request).await)? else {
                return Ok(None);
            };
            // A miss may come after the headers, in place of the first message.
            let mut rest = response.into_inner();
            let Some(first) = unless_not_found(rest.message().await)? else { return Ok(None) };
            let messages = stream::iter(first.map(Ok)).chain(rest);
            let chunks =
                messages.map_ok(|message| Bytes::from(message.data)).map_err(|status| match status.code() {
                    Code::NotFound => Error::Vanished,
                    _ => failure(status),
                });
            Ok(Some(Opened { size: None, chunks: chunks.boxed() }))
        };
        self.calls.run(|attempt| read(self.request(attempt.headers, message.clone()))).await
    }

    fn request<T>(&self, headers: HeaderMap, message: T) -> Request<T> {
        let mut metadata = MetadataMap::from_headers(headers);
        let value = MetadataValue::from_bytes(&self.metadata);
        metadata.insert_bin("build.bazel.remote.execution.v2.requestmetadata-bin", value);
        Request::from_parts(metadata, Default::default(), message)
    }

    fn instance(&self) -> String {
        self.calls.connection.instance_name.clone()
    }

    fn resource(&self, name: &str) -> String {
        match self.calls.connection.instance_name.as_str() {
            "" => name.to_owned(),
            instance => format!("{instance}/{name}"),
        }
    }

    fn action_cache(&self) -> ActionCacheClient<Channel> {
        ActionCacheClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }

    fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }

    fn byte_stream(&self) -> ByteStreamClient<Channel> {
        ByteStreamClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }
}

/// A version 4 UUID. It has only to differ from others, not to be hard to guess.
fn uuid() -> String {
    let bits = fastrand::u128(..) & !(0xf << 76 | 0x3 << 62) | (0x4 << 76 | 0x2 << 62);
    let hex = format!("{bits:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
