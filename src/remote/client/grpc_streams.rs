//! Large blobs, through gRPC's ByteStream service.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use tonic::Code;
use tonic::transport::Channel;
use uuid::Uuid;

use super::MAX_MESSAGE_SIZE;
use super::compression::Compression;
use super::grpc::Grpc;
use super::grpc_status::{failure, unless_not_found, upload_failure};
use super::reader::Opened;
use crate::best_effort::best_effort;
use crate::remote::blob::{BlobId, Outgoing, signed};
use crate::remote::error::Error;
use crate::tasks::lock;

/// The `committed_size` by which a server says that it had a compressed blob already.
const ALREADY_THERE: i64 = -1;

impl Grpc {
    pub(super) async fn open(
        &self,
        blob: BlobId,
        offset: u64,
        wanted: Compression,
    ) -> Result<Option<Opened>, Error> {
        let compression = match wanted {
            Compression::None => wanted,
            Compression::Zstd => self.capabilities().await?.for_streams,
        };
        let resource_name = self.resource(&format!("{}/{blob}", compression.in_resource_name()));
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
            Ok(Some(Opened { size: None, chunks: compression.decode(chunks.boxed())? }))
        };
        self.call("Read", message, read).await
    }

    pub(super) async fn write(&self, blob: &Outgoing, offered: Compression) -> Result<(), Error> {
        let compression = match offered {
            Compression::None => offered,
            Compression::Zstd => Compression::worthwhile_for_upload(blob)?,
        };
        let last_name = Mutex::new(None);
        let write = |headers| self.write_once(blob, compression, &last_name, headers);
        self.logged("Write", self.calls.run_upload(blob.id.size, write)).await
    }

    /// Continues the write called `last_name` if the server kept part of it, and else starts another.
    async fn write_once(
        &self,
        blob: &Outgoing,
        compression: Compression,
        last_name: &Mutex<Option<String>>,
        headers: HeaderMap,
    ) -> Result<(), Error> {
        let size = blob.id.size;
        let name = format!("uploads/{}/{}/{}", Uuid::new_v4(), compression.in_resource_name(), blob.id);
        let mut name = self.resource(&name);
        let mut start = 0;
        let earlier = lock(last_name).clone();
        if let Some(earlier) = earlier {
            let query =
                self.request(headers.clone(), QueryWriteStatusRequest { resource_name: earlier.clone() });
            let answer = self.byte_stream().query_write_status(query).await.map_err(failure);
            if let Some(status) = best_effort("learn how far an upload got", answer) {
                if status.get_ref().complete {
                    return Ok(());
                }
                // Servers differ on what an offset into a compressed blob means.
                let kept = u64::try_from(status.get_ref().committed_size).ok();
                if let Some(kept) = kept.filter(|&kept| kept < size && compression == Compression::None) {
                    (name, start) = (earlier, kept);
                }
            }
        }
        *lock(last_name) = Some(name.clone());

        let unreadable = Arc::new(Mutex::new(None));
        let sent = Arc::new(AtomicU64::new(start));
        let (fault, offset) = (Arc::clone(&unreadable), Arc::clone(&sent));
        let mut pieces = compression.encode(blob, start)?.peekable();
        let messages = std::iter::from_fn(move || {
            let piece = pieces.next()?.map_err(|error| *lock(&fault) = Some(error)).ok()?;
            Some(WriteRequest {
                resource_name: std::mem::take(&mut name),
                write_offset: signed(offset.fetch_add(piece.len() as u64, Ordering::Relaxed)),
                finish_write: pieces.peek().is_none(),
                data: piece.into(),
            })
        });
        let response = self.byte_stream().write(self.request(headers, stream::iter(messages))).await;
        if let Some(error) = lock(&unreadable).take() {
            return Err(error.into());
        }
        let committed = response.map_err(upload_failure)?.into_inner().committed_size;
        let for_compressed = [ALREADY_THERE, signed(sent.load(Ordering::Relaxed))];
        if committed == signed(size)
            || compression == Compression::Zstd && for_compressed.contains(&committed)
        {
            return Ok(());
        }
        Err(Error::unavailable(format!("it kept {committed} of {size} bytes of an upload")))
    }

    fn resource(&self, name: &str) -> String {
        match self.instance().as_str() {
            "" => name.to_owned(),
            instance => format!("{instance}/{name}"),
        }
    }

    fn byte_stream(&self) -> ByteStreamClient<Channel> {
        ByteStreamClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }
}
