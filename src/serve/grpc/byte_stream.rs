//! The ByteStream service.
//!
//! For a compressed blob, sizes and the offset at which a call starts count plain bytes, and each call has a zstd
//! stream of its own. Only the later offsets of a write, and its answer, count the bytes that were sent.

use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStream;
use bazel_remote_apis::google::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::{Reply, Services};
use crate::remote::{BlobId, MalformedDigest, parse_hash, signed};
use crate::serve::cache::{UPLOAD_TIMEOUT, UploadStart};
use crate::serve::compression::{Compression, Decoder};
use crate::serve::error::Failure;
use crate::serve::resumable::Slot;
use crate::store::blobs::Writer;

struct Resource {
    blob: BlobId,
    compression: Compression,
}

/// One call's part in a write.
struct Incoming {
    blob: BlobId,
    decoder: Decoder,
    /// The offset that the next message must have.
    next_offset: i64,
    /// Where in the blob the next plain byte belongs.
    position: u64,
}

#[tonic::async_trait]
impl ByteStream for Services {
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let ReadRequest { resource_name, read_offset, read_limit } = request.into_inner();
        let Resource { blob, compression } = Resource::to_read(&resource_name)?;
        let start = u64::try_from(read_offset).ok().filter(|&start| start <= blob.size);
        let start = start.ok_or_else(|| Status::out_of_range("the offset is outside the blob"))?;
        let end = match (u64::try_from(read_limit), compression) {
            (Ok(0), _) => blob.size,
            (Ok(limit), Compression::Identity) => start.saturating_add(limit).min(blob.size),
            (Ok(_), Compression::Zstd) => {
                return Err(Status::invalid_argument("a compressed read takes no limit"));
            }
            (Err(_), _) => return Err(Status::invalid_argument("the limit is negative")),
        };
        let source = self.cache.open(blob.digest, Some(blob.size)).await?;
        self.cache.metrics.bytes_read.add(end - start);
        let chunks = compression.encode(self.cache.chunks(source, start..end))?;
        Ok(Response::new(
            chunks.map_ok(|data| ReadResponse { data: data.into() }).map_err(Status::from).boxed(),
        ))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Reply<WriteResponse> {
        let committed = |committed_size| Ok(Response::new(WriteResponse { committed_size }));
        let mut messages = request.into_inner();
        let mut message = next(&mut messages).await?.ok_or_else(|| Failure::invalid("the write is empty"))?;
        let name = message.resource_name.clone();
        let Resource { blob, compression } = Resource::to_write(&name)?;
        let already_there = committed(if compression == Compression::Zstd { -1 } else { signed(blob.size) });
        let position =
            message.write_offset.try_into().map_err(|_| Failure::invalid("the offset is negative"))?;
        let Some(slot) = self.slot(&name, blob, position).await? else { return already_there };
        let mut incoming =
            Incoming { blob, decoder: compression.decoder()?, next_offset: message.write_offset, position };
        loop {
            if !message.resource_name.is_empty() && message.resource_name != name {
                return Err(Failure::invalid("the resource name changed during the write").into());
            }
            let is_last = message.finish_write;
            let mut guard = slot.writer().await;
            // Another call may have ended this write, or another write of the same blob.
            let Some(writer) = guard.as_mut() else {
                return if self.cache.has(blob) {
                    already_there
                } else {
                    Err(Status::aborted("the write has failed"))
                };
            };
            self.receive(&mut incoming, writer, message).await?;
            if is_last && let Some(writer) = guard.take() {
                let stored = self.cache.commit(writer, blob).await;
                self.cache.resumable.remove(&name);
                stored?;
                return committed(incoming.next_offset);
            }
            drop(guard);
            if self.cache.has(blob) {
                self.cache.resumable.remove(&name);
                return already_there;
            }
            match next(&mut messages).await? {
                Some(another) => message = another,
                None => return committed(signed(incoming.position)),
            }
        }
    }

    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> Reply<QueryWriteStatusResponse> {
        let name = request.into_inner().resource_name;
        let Resource { blob, .. } = Resource::to_write(&name)?;
        // In this order, a write that ends meanwhile is not taken for one that never began.
        let written = match self.cache.resumable.get(&name) {
            Some(slot) => slot.writer().await.as_ref().map(Writer::written),
            None => None,
        };
        let complete = self.cache.has(blob);
        let size = if complete { blob.size } else { written.ok_or(Failure::NotFound)? };
        Ok(Response::new(QueryWriteStatusResponse { committed_size: signed(size), complete }))
    }
}

