//! The cache services of the Remote Execution API, and the Remote Asset API.

mod action_cache;
mod byte_stream;
mod capabilities;
mod fetch;
mod health;
mod storage;

use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::asset::v1::fetch_server::FetchServer;
use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStreamServer;
use bazel_remote_apis::google::rpc;
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;

use self::api::action_cache_server::ActionCacheServer;
use self::api::capabilities_server::CapabilitiesServer;
use self::api::content_addressable_storage_server::ContentAddressableStorageServer;
use super::access::Access;
use super::assets::Assets;
use super::cache::Cache;
use super::error::Failure;
use super::origins::Origins;
use super::settings::Rights;
use crate::remote::{BlobId, MAX_MESSAGE_SIZE};

/// This bounds the blobs in one batch. The rest of the 4 MiB that clients allow a message is for their digests.
const MAX_BATCH_SIZE: u64 = 3 << 20;

/// Every other method needs the right to write.
const READING_METHODS: [&str; 8] = [
    "GetCapabilities",
    "GetActionResult",
    "FindMissingBlobs",
    "BatchReadBlobs",
    "GetTree",
    "Read",
    "FetchBlob",
    "FetchDirectory",
];

const OTHER_METHODS: [&str; 5] =
    ["UpdateActionResult", "BatchUpdateBlobs", "Write", "QueryWriteStatus", "Check"];

type Reply<T> = Result<tonic::Response<T>, Status>;

pub(super) struct Grpc {
    cache: Arc<Cache>,
    routes: TowerToHyperService<Routes>,
}

/// Implements all the services.
struct Services {
    assets: Arc<Assets>,
    cache: Arc<Cache>,
}

impl Grpc {
    pub(super) fn new(cache: Arc<Cache>, origins: Origins) -> Self {
        let assets = Arc::new(Assets::new(Arc::clone(&cache), origins));
        let services = Arc::new(Services { assets, cache: Arc::clone(&cache) });
        let limit = MAX_MESSAGE_SIZE;
        let routes = Routes::new(CapabilitiesServer::from_arc(Arc::clone(&services)))
            .add_service(FetchServer::from_arc(Arc::clone(&services)))
            .add_service(ActionCacheServer::from_arc(Arc::clone(&services)).max_decoding_message_size(limit))
            .add_service(ByteStreamServer::from_arc(Arc::clone(&services)).max_decoding_message_size(limit))
            .add_service(
                ContentAddressableStorageServer::from_arc(services).max_decoding_message_size(limit),
            );
        Self { cache, routes: TowerToHyperService::new(routes.prepare()) }
    }

    pub(super) async fn respond(&self, access: &Access, mut request: Request<Incoming>) -> Response<Body> {
        if request.uri().path() == health::CHECK {
            return health::serving(request.into_body()).await;
        }
        let method = known_method(request.uri()).unwrap_or_default();
        let needed = if READING_METHODS.contains(&method) { Rights::Read } else { Rights::Write };
        match access.check(request.uri(), request.headers(), needed) {
            Ok(rights) => {
                request.extensions_mut().insert(rights);
                let Ok(response) = self.routes.call(request).await;
                response
            }
            Err(failure) => {
                self.cache.metrics.denied.add(1);
                Status::from(failure).into_http()
            }
        }
    }
}

pub(super) fn known_method(uri: &Uri) -> Option<&'static str> {
    let name = uri.path().rsplit('/').next()?;
    READING_METHODS.into_iter().chain(OTHER_METHODS).find(|method| *method == name)
}

/// Refuses other digest functions. Some, such as BLAKE3, give hashes of the same length.
fn require_sha256(function: i32) -> Result<(), Failure> {
    use api::digest_function::Value;
    match Value::try_from(function) {
        Ok(Value::Unknown | Value::Sha256) => Ok(()),
        _ => Err(Failure::invalid("the only digest function here is SHA-256")),
    }
}

/// Converts a status into the form that it has within a message.
fn as_message(status: &Status) -> rpc::Status {
    rpc::Status { code: status.code().into(), message: status.message().to_owned(), details: Vec::new() }
}

fn blob_id(digest: Option<&api::Digest>) -> Result<BlobId, Failure> {
    Ok(BlobId::from_api(digest)?)
}
