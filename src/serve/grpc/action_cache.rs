//! The ActionCache service.

use prost::Message;
use tonic::{Request, Response};

use super::{Reply, Services, api, blob_id, require_sha256};

/// Blobs are inlined in a result only while it stays within this size.
const MAX_INLINED_SIZE: u64 = 1 << 20;

#[tonic::async_trait]
impl api::action_cache_server::ActionCache for Services {
    async fn get_action_result(
        &self,
        request: Request<api::GetActionResultRequest>,
    ) -> Reply<api::ActionResult> {
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        let action = blob_id(request.action_digest.as_ref())?;
        let mut result = self.cache.result(action.digest, Some(action.size)).await?;

        let mut room = MAX_INLINED_SIZE.saturating_sub(result.encoded_len() as u64);
        let files =
            result.output_files.iter_mut().filter(|file| request.inline_output_files.contains(&file.path));
        let mut wanted: Vec<_> = files.map(|file| (&file.digest, &mut file.contents)).collect();
        wanted.extend(request.inline_stdout.then_some((&result.stdout_digest, &mut result.stdout_raw)));
        wanted.extend(request.inline_stderr.then_some((&result.stderr_digest, &mut result.stderr_raw)));
        for (digest, contents) in wanted {
            if let Ok(blob) = blob_id(digest.as_ref())
                && blob.size <= room
                && let Ok(bytes) = self.cache.read(blob).await
            {
                room -= blob.size;
                *contents = bytes;
            }
        }
        Ok(Response::new(result))
    }

    async fn update_action_result(
        &self,
        request: Request<api::UpdateActionResultRequest>,
    ) -> Reply<api::ActionResult> {
        let request = request.into_inner();
        require_sha256(request.digest_function)?;
        let action = blob_id(request.action_digest.as_ref())?;
        let result =
            request.action_result.ok_or_else(|| tonic::Status::invalid_argument("no action result"))?;
        self.cache.put_result(action.digest, Some(action.size), &result).await?;
        Ok(Response::new(result))
    }
}
