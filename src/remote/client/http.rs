//! Bazel's HTTP cache protocol: `GET`, `HEAD` and `PUT` on `/cas/<hash>` and `/ac/<hash>`.

use std::future::ready;
use std::sync::atomic::{AtomicBool, Ordering};

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, RANGE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use prost::Message;
use tokio::sync::Semaphore;

use super::calls::Calls;
use super::compression::Compression;
use super::reader::Opened;
use super::{MAX_MESSAGE_SIZE, PARALLEL_REQUESTS};
use crate::digest::Digest;
use crate::net::{
    Downgrade, Failure, HttpClient, Redirects, RequestBody, Response, Retry, Target, next_chunk, text_of,
};
use crate::redact::redact;
use crate::remote::blob::{BlobId, Outgoing};
use crate::remote::error::{Error, quoted};

/// The body of an error or a miss is read up to this size, so that its connection can serve the next request.
const MAX_ERROR_BODY_SIZE: usize = 16 * 1024;

pub(super) struct Http {
    pub(super) calls: Calls,
    client: HttpClient,
    /// This client is for the other origins that the remote redirects to.
    elsewhere: HttpClient,
    /// All lists of blobs share these permits, or many trees at once would open a thousand connections.
    permits: Semaphore,
    was_forbidden: AtomicBool,
    was_admitted: AtomicBool,
}

/// A request, apart from the credentials that each attempt is given.
struct Request {
    method: Method,
    section: &'static str,
    name: Digest,
    headers: HeaderMap,
    body: Option<Outgoing>,
}

impl Request {
    fn new(method: Method, section: &'static str, name: Digest) -> Self {
        Self { method, section, name, headers: HeaderMap::new(), body: None }
    }

    fn body(&self) -> RequestBody {
        let frames = |blob: &Outgoing| stream::iter(blob.pieces(0)).map_ok(Frame::data);
        self.body.as_ref().map(|blob| StreamBody::new(frames(blob)).boxed_unsync()).unwrap_or_default()
    }
}

impl Http {
    pub(super) fn new(calls: Calls) -> Self {
        Self {
            client: HttpClient::new(&calls.server.connector),
            elsewhere: HttpClient::new(&calls.server.elsewhere),
            calls,
            permits: Semaphore::new(PARALLEL_REQUESTS),
            was_forbidden: AtomicBool::new(false),
            was_admitted: AtomicBool::new(false),
        }
    }

    /// Runs the request for one blob of a list, once fewer than [`PARALLEL_REQUESTS`] are running.
    pub(super) async fn with_permit<T>(&self, request: impl Future<Output = T>) -> T {
        let _permit = self.permits.acquire().await;
        request.await
    }

    pub(super) fn was_always_forbidden(&self) -> bool {
        self.was_forbidden.load(Ordering::Relaxed) && !self.was_admitted.load(Ordering::Relaxed)
    }

    pub(super) async fn result(&self, action: Digest) -> Result<Option<ActionResult>, Error> {
        let wrong = |problem| Error::Wrong(format!("the action result {action} {problem}"));
        let request = &Request::new(Method::GET, "ac", action);
        let get = |credentials| async move {
            let Some(response) = self.look_up(request, credentials).await? else { return Ok(None) };
            read_body(response, MAX_MESSAGE_SIZE).await?.ok_or_else(|| wrong("is too large")).map(Some)
        };
        let body = self.forbidden_as_miss(self.calls.run(get).await)?;
        body.map(|body| ActionResult::decode(&*body).map_err(|_| wrong("cannot be decoded"))).transpose()
    }

    pub(super) async fn put_result(&self, action: Digest, result: &ActionResult) -> Result<(), Error> {
        self.put_one("ac", action, Outgoing::from_bytes(result.encode_to_vec())).await
    }

    pub(super) async fn missing(&self, blobs: Vec<BlobId>) -> Result<Vec<BlobId>, Error> {
        stream::iter(blobs)
            .map(|blob| async move { Ok((!self.with_permit(self.has(blob)).await?).then_some(blob)) })
            .buffered(PARALLEL_REQUESTS)
            .try_filter_map(|missing| ready(Ok(missing)))
            .try_collect()
            .await
    }

    async fn has(&self, blob: BlobId) -> Result<bool, Error> {
        let response = self.find(&Request::new(Method::HEAD, "cas", blob.digest)).await?;
        Ok(response.is_some_and(|response| length_of(&response).is_none_or(|length| length == blob.size)))
    }

    pub(super) async fn put(&self, blobs: Vec<Outgoing>) -> Result<(), Error> {
        stream::iter(blobs)
            .map(|blob| self.with_permit(self.put_one("cas", blob.id.digest, blob)))
            .buffer_unordered(PARALLEL_REQUESTS)
            .try_collect()
            .await
    }

