//! Bazel's HTTP cache protocol, and the pages for operators.

use std::convert::Infallible;
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::ActionResult;
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::header::{
    ACCEPT_ENCODING, ALLOW, AsHeaderName, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE,
    EXPECT, RANGE, VARY, WWW_AUTHENTICATE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use prost::Message;
use tokio::time::timeout;
use tonic::body::Body;

use super::access::Access;
use super::cache::{Cache, UPLOAD_TIMEOUT};
use super::compression::Compression;
use super::error::Failure;
use super::range::RequestedRange;
use super::reading::Source;
use super::settings::Rights;
use super::upload::Upload;
use crate::digest::Digest;
use crate::remote::{BlobId, MAX_MESSAGE_SIZE, parse_hash};

/// A blob up to this size is sent in one write together with the headers.
const SMALL_BLOB: u64 = 32 * 1024;
/// This much of a refused upload is read, so that its sender gets to see the answer.
const MAX_DISCARDED: usize = 64 << 20;
const BINARY: &str = "application/octet-stream";
const TEXT: &str = "text/plain; charset=utf-8";

enum Route {
    Blob(Digest),
    Result(Digest),
    Status,
    Metrics,
}

impl Route {
    /// What comes before `cas` or `ac` is an instance name. All instances share one cache.
    fn parse(path: &str) -> Result<Self, Failure> {
        let mut segments = path.rsplit('/');
        match (segments.next(), segments.next()) {
            (Some(hash), Some("cas")) => Ok(Self::Blob(parse_hash(hash)?)),
            (Some(hash), Some("ac")) => Ok(Self::Result(parse_hash(hash)?)),
            _ if path == "/status" => Ok(Self::Status),
            _ if path == "/metrics" => Ok(Self::Metrics),
            _ => Err(Failure::invalid("expected /cas/<sha256>, /ac/<sha256>, /status, /metrics or /healthz")),
        }
    }
}

/// Answers one request. A response that refuses carries its [`Failure`] as an extension, for the log.
pub(super) async fn respond(
    cache: &Arc<Cache>,
    access: &Access,
    request: Request<Incoming>,
) -> Response<Body> {
    let (head, mut body) = request.into_parts();
    let failure = match route(cache, access, &head, &mut body).await {
        Ok(response) => return response,
        Err(failure) => failure,
    };
    if head.method == Method::PUT
        && !head.headers.contains_key(EXPECT)
        && !matches!(failure, Failure::Stalled)
    {
        _ = timeout(UPLOAD_TIMEOUT, discard(body)).await;
    }
    let mut response = buffered(TEXT, format!("{failure}\n"));
    (*response.status_mut(), _) = failure.codes();
    if let Failure::Unauthenticated = failure {
        response
            .headers_mut()
            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"repofetch\""));
    }
    response.extensions_mut().insert(failure);
    response
}

async fn route(
    cache: &Arc<Cache>,
    access: &Access,
    head: &Parts,
    body: &mut Incoming,
) -> Result<Response<Body>, Failure> {
    if head.uri.path() == "/healthz" && matches!(head.method, Method::GET | Method::HEAD) {
        return Ok(buffered(TEXT, "ok\n"));
    }
    let needed = if head.method == Method::PUT { Rights::Write } else { Rights::Read };
    access.check(&head.uri, &head.headers, needed).inspect_err(|_| cache.metrics.denied.add(1))?;
    // hyper leaves out the body when it answers `HEAD`.
    match (&head.method, Route::parse(head.uri.path())?) {
        (&Method::GET, Route::Blob(digest)) => get_blob(cache, digest, &head.headers).await,
        (&Method::HEAD, Route::Blob(digest)) => {
            Ok(streamed(cache.open(digest, None).await?.size(), stream::empty::<Result<_, Infallible>>()))
        }
        (&Method::GET | &Method::HEAD, Route::Result(action)) => {
            Ok(buffered(BINARY, cache.result(action, None).await?.encode_to_vec()))
        }
        (&Method::GET | &Method::HEAD, Route::Status) => Ok(buffered("application/json", cache.status())),
        (&Method::GET | &Method::HEAD, Route::Metrics) => {
            Ok(buffered("text/plain; version=0.0.4", cache.metrics.page(&cache.store.usage())))
        }
        (&Method::PUT, Route::Blob(digest)) => {
            put_blob(cache, digest, &head.headers, body).await?;
            Ok(Response::default())
        }
        (&Method::PUT, Route::Result(action)) => {
            put_result(cache, action, &head.headers, body).await?;
            Ok(Response::default())
        }
        (_, target) => {
            let is_page = matches!(target, Route::Status | Route::Metrics);
            let allowed = if is_page { "GET, HEAD" } else { "GET, HEAD, PUT" };
            let mut response = buffered(TEXT, format!("allowed here: {allowed}\n"));
            *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            Ok(response)
        }
    }
}

