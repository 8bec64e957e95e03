//! Bazel's HTTP cache protocol: `GET`, `HEAD` and `PUT` on `/cas/<hash>` and `/ac/<hash>`.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, RANGE, RETRY_AFTER};
use http::{HeaderMap, Method, StatusCode};
use prost::Message;
use reqwest::{Body, RequestBuilder, Response};

use super::calls::Calls;
use super::reader::Opened;
use super::tls::Tls;
use super::{MAX_MESSAGE_SIZE, PIECE_SIZE, USER_AGENT};
use crate::digest::Digest;
use crate::remote::blob::{BlobId, Outgoing};
use crate::remote::error::{Error, root_cause};
use crate::remote::settings::SetupError;

/// The protocol has no batches, so this many requests for one list of blobs go side by side.
const PARALLEL_REQUESTS: usize = 16;

pub(super) struct Http {
    pub(super) calls: Calls,
    client: reqwest::Client,
}

impl Http {
    pub(super) fn new(calls: Calls, tls: &Tls) -> Result<Self, SetupError> {
        let tls = tls.for_http(&calls.connection).map_err(|error| SetupError::Tls(error.to_string()))?;
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(USER_AGENT)
            // Both as in Bazel's cache client. A redirect would carry secret headers to another host.
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .build()
            .map_err(|error| SetupError::Tls(root_cause(&error)))?;
        Ok(Self { calls, client })
    }

    pub(super) async fn result(&self, action: Digest) -> Result<Option<ActionResult>, Error> {
        let wrong = |problem| Error::Wrong(format!("the action result {action} {problem}"));
        let get = |headers| async move {
            let Some(mut response) = look_up(self.request(Method::GET, "ac", action, headers)).await? else {
                return Ok(None);
            };
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(broken)? {
                body.extend_from_slice(&chunk);
                if body.len() > MAX_MESSAGE_SIZE {
                    return Err(wrong("is too large"));
                }
            }
            Ok(Some(body))
        };
        let body = self.calls.run(|attempt| get(attempt.headers)).await?;
        body.map(|body| ActionResult::decode(&*body).map_err(|_| wrong("cannot be decoded"))).transpose()
    }

    pub(super) async fn put_result(&self, action: Digest, result: &ActionResult) -> Result<(), Error> {
        self.put_one("ac", action, Outgoing::from_bytes(result.encode_to_vec())).await
    }

    pub(super) async fn missing(&self, blobs: Vec<BlobId>) -> Result<Vec<BlobId>, Error> {
        stream::iter(blobs)
            .map(|blob| async move { Ok((!self.has(blob).await?).then_some(blob)) })
            .buffered(PARALLEL_REQUESTS)
            .try_filter_map(|missing| ready(Ok(missing)))
            .try_collect()
            .await
    }

    async fn has(&self, blob: BlobId) -> Result<bool, Error> {
        let head = |headers| look_up(self.request(Method::HEAD, "cas", blob.digest, headers));
        let response = self.calls.run(|attempt| head(attempt.headers)).await?;
        Ok(response.is_some_and(|response| length_of(&response).is_none_or(|length| length == blob.size)))
    }

    pub(super) async fn put(&self, blobs: Vec<Outgoing>) -> Result<(), Error> {
        stream::iter(blobs)
            .map(|blob| self.put_one("cas", blob.id.digest, blob))
            .buffer_unordered(PARALLEL_REQUESTS)
            .try_collect()
            .await
    }

    async fn put_one(&self, section: &'static str, name: Digest, blob: Outgoing) -> Result<(), Error> {
        let size = blob.id.size;
        self.calls
            .run_upload(size, |attempt| {
                let (blob, progress) = (blob.clone(), Arc::clone(&attempt.progress));
                let pieces = (0..size).step_by(PIECE_SIZE as usize).map(move |offset| {
                    progress.notify_one();
                    blob.piece(offset, PIECE_SIZE)
                });
                let request = self
                    .request(Method::PUT, section, name, attempt.headers)
                    .header(CONTENT_LENGTH, size)
                    .header(CONTENT_TYPE, "application/octet-stream")
                    .body(Body::wrap_stream(stream::iter(pieces)));
                async move {
                    let response = request.send().await.map_err(broken)?;
                    match response.status() {
                        status if status.is_success() => Ok(()),
                        status @ (StatusCode::PAYLOAD_TOO_LARGE
                        | StatusCode::BAD_REQUEST
                        | StatusCode::INSUFFICIENT_STORAGE) => {
                            Err(Error::Rejected(format!("{status}, for a blob of {size} bytes")))
                        }
                        _ => Err(failure(&response)),
                    }
                }
            })
            .await
    }

    pub(super) async fn open(&self, digest: Digest, offset: u64) -> Result<Option<Opened>, Error> {
        let get = |headers| {
            let request = self.request(Method::GET, "cas", digest, headers);
            look_up(if offset == 0 { request } else { request.header(RANGE, format!("bytes={offset}-")) })
        };
        let Some(response) = self.calls.run(|attempt| get(attempt.headers)).await? else { return Ok(None) };
        // Some servers ignore `Range`, and start again.
        let (size, mut to_skip) = match response.status() {
            StatusCode::PARTIAL_CONTENT => (None, 0),
            _ => (length_of(&response), offset),
        };
        let chunks = response.bytes_stream().map_err(broken).map_ok(move |chunk| {
            let skipped = to_skip.min(chunk.len() as u64);
            to_skip -= skipped;
            chunk.slice(skipped as usize..)
        });
        Ok(Some(Opened { size, chunks: chunks.boxed() }))
    }

    fn request(&self, method: Method, section: &str, name: Digest, headers: HeaderMap) -> RequestBuilder {
        let base = &self.calls.connection.address.url;
        self.client.request(method, format!("{base}{section}/{name}")).headers(headers)
    }
}

async fn look_up(request: RequestBuilder) -> Result<Option<Response>, Error> {
    let response = request.send().await.map_err(broken)?;
    match response.status() {
        StatusCode::OK | StatusCode::PARTIAL_CONTENT => Ok(Some(response)),
        StatusCode::NOT_FOUND | StatusCode::NO_CONTENT => Ok(None),
        _ => Err(failure(&response)),
    }
}

/// From the header, since the reply to `HEAD` has no body to measure.
fn length_of(response: &Response) -> Option<u64> {
    response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

fn failure(response: &Response) -> Error {
    let status = response.status();
    if !status.is_server_error()
        && !matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
    {
        return Error::Refused(status.to_string());
    }
    let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    Error::Unavailable { reason: status.to_string(), retry_after: seconds.map(Duration::from_secs) }
}

fn broken(error: reqwest::Error) -> Error {
    Error::unavailable(root_cause(&error.without_url()))
}