    /// Uploads one blob or result. It is never compressed, since a server might store it in that form.
    async fn put_one(&self, section: &'static str, name: Digest, blob: Outgoing) -> Result<(), Error> {
        let size = blob.id.size;
        let mut request = Request { body: Some(blob), ..Request::new(Method::PUT, section, name) };
        request.headers.insert(CONTENT_LENGTH, size.into());
        request.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        if section == "ac" {
            // A record may be replaced, so an object store must not let its own caches serve an old one.
            request.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        let request = &request;
        let put = |credentials| async move {
            let response = self.send(request, credentials).await?;
            match response.status() {
                status if status.is_success() => read_body(response, MAX_ERROR_BODY_SIZE).await.map(drop),
                status @ (StatusCode::PAYLOAD_TOO_LARGE
                | StatusCode::BAD_REQUEST
                | StatusCode::INSUFFICIENT_STORAGE) => {
                    // The body is where object stores and bazel-remote say why.
                    let explanation =
                        read_body(response, MAX_ERROR_BODY_SIZE).await.ok().flatten().unwrap_or_default();
                    let explanation = quoted(redact(String::from_utf8_lossy(&explanation).trim()));
                    let explanation =
                        if explanation.is_empty() { explanation } else { format!(" ({explanation})") };
                    Err(Error::Rejected(format!("{status}, for a blob of {size} bytes{explanation}")))
                }
                _ => Err(failure(&response)),
            }
        };
        self.calls.run_upload(size, put).await
    }

    pub(super) async fn open(
        &self,
        digest: Digest,
        offset: u64,
        wanted: Compression,
    ) -> Result<Option<Opened>, Error> {
        let mut request = Request::new(Method::GET, "cas", digest);
        if offset > 0 {
            request.headers.extend(format!("bytes={offset}-").parse().ok().map(|range| (RANGE, range)));
        } else if wanted == Compression::Zstd {
            request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("zstd"));
        }
        let Some(response) = self.find(&request).await? else { return Ok(None) };
        let is_compressed = text_of(response.headers(), CONTENT_ENCODING) == "zstd";
        let compression = if is_compressed { wanted } else { Compression::None };
        // Some servers ignore `Range`, and start again.
        let (size, mut to_skip) = match response.status() {
            StatusCode::PARTIAL_CONTENT => (None, 0),
            _ if is_compressed => (None, offset),
            _ => (length_of(&response), offset),
        };
        let chunks = response.into_data_stream().map_err(|error| Error::from(Failure::of_transport(&error)));
        let chunks = chunks.map_ok(move |chunk| {
            let skipped = to_skip.min(chunk.len() as u64);
            to_skip -= skipped;
            chunk.slice(skipped as usize..)
        });
        Ok(Some(Opened { size, chunks: compression.decode(chunks.boxed())? }))
    }

    async fn find(&self, request: &Request) -> Result<Option<Response>, Error> {
        self.forbidden_as_miss(self.calls.run(|credentials| self.look_up(request, credentials)).await)
    }

    /// Turns a 403 into a miss. S3 answers so for a missing key, to a client that may not list the bucket.
    fn forbidden_as_miss<T>(&self, result: Result<Option<T>, Error>) -> Result<Option<T>, Error> {
        let Err(Error::Forbidden) = result else { return result };
        self.was_forbidden.store(true, Ordering::Relaxed);
        Ok(None)
    }

    async fn look_up(&self, request: &Request, credentials: HeaderMap) -> Result<Option<Response>, Error> {
        let response = self.send(request, credentials).await?;
        let outcome = match response.status() {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => return Ok(Some(response)),
            StatusCode::NOT_FOUND | StatusCode::NO_CONTENT => Ok(None),
            _ => Err(failure(&response)),
        };
        _ = read_body(response, MAX_ERROR_BODY_SIZE).await;
        outcome
    }

    /// Sends a request, and follows redirects. Credentials and the client certificate go only to the remote's origin.
    async fn send(&self, request: &Request, credentials: HeaderMap) -> Result<Response, Error> {
        let base = &self.calls.server.address().url;
        let url = base.join(&format!("{}/{}", request.section, request.name)).map_err(Failure::permanent)?;
        // No digest protects a record, so a redirect must not lead from https to plain http.
        let mut redirects = Redirects::from(Target::new(url.as_str(), url.clone()), Downgrade::Refused);
        loop {
            let client = if redirects.is_at_first_origin() { &self.client } else { &self.elsewhere };
            let mut headers = redirects.headers_to_forward(&credentials);
            headers.extend(request.headers.clone());
            let response =
                client.send(request.method.clone(), redirects.hop(), headers, request.body()).await?;
            let status = response.status();
            // After any other redirect, an upload would have to become a `GET`.
            let may_follow = request.body.is_none() || matches!(status.as_u16(), 307 | 308);
            let was_redirected = may_follow
                && redirects.follow(&response).map_err(|failure| Error::Refused(failure.reason))?;
            if !was_redirected {
                self.was_admitted.fetch_or(status.is_success() || status == 404, Ordering::Relaxed);
                return Ok(response);
            }
            _ = read_body(response, MAX_ERROR_BODY_SIZE).await;
        }
    }
}

/// Reads a body into memory. Returns `None` if it is longer than `limit`.
async fn read_body(mut response: Response, limit: usize) -> Result<Option<Vec<u8>>, Error> {
    let mut body = Vec::new();
    while let Some(chunk) = next_chunk(&mut response).await? {
        body.extend_from_slice(&chunk);
        if body.len() > limit {
            return Ok(None);
        }
    }
    Ok(Some(body))
}

/// Returns the `Content-Length`. The reply to `HEAD` has no body that could be measured.
fn length_of(response: &Response) -> Option<u64> {
    text_of(response.headers(), CONTENT_LENGTH).parse().ok()
}

fn failure(response: &Response) -> Error {
    let status = response.status();
    match Retry::of_reply(status, response.headers()) {
        Retry::Transient(retry_after) => Error::Unavailable { reason: status.to_string(), retry_after },
        Retry::Forbidden => Error::Forbidden,
        _ if status == StatusCode::UNAUTHORIZED => Error::Unauthorized(status.to_string()),
        _ => Error::Refused(status.to_string()),
    }
}
