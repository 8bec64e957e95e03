//! The Fetch service of the Remote Asset API, which Bazel's `--remote_downloader` calls.

use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
use http::HeaderMap;
use http::header::{self, HeaderName};
use prost::Message;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status};

use super::{Reply, Services, api, as_message, require_sha256};
use crate::digest::{Checksum, Digest};
use crate::net::secret_header;
use crate::remote::BlobId;
use crate::serve::assets::Asset;
use crate::serve::error::Failure;
use crate::serve::settings::Rights;

/// A client may not set these. With them it could reach another site on an allowed host, or get other bytes.
const OUR_HEADERS: [HeaderName; 8] = [
    header::HOST,
    header::ACCEPT_ENCODING,
    header::CONNECTION,
    header::CONTENT_LENGTH,
    header::PROXY_AUTHORIZATION,
    header::RANGE,
    header::TRANSFER_ENCODING,
    header::UPGRADE,
];

/// Nothing has this digest.
const NO_BLOB: BlobId = BlobId { digest: Digest([0; 32]), size: 1 };

#[tonic::async_trait]
impl asset::fetch_server::Fetch for Services {
    /// `oldest_content_accepted` always holds: a checksum pins the bytes, and without one nothing is reused.
    async fn fetch_blob(&self, request: Request<asset::FetchBlobRequest>) -> Reply<asset::FetchBlobResponse> {
        let is_bazel = is_bazel(request.metadata());
        let rights = request.extensions().get().copied().unwrap_or_default();
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        let asset = Arc::new(parse(request.uris, &request.qualifiers, rights)?);
        let limit = request.timeout.and_then(|limit| {
            let seconds = Duration::from_secs(limit.seconds.try_into().ok()?);
            Some(seconds + Duration::from_nanos(limit.nanos.try_into().ok()?))
        });
        let limit = limit.filter(|limit| !limit.is_zero()).unwrap_or(Duration::MAX);
        let mut response = asset::FetchBlobResponse::default();
        let counters = &self.cache.metrics.assets;
        let status = match self.assets.fetch(&asset, limit).await {
            Ok((blob, url)) => {
                let counter = if url.is_some() { &counters.downloads } else { &counters.hits };
                counter.add(1);
                response.blob_digest = Some(blob.to_api());
                response.digest_function = api::digest_function::Value::Sha256.into();
                response.uri = url.unwrap_or_else(|| asset.urls[0].0.clone());
                Status::ok("")
            }
            Err(status) => {
                counters.failures.add(1);
                if status.code() != tonic::Code::NotFound {
                    self.cache.log.refusal(format_args!(
                        "FetchBlob failed with {:?}: {}",
                        status.code(),
                        status.message()
                    ));
                }
                // Bazel 7 does not look at the status, and would take a missing digest for an empty file.
                response.blob_digest = is_bazel.then(|| NO_BLOB.to_api());
                status
            }
        };
        response.status = Some(as_message(&status));
        Ok(Response::new(response))
    }

    async fn fetch_directory(
        &self,
        _: Request<asset::FetchDirectoryRequest>,
    ) -> Reply<asset::FetchDirectoryResponse> {
        Err(Status::unimplemented("this server fetches only blobs"))
    }
}

fn is_bazel(metadata: &MetadataMap) -> bool {
    let value = metadata.get_bin("build.bazel.remote.execution.v2.requestmetadata-bin");
    let request = value.and_then(|value| api::RequestMetadata::decode(value.to_bytes().ok()?).ok());
    request.and_then(|request| request.tool_details).is_some_and(|tool| tool.tool_name == "bazel")
}

fn parse(urls: Vec<String>, qualifiers: &[asset::Qualifier], rights: Rights) -> Result<Asset, Failure> {
    if urls.is_empty() {
        return Err(Failure::invalid("a request needs a URI"));
    }
    let urls = urls.into_iter().map(|url| (url, HeaderMap::new())).collect();
    let mut asset = Asset { urls, checksum: None, canonical_id: String::new(), rights };
    // A header for one URL comes last, and so replaces one for all.
    let mut qualifiers = Vec::from_iter(qualifiers);
    qualifiers.sort_by_key(|qualifier| qualifier.name.starts_with("http_header_url:"));
    for asset::Qualifier { name, value } in qualifiers {
        let unsupported = || Failure::invalid(format_args!("the qualifier {name:?} is not supported"));
        let (urls, header) = match name.split(':').collect::<Vec<_>>()[..] {
            ["checksum.sri"] => {
                asset.checksum = Some(strongest(value)?);
                continue;
            }
            ["bazel.canonical_id"] => {
                asset.canonical_id = value.clone();
                continue;
            }
            ["resource_type"] => continue,
            ["http_header", header] => (Some(&mut asset.urls[..]), header),
            ["http_header_url", index, header] => {
                let url = index.parse().ok().and_then(|index: usize| asset.urls.get_mut(index));
                (url.map(std::slice::from_mut), header)
            }
            _ => return Err(unsupported()),
        };
        let header: HeaderName = header.parse().map_err(|_| unsupported())?;
        let (urls, value) = urls.zip(secret_header(value)).ok_or_else(unsupported)?;
        if !OUR_HEADERS.contains(&header) {
            for (_, headers) in urls {
                headers.insert(&header, value.clone());
            }
        }
    }
    Ok(asset)
}

/// Returns the strongest checksum in a list, as Subresource Integrity prescribes.
fn strongest(integrity: &str) -> Result<Checksum, Failure> {
    let checksums = integrity.split_whitespace().filter_map(|text| text.parse::<Checksum>().ok());
    let strongest = checksums.max_by_key(|checksum| checksum.algorithm().byte_count());
    strongest.ok_or_else(|| Failure::invalid("checksum.sri holds no checksum such as sha256-<base64>"))
}
