//! Bazel's HTTP cache protocol, and the pages for operators.

use std::convert::Infallible;
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::header::{ALLOW, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use prost::Message;
use tokio::time::timeout;
use tonic::body::Body;

use super::access::{Access, Rights};
use super::cache::{Cache, UPLOAD_TIMEOUT};
use super::error::Failure;
use super::reading::Source;
use super::socket::FileQueue;
use crate::digest::{Digest, Sha256};
use crate::remote::{BlobId, MAX_MESSAGE_SIZE, parse_hash};

/// Up to here, a blob is best sent in one write together with the headers.
const SMALL_BLOB: u64 = 32 * 1024;
/// How much of a refused upload is read, so that its sender gets to see the answer.
const MAX_DISCARDED: usize = 64 << 20;
const BINARY: &str = "application/octet-stream";
const TEXT: &str = "text/plain; charset=utf-8";

enum Target {
    Blob(Digest),
    Result(Digest),
    Status,
    Metrics,
}

impl Target {
    /// What comes before `cas` or `ac` is an instance name. All instances share one cache.
    fn parse(path: &str) -> Result<Self, Failure> {
        let mut segments = path.rsplit('/');
        match (segments.next(), segments.next()) {
            (Some(hash), Some("cas")) => Ok(Self::Blob(parse_hash(hash)?)),
            (Some(hash), Some("ac")) => Ok(Self::Result(parse_hash(hash)?)),
            _ if path == "/status" => Ok(Self::Status),
            _ if path == "/metrics" => Ok(Self::Metrics),
            _ => Err(Failure::invalid("expected /cas/<sha256>, /ac/<sha256>, /status or /metrics")),
        }
    }
}

/// `files` is there if the connection can send a file without copying it.
pub(super) async fn respond(
    cache: &Arc<Cache>,
    access: &Access,
    request: Request<Incoming>,
    files: Option<FileQueue>,
) -> Response<Body> {
    let (head, mut body) = request.into_parts();
    let failure = match route(cache, access, &head, &mut body, files).await {
        Ok(response) => return response,
        Err(failure) => failure,
    };
    if head.method == Method::PUT
        && !head.headers.contains_key(EXPECT)
        && !matches!(failure, Failure::Stalled)
    {
        _ = timeout(UPLOAD_TIMEOUT, discard(body)).await;
    }
    let mut response = whole(TEXT, format!("{failure}\n"));
    (*response.status_mut(), _) = failure.codes();
    if let Failure::Unauthenticated = failure {
        response
            .headers_mut()
            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"repofetch\""));
    }
    response
}

async fn route(
    cache: &Arc<Cache>,
    access: &Access,
    head: &Parts,
    body: &mut Incoming,
    files: Option<FileQueue>,
) -> Result<Response<Body>, Failure> {
    let needed = if head.method == Method::PUT { Rights::Write } else { Rights::Read };
    access.check(&head.headers, needed).inspect_err(|_| cache.metrics.denied.add(1))?;
    // hyper leaves out the body when it answers `HEAD`.
    match (&head.method, Target::parse(head.uri.path())?) {
        (&Method::GET, Target::Blob(digest)) => get_blob(cache, digest, files).await,
        (&Method::HEAD, Target::Blob(digest)) => {
            Ok(streamed(cache.open(digest, None).await?.size(), stream::empty::<Result<_, Infallible>>()))
        }
        (&Method::GET | &Method::HEAD, Target::Result(action)) => {
            Ok(whole(BINARY, cache.result(action, None).await?.encode_to_vec()))
        }
        (&Method::GET | &Method::HEAD, Target::Status) => Ok(whole("application/json", cache.status())),
        (&Method::GET | &Method::HEAD, Target::Metrics) => {
            Ok(whole("text/plain; version=0.0.4", cache.metrics.page(&cache.store.usage())))
        }
        (&Method::PUT, Target::Blob(digest)) => {
            put_blob(cache, BlobId { digest, size: announced_size(&head.headers)? }, body).await?;
            Ok(Response::default())
        }
        (&Method::PUT, Target::Result(action)) => {
            put_result(cache, action, announced_size(&head.headers)?, body).await?;
            Ok(Response::default())
        }
        (_, target) => {
            let is_page = matches!(target, Target::Status | Target::Metrics);
            let allowed = if is_page { "GET, HEAD" } else { "GET, HEAD, PUT" };
            let mut response = whole(TEXT, format!("allowed here: {allowed}\n"));
            *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            Ok(response)
        }
    }
}