async fn get_blob(
    cache: &Arc<Cache>,
    digest: Digest,
    headers: &HeaderMap,
) -> Result<Response<Body>, Failure> {
    let source = cache.open(digest, None).await?;
    let size = source.size();
    // A blob never changes, so `If-Range` always holds.
    if let Some((header, size)) = text(headers, RANGE).zip(size) {
        match RequestedRange::parse(header, size) {
            RequestedRange::Whole => {}
            RequestedRange::Part(part) => {
                let length = part.end - part.start;
                let range = format!("{}-{}/{size}", part.start, part.end - 1);
                cache.metrics.bytes_read.add(length);
                return Ok(ranged(
                    StatusCode::PARTIAL_CONTENT,
                    &range,
                    streamed(Some(length), cache.chunks(source, part)),
                ));
            }
            RequestedRange::Unsatisfiable => {
                return Ok(ranged(
                    StatusCode::RANGE_NOT_SATISFIABLE,
                    &format!("*/{size}"),
                    buffered(TEXT, ""),
                ));
            }
        }
    }
    cache.metrics.bytes_read.add(size.unwrap_or_default());
    if text(headers, ACCEPT_ENCODING).is_some_and(accepts_zstd) {
        let mut response = streamed(None, Compression::Zstd.encode(cache.chunks(source, 0..u64::MAX))?);
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("zstd"));
        response.headers_mut().insert(VARY, ACCEPT_ENCODING.into());
        return Ok(response);
    }
    Ok(match source {
        Source::Stored(blob) if blob.size <= SMALL_BLOB => {
            buffered(BINARY, cache.read_range(&blob, 0..blob.size)?)
        }
        source => streamed(size, cache.chunks(source, 0..u64::MAX)),
    })
}

fn accepts_zstd(codings: &str) -> bool {
    codings.split(',').any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, ""));
        let weight = weight.trim().strip_prefix("q=").and_then(|weight| weight.parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("zstd") && weight != Some(0.0)
    })
}

async fn put_blob(
    cache: &Cache,
    digest: Digest,
    headers: &HeaderMap,
    body: &mut Incoming,
) -> Result<(), Failure> {
    let (size, compression) = announced(headers)?;
    let mut upload = Upload::begin(cache, BlobId { digest, size }, compression).await?;
    while let Some(chunk) = next_chunk(body).await? {
        upload.receive(chunk).await?;
    }
    upload.finish().await
}

async fn put_result(
    cache: &Arc<Cache>,
    action: Digest,
    headers: &HeaderMap,
    body: &mut Incoming,
) -> Result<(), Failure> {
    let (size, compression) = announced(headers)?;
    let limit = MAX_MESSAGE_SIZE as u64;
    if size > limit {
        return Err(Failure::TooLarge { size, limit });
    }
    let wrong_size = || Failure::invalid(format_args!("the body is not {size} bytes long"));
    let mut bytes = Vec::new();
    let mut decoder = compression.decoder()?;
    while let Some(mut chunk) = next_chunk(body).await? {
        while let Some(piece) = decoder.next(&mut chunk)? {
            bytes.extend_from_slice(&piece);
            if bytes.len() as u64 > size {
                return Err(wrong_size());
            }
        }
    }
    if bytes.len() as u64 != size {
        return Err(wrong_size());
    }
    let result =
        ActionResult::decode(&*bytes).map_err(|_| Failure::invalid("the body is not an ActionResult"))?;
    cache.put_result(action, None, &result).await
}

/// Returns the plain size of an upload, and how it is compressed.
fn announced(headers: &HeaderMap) -> Result<(u64, Compression), Failure> {
    let compression = match headers.get(CONTENT_ENCODING).map(HeaderValue::as_bytes) {
        None | Some(b"identity") => Compression::Identity,
        Some(b"zstd") => Compression::Zstd,
        Some(_) => return Err(Failure::invalid("the only Content-Encoding here is zstd")),
    };
    let length = if compression == Compression::Identity { text(headers, CONTENT_LENGTH) } else { None };
    let size = text(headers, "x-digest-sizebytes").or(length).and_then(|size| size.parse().ok());
    let unknown = || Failure::invalid("an upload needs X-Digest-SizeBytes, or Content-Length if it is plain");
    Ok((size.ok_or_else(unknown)?, compression))
}

fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Failure> {
    let frame = timeout(UPLOAD_TIMEOUT, body.frame()).await.map_err(|_| Failure::Stalled)?;
    // Trailers count as an empty chunk.
    Ok(frame.transpose().map_err(Failure::invalid)?.map(|frame| frame.into_data().unwrap_or_default()))
}

async fn discard(mut body: Incoming) {
    let mut discarded = 0;
    while discarded < MAX_DISCARDED
        && let Some(Ok(frame)) = body.frame().await
    {
        discarded += frame.data_ref().map_or(0, Bytes::len);
    }
}

fn ranged(status: StatusCode, range: &str, mut response: Response<Body>) -> Response<Body> {
    *response.status_mut() = status;
    response
        .headers_mut()
        .extend(format!("bytes {range}").parse().ok().map(|value: HeaderValue| (CONTENT_RANGE, value)));
    response
}

fn buffered(content_type: &'static str, bytes: impl Into<Bytes>) -> Response<Body> {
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
