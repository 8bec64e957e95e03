//! What the server tells clients about itself.

use bazel_remote_apis::build::bazel::semver::SemVer;
use tonic::{Request, Response};

use super::{MAX_BATCH_SIZE, Reply, Services, api};
use crate::remote::signed;
use crate::serve::settings::Rights;

#[tonic::async_trait]
impl api::capabilities_server::Capabilities for Services {
    async fn get_capabilities(
        &self,
        request: Request<api::GetCapabilitiesRequest>,
    ) -> Reply<api::ServerCapabilities> {
        let update_enabled = request.extensions().get() == Some(&Rights::Write);
        let cache = api::CacheCapabilities {
            digest_functions: vec![api::digest_function::Value::Sha256.into()],
            action_cache_update_capabilities: Some(api::ActionCacheUpdateCapabilities { update_enabled }),
            max_batch_total_size_bytes: signed(MAX_BATCH_SIZE),
            max_cas_blob_size_bytes: signed(self.cache.max_blob_size),
            symlink_absolute_path_strategy: api::symlink_absolute_path_strategy::Value::Allowed.into(),
            supported_compressors: vec![api::compressor::Value::Zstd.into()],
            supported_batch_update_compressors: vec![api::compressor::Value::Zstd.into()],
            ..Default::default()
        };
        let version = |minor| Some(SemVer { major: 2, minor, ..Default::default() });
        Ok(Response::new(api::ServerCapabilities {
            cache_capabilities: Some(cache),
            low_api_version: version(0),
            high_api_version: version(3),
            ..Default::default()
        }))
    }
}