async fn get_blob(
    cache: &Arc<Cache>,
    digest: Digest,
    files: Option<FileQueue>,
) -> Result<Response<Body>, Failure> {
    let source = cache.open(digest, None).await?;
    let size = source.size();
    cache.metrics.bytes_read.add(size.unwrap_or_default());
    Ok(match (source, files) {
        (Source::Stored(blob), _) if blob.size <= SMALL_BLOB => {
            whole(BINARY, cache.read_range(&blob, 0..blob.size)?)
        }
        (Source::Stored(blob), Some(files)) => {
            streamed(size, stream::iter(files.stand_ins(blob)).map(Ok::<_, Infallible>))
        }
        (source, _) => streamed(size, cache.chunks(source, 0..u64::MAX)),
    })
}

async fn put_blob(cache: &Cache, blob: BlobId, body: &mut Incoming) -> Result<(), Failure> {
    let Some(mut upload) = cache.begin(blob).await? else {
        // The first writer won. This one still learns whether its bytes were right.
        let mut hasher = Sha256::default();
        receive(body, blob.size, |chunk| {
            hasher.update(chunk);
            Ok(())
        })
        .await?;
        return if hasher.finish() == blob.digest { Ok(()) } else { Err(Failure::Mismatch(blob)) };
    };
    receive(body, blob.size, |chunk| cache.append(&mut upload, chunk)).await?;
    cache.commit(upload).await
}

async fn put_result(
    cache: &Arc<Cache>,
    action: Digest,
    size: u64,
    body: &mut Incoming,
) -> Result<(), Failure> {
    let limit = MAX_MESSAGE_SIZE as u64;
    if size > limit {
        return Err(Failure::TooLarge { size, limit });
    }
    let mut bytes = Vec::new();
    receive(body, size, |chunk| {
        bytes.extend_from_slice(chunk);
        Ok(())
    })
    .await?;
    let result =
        ActionResult::decode(&*bytes).map_err(|_| Failure::invalid("the body is not an ActionResult"))?;
    cache.put_result(action, None, &result).await
}

fn announced_size(headers: &HeaderMap) -> Result<u64, Failure> {
    if headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        return Err(Failure::invalid("no Content-Encoding is supported"));
    }
    let value = headers.get("x-digest-sizebytes").or_else(|| headers.get(CONTENT_LENGTH));
    value
        .and_then(|value| value.to_str().ok()?.parse().ok())
        .ok_or_else(|| Failure::invalid("an upload needs Content-Length or X-Digest-SizeBytes"))
}

/// Feeds `consume` a body of exactly `size` bytes.
async fn receive(
    body: &mut Incoming,
    size: u64,
    mut consume: impl FnMut(&[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let wrong_size = || Failure::invalid(format_args!("the body is not {size} bytes long"));
    let mut left = size;
    while let Some(frame) = timeout(UPLOAD_TIMEOUT, body.frame()).await.map_err(|_| Failure::Stalled)? {
        if let Some(chunk) = frame.map_err(Failure::invalid)?.data_ref() {
            left = left.checked_sub(chunk.len() as u64).ok_or_else(wrong_size)?;
            consume(chunk)?;
        }
    }
    if left == 0 { Ok(()) } else { Err(wrong_size()) }
}

async fn discard(mut body: Incoming) {
    let mut discarded = 0;
    while discarded < MAX_DISCARDED
        && let Some(Ok(frame)) = body.frame().await
    {
        discarded += frame.data_ref().map_or(0, Bytes::len);
    }
}

fn whole(content_type: &'static str, bytes: impl Into<Bytes>) -> Response<Body> {
    let bytes = bytes.into();
    response(content_type, Some(bytes.len() as u64), Body::new(Full::new(bytes)))
}

fn streamed<E>(
    size: Option<u64>,
    chunks: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
) -> Response<Body>
where
    E: std::error::Error + Send + Sync + 'static,
{
    response(BINARY, size, Body::new(StreamBody::new(chunks.map_ok(Frame::data))))
}

fn response(content_type: &'static str, size: Option<u64>, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    if let Some(size) = size {
        response.headers_mut().insert(CONTENT_LENGTH, size.into());
    }
    response
}
