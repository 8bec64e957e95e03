//! The ByteStream service.

use std::time::Duration;

use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStream;
use bazel_remote_apis::google::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::uploads::Slot;
use super::{Reply, Services};
use crate::remote::{BlobId, MalformedDigest, parse_hash, signed};
use crate::serve::cache::{UPLOAD_TIMEOUT, Upload};
use crate::serve::error::Failure;

#[tonic::async_trait]
impl ByteStream for Services {
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let ReadRequest { resource_name, read_offset, read_limit } = request.into_inner();
        let blob = blob_to_read(&resource_name)?;
        let start = u64::try_from(read_offset).ok().filter(|&start| start <= blob.size);
        let start = start.ok_or_else(|| Status::out_of_range("the offset is outside the blob"))?;
        let end = match u64::try_from(read_limit) {
            Ok(0) => blob.size,
            Ok(limit) => start.saturating_add(limit).min(blob.size),
            Err(_) => return Err(Status::invalid_argument("the limit is negative")),
        };
        let source = self.cache.open(blob.digest, Some(blob.size)).await?;
        self.cache.metrics.bytes_read.add(end - start);
        let chunks = self.cache.chunks(source, start..end);
        Ok(Response::new(
            chunks.map_ok(|data| ReadResponse { data: data.into() }).map_err(Status::from).boxed(),
        ))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Reply<WriteResponse> {
        let committed = |size| Ok(Response::new(WriteResponse { committed_size: signed(size) }));
        let mut messages = request.into_inner();
        let mut message = next(&mut messages).await?.ok_or_else(|| Failure::invalid("the write is empty"))?;
        let name = message.resource_name.clone();
        let blob = blob_to_write(&name)?;
        let Some(slot) = self.slot(&name, blob, message.write_offset).await? else {
            return committed(blob.size);
        };
        loop {
            if !message.resource_name.is_empty() && message.resource_name != name {
                return Err(Failure::invalid("the resource name changed during the write").into());
            }
            let written = slot.with(|upload| self.append(upload.as_mut(), &message))?;
            if message.finish_write {
                self.uploads.remove(&name);
                self.cache.commit(slot.with(Option::take).ok_or_else(taken_over)?).await?;
                return committed(blob.size);
            }
            if self.cache.has(blob) {
                // Another writer came first.
                self.uploads.remove(&name);
                return committed(blob.size);
            }
            match next(&mut messages).await? {
                Some(another) => message = another,
                None => return committed(written),
            }
        }
    }

    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> Reply<QueryWriteStatusResponse> {
        let name = request.into_inner().resource_name;
        let blob = blob_to_write(&name)?;
        let (size, complete) = if self.cache.has(blob) {
            (blob.size, true)
        } else {
            let written =
                self.uploads.get(&name).and_then(|slot| slot.with(|upload| Some(upload.as_ref()?.written())));
            (written.ok_or(Failure::NotFound)?, false)
        };
        Ok(Response::new(QueryWriteStatusResponse { committed_size: signed(size), complete }))
    }
}

impl Services {
    /// The write to go on with. `None` if the blob is there already.
    async fn slot(&self, name: &str, blob: BlobId, offset: i64) -> Result<Option<Slot>, Failure> {
        if offset != 0 {
            return match self.uploads.get(name) {
                None if !self.cache.has(blob) => Err(Failure::invalid("a new write must start at offset 0")),
                slot => Ok(slot),
            };
        }
        self.uploads.remove(name);
        let upload = match self.cache.begin(blob).await {
            Err(Failure::NoRoom) => {
                self.uploads.drop_parked(Duration::ZERO);
                self.cache.begin(blob).await
            }
            result => result,
        };
        Ok(upload?.map(|upload| self.uploads.insert(name, upload)))
    }

    /// Gives the number of bytes written so far.
    fn append(&self, upload: Option<&mut Upload>, message: &WriteRequest) -> Result<u64, Status> {
        let upload = upload.ok_or_else(taken_over)?;
        if message.write_offset != signed(upload.written()) {
            let (given, expected) = (message.write_offset, upload.written());
            return Err(
                Failure::invalid(format_args!("the offset is {given}, and should be {expected}")).into()
            );
        }
        self.cache.append(upload, &message.data)?;
        Ok(upload.written())
    }
}

async fn next(messages: &mut Streaming<WriteRequest>) -> Result<Option<WriteRequest>, Status> {
    timeout(UPLOAD_TIMEOUT, messages.message()).await.map_err(|_| Failure::Stalled)?
}

fn taken_over() -> Status {
    Status::aborted("another stream has finished this write")
}

/// No segment of an instance name may be one of these words.
fn after_instance(name: &str) -> Vec<&str> {
    name.split('/')
        .skip_while(|segment| !matches!(*segment, "blobs" | "uploads" | "compressed-blobs"))
        .collect()
}

fn blob_to_read(name: &str) -> Result<BlobId, Failure> {
    match after_instance(name)[..] {
        ["blobs", hash, size] => parse_blob(hash, size),
        _ => Err(Failure::invalid("expected [<instance>/]blobs/<sha256>/<size>")),
    }
}

fn blob_to_write(name: &str) -> Result<BlobId, Failure> {
    match after_instance(name)[..] {
        ["uploads", _uuid, "blobs", hash, size, ..] => parse_blob(hash, size),
        _ => Err(Failure::invalid("expected [<instance>/]uploads/<uuid>/blobs/<sha256>/<size>")),
    }
}

fn parse_blob(hash: &str, size: &str) -> Result<BlobId, Failure> {
    let size = size.parse::<i64>().ok().and_then(|size| size.try_into().ok()).ok_or(MalformedDigest)?;
    Ok(BlobId { digest: parse_hash(hash)?, size })
}