impl Services {
    /// Returns the write to start or resume, or `None` if the blob is there already.
    async fn slot(&self, name: &str, blob: BlobId, offset: u64) -> Result<Option<Slot>, Failure> {
        let writes = &self.cache.resumable;
        if offset != 0 {
            return match writes.get(name) {
                None if !self.cache.has(blob) => Err(Failure::invalid("a new write must start at offset 0")),
                slot => Ok(slot),
            };
        }
        writes.remove(name);
        Ok(match self.cache.begin(blob).await? {
            UploadStart::Writing(writer) => Some(writes.insert(name, writer)),
            UploadStart::Present(_) => None,
        })
    }

    /// Writes one message. Messages of a broken call may still arrive after its client has asked how far it got. So a
    /// call may start before the end of what is written, and those bytes are skipped. The digest guards the whole.
    async fn receive(
        &self,
        incoming: &mut Incoming,
        writer: &mut Writer,
        message: WriteRequest,
    ) -> Result<(), Failure> {
        if message.write_offset != incoming.next_offset || incoming.position > writer.written() {
            let is_gap = message.write_offset == incoming.next_offset;
            let expected = if is_gap { signed(writer.written()) } else { incoming.next_offset };
            let given = message.write_offset;
            return Err(Failure::invalid(format_args!("the offset is {given}, and should be {expected}")));
        }
        let mut data = Bytes::from(message.data);
        incoming.next_offset += signed(data.len() as u64);
        while let Some(piece) = incoming.decoder.next(&mut data)? {
            let known = (writer.written() - incoming.position).min(piece.len() as u64) as usize;
            self.cache.append(writer, incoming.blob, &piece[known..]).await?;
            incoming.position += piece.len() as u64;
        }
        Ok(())
    }
}

async fn next(messages: &mut Streaming<WriteRequest>) -> Result<Option<WriteRequest>, Status> {
    timeout(UPLOAD_TIMEOUT, messages.message()).await.map_err(|_| Failure::Stalled)?
}

impl Resource {
    fn to_read(name: &str) -> Result<Self, Failure> {
        match Self::parse(&after_instance(name))? {
            Some((resource, 0)) => Ok(resource),
            _ => Err(Failure::invalid("expected [<instance>/]{blobs,compressed-blobs/zstd}/<sha256>/<size>")),
        }
    }

    fn to_write(name: &str) -> Result<Self, Failure> {
        if let ["uploads", _uuid, rest @ ..] = &after_instance(name)[..]
            && let Some((resource, _metadata)) = Self::parse(rest)?
        {
            return Ok(resource);
        }
        Err(Failure::invalid(
            "expected [<instance>/]uploads/<uuid>/{blobs,compressed-blobs/zstd}/<sha256>/<size>",
        ))
    }

    /// Parses a resource from `blobs` or `compressed-blobs` on. Also returns the number of segments that follow it.
    fn parse(segments: &[&str]) -> Result<Option<(Self, usize)>, Failure> {
        let (compression, rest) = match segments {
            ["blobs", rest @ ..] => (Compression::Identity, rest),
            ["compressed-blobs", "zstd", rest @ ..] => (Compression::Zstd, rest),
            _ => return Ok(None),
        };
        let [hash, size, rest @ ..] = rest else { return Ok(None) };
        let size = size.parse::<i64>().ok().and_then(|size| size.try_into().ok()).ok_or(MalformedDigest)?;
        Ok(Some((Self { blob: BlobId { digest: parse_hash(hash)?, size }, compression }, rest.len())))
    }
}

/// Returns the segments after the instance name, which the API forbids to hold any of these words.
fn after_instance(name: &str) -> Vec<&str> {
    name.split('/')
        .skip_while(|segment| !matches!(*segment, "blobs" | "uploads" | "compressed-blobs"))
        .collect()
}
