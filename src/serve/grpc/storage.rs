//! The ContentAddressableStorage service.

use bazel_remote_apis::google::rpc;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::{MAX_BATCH_SIZE, Reply, Services, api, as_message, blob_id, require_sha256};
use crate::remote::BlobId;
use crate::serve::compression::{Compression, compress};
use crate::serve::error::Failure;
use crate::serve::upload::Upload;
use crate::serve::walk::Walk;

/// Members of a batch are handled in parallel, since each may mean a request to the upstream.
const PARALLEL_MEMBERS: usize = 16;
/// A page of `GetTree` ends once it is this large.
const PAGE_SIZE: usize = 1 << 20;

#[tonic::async_trait]
impl api::content_addressable_storage_server::ContentAddressableStorage for Services {
    async fn find_missing_blobs(
        &self,
        request: Request<api::FindMissingBlobsRequest>,
    ) -> Reply<api::FindMissingBlobsResponse> {
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        let blobs =
            request.blob_digests.iter().map(|digest| blob_id(Some(digest))).collect::<Result<_, _>>()?;
        let missing_blob_digests = self.cache.missing(blobs).await.into_iter().map(BlobId::to_api).collect();
        Ok(Response::new(api::FindMissingBlobsResponse { missing_blob_digests }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<api::BatchUpdateBlobsRequest>,
    ) -> Reply<api::BatchUpdateBlobsResponse> {
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        check_batch_size(request.requests.iter().map(|member| member.data.len() as u64))?;
        let updates = stream::iter(request.requests).map(|member| async move {
            let digest = member.digest.clone();
            api::batch_update_blobs_response::Response {
                digest,
                status: Some(status_of(self.update(member).await)),
            }
        });
        let responses = updates.buffered(PARALLEL_MEMBERS).collect().await;
        Ok(Response::new(api::BatchUpdateBlobsResponse { responses }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<api::BatchReadBlobsRequest>,
    ) -> Reply<api::BatchReadBlobsResponse> {
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        check_batch_size(request.digests.iter().map(|digest| digest.size_bytes.try_into().unwrap_or(0)))?;
        let takes_zstd = request.acceptable_compressors.contains(&api::compressor::Value::Zstd.into());
        let compression = if takes_zstd { Compression::Zstd } else { Compression::Identity };
        let reads = stream::iter(request.digests).map(|digest| async move {
            let mut response = api::batch_read_blobs_response::Response::default();
            let read = self.read_member(&digest, compression).await.map(|(data, compressor)| {
                (response.data, response.compressor) = (data, compressor.into());
            });
            response.status = Some(status_of(read));
            response.digest = Some(digest);
            response
        });
        let responses = reads.buffered(PARALLEL_MEMBERS).collect().await;
        Ok(Response::new(api::BatchReadBlobsResponse { responses }))
    }

    type GetTreeStream = BoxStream<'static, Result<api::GetTreeResponse, Status>>;

    /// A page token is the number of directories before the page.
    async fn get_tree(&self, request: Request<api::GetTreeRequest>) -> Reply<Self::GetTreeStream> {
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        let start = match request.page_token.as_str() {
            "" => 0,
            token => token.parse().map_err(|_| Failure::invalid("the page token is not from this server"))?,
        };
        let page_length = usize::try_from(request.page_size).ok().filter(|&length| length > 0);
        let mut walk = Walk::new(self.cache.clone(), blob_id(request.root_digest.as_ref())?);
        let mut next = Some(walk.next().await?.ok_or(Failure::NotFound)?);
        for _ in 0..start {
            next = walk.next().await?;
            if next.is_none() {
                break;
            }
        }
        let pages =
            stream::try_unfold((walk, next, start), move |(mut walk, mut next, mut sent)| async move {
                let (mut page, mut size) = (api::GetTreeResponse::default(), 0);
                while Some(page.directories.len()) != page_length
                    && size < PAGE_SIZE
                    && let Some(directory) = next
                {
                    size += directory.encoded_len();
                    page.directories.push(directory);
                    next = walk.next().await?;
                }
                sent += page.directories.len();
                if next.is_some() {
                    page.next_page_token = usize::to_string(&sent);
                }
                Ok::<_, Failure>((!page.directories.is_empty()).then_some((page, (walk, next, sent))))
            });
        Ok(Response::new(pages.map_err(Status::from).boxed()))
    }

    async fn split_blob(&self, _: Request<api::SplitBlobRequest>) -> Reply<api::SplitBlobResponse> {
        Err(no_chunking())
    }

    async fn splice_blob(&self, _: Request<api::SpliceBlobRequest>) -> Reply<api::SpliceBlobResponse> {
        Err(no_chunking())
    }

    type GetChunkMappingStream = BoxStream<'static, Result<api::GetChunkMappingResponse, Status>>;

    async fn get_chunk_mapping(
        &self,
        _: Request<api::GetChunkMappingRequest>,
    ) -> Reply<Self::GetChunkMappingStream> {
        Err(no_chunking())
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<api::RegisterChunkMappingRequest>>,
    ) -> Reply<api::RegisterChunkMappingResponse> {
        Err(no_chunking())
    }
}

impl Services {
    async fn update(&self, member: api::batch_update_blobs_request::Request) -> Result<(), Failure> {
        let compression = match member.compressor.try_into() {
            Ok(api::compressor::Value::Identity) => Compression::Identity,
            Ok(api::compressor::Value::Zstd) => Compression::Zstd,
            _ => return Err(Failure::invalid("the only compressor here is zstd")),
        };
        let blob = blob_id(member.digest.as_ref())?;
        let mut upload = Upload::begin(&self.cache, blob, compression).await?;
        upload.receive(member.data.into()).await?;
        upload.finish().await
    }

    /// Reads one blob of a batch. It is compressed if the client accepts that and it gets smaller.
    async fn read_member(
        &self,
        digest: &api::Digest,
        compression: Compression,
    ) -> Result<(Vec<u8>, api::compressor::Value), Failure> {
        let plain = self.cache.read(blob_id(Some(digest))?).await?;
        self.cache.metrics.bytes_read.add(plain.len() as u64);
        let compressed = (compression == Compression::Zstd).then(|| compress(&plain)).transpose()?;
        Ok(match compressed.filter(|compressed| compressed.len() < plain.len()) {
            Some(compressed) => (compressed, api::compressor::Value::Zstd),
            None => (plain, api::compressor::Value::Identity),
        })
    }
}

fn check_batch_size(sizes: impl Iterator<Item = u64>) -> Result<(), Failure> {
    match sizes.fold(0, u64::saturating_add) {
        size if size > MAX_BATCH_SIZE => Err(Failure::TooLarge { size, limit: MAX_BATCH_SIZE }),
        _ => Ok(()),
    }
}

fn status_of(result: Result<(), Failure>) -> rpc::Status {
    result.err().map(|failure| as_message(&failure.into())).unwrap_or_default()
}

fn no_chunking() -> Status {
    Status::unimplemented("this server does not split or splice blobs, as its capabilities say")
}
