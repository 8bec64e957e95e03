//! The limits and the compressors that a gRPC server announces.

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;

use super::compression::Compression;
use crate::remote::error::Error;

/// This is well below gRPC's usual limit of 4 MiB on a message, which applies whatever a server announces.
const MAX_BATCH_SIZE: u64 = 1 << 20;
/// What a blob's digest and framing add to a batch, rounded up.
const BATCH_OVERHEAD: u64 = 100;

#[derive(Clone, Copy)]
pub(super) struct Capabilities {
    batch_size: u64,
    pub(super) blob_size: u64,
    refuses_results: bool,
    pub(super) for_streams: Compression,
    pub(super) for_batch_uploads: Compression,
}

impl Capabilities {
    pub(super) fn from_api(server: api::ServerCapabilities) -> Result<Self, Error> {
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
        let best = |offered: &[i32]| {
            let has_zstd = offered.contains(&api::compressor::Value::Zstd.into());
            if has_zstd { Compression::Zstd } else { Compression::None }
        };
        Ok(Self {
            batch_size: limit(cache.max_batch_total_size_bytes).min(MAX_BATCH_SIZE),
            refuses_results: cache
                .action_cache_update_capabilities
                .is_some_and(|updates| !updates.update_enabled),
            blob_size: limit(cache.max_cas_blob_size_bytes),
            for_streams: best(&cache.supported_compressors),
            for_batch_uploads: best(&cache.supported_batch_update_compressors),
        })
    }

    /// Fails if the server takes no action results, since blobs that no result names would be uploaded in vain.
    pub(super) fn for_uploads(self) -> Result<Self, Error> {
        if self.refuses_results {
            return Err(Error::Refused("it says that these credentials may not write".into()));
        }
        Ok(self)
    }

    pub(super) fn fits_a_batch(&self, size: u64) -> bool {
        size.saturating_add(BATCH_OVERHEAD) <= self.batch_size
    }

    /// Cuts a list of blobs into batches. One that fits no batch stands alone.
    pub(super) fn batches<T>(&self, blobs: Vec<T>, size_of: impl Fn(&T) -> u64) -> Vec<Vec<T>> {
        let mut batches = Vec::<Vec<T>>::new();
        let mut filled = 0_u64;
        for blob in blobs {
            let cost = size_of(&blob).saturating_add(BATCH_OVERHEAD);
            filled = filled.saturating_add(cost);
            match batches.last_mut() {
                Some(batch) if filled <= self.batch_size => batch.push(blob),
                _ => {
                    batches.push(vec![blob]);
                    filled = cost;
                }
            }
        }
        batches
    }
}
