//! The Remote Asset API, by which gRPC can find a blob whose size is not known.

use bazel_remote_apis::build::bazel::remote::asset::v1::fetch_client::FetchClient;
use bazel_remote_apis::build::bazel::remote::asset::v1::{FetchBlobRequest, Qualifier};

use super::grpc_status::failure;
use super::{Client, Transport};
use crate::best_effort::best_effort;
use crate::digest::Checksum;
use crate::remote::blob::BlobId;
use crate::remote::error::Error;

impl Client {
    /// Asks a gRPC server for a blob by its checksum. The request has no URL, so the server downloads nothing.
    pub(crate) async fn find_by_checksum(&self, checksum: &Checksum) -> Result<Option<BlobId>, Error> {
        let Transport::Grpc(grpc) = &*self.0 else { return Ok(None) };
        let message = FetchBlobRequest {
            instance_name: grpc.instance(),
            uris: vec![format!("urn:{}:{}", checksum.algorithm().name(), checksum.hex())],
            qualifiers: vec![Qualifier { name: "checksum.sri".into(), value: checksum.to_string() }],
            ..Default::default()
        };
        // Many servers lack this service, or refuse such a URI. That says nothing against their cache.
        let ask = |request| async move {
            let answer = FetchClient::new(grpc.channel.clone()).fetch_blob(request).await;
            Ok(best_effort("find a blob by its checksum", answer.map_err(failure)))
        };
        let response = grpc.call("FetchBlob", message, ask).await?.map(tonic::Response::into_inner);
        let found =
            response.filter(|response| response.status.as_ref().is_none_or(|status| status.code == 0));
        Ok(found.and_then(|response| BlobId::from_api(response.blob_digest.as_ref()).ok()))
    }
}
