//! gRPC's health check. A load balancer has no token, so it needs none.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::stream;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use tokio::time::timeout;
use tonic::body::Body;

use crate::serve::cache::UPLOAD_TIMEOUT;

pub(super) const CHECK: &str = "/grpc.health.v1.Health/Check";

/// An uncompressed message of two bytes: a `HealthCheckResponse` whose field 1 is `SERVING`.
const SERVING: &[u8] = &[0, 0, 0, 0, 2, 0x08, 0x01];
const MAX_REQUEST_SIZE: usize = 4096;

/// All services stand or fall together, so it does not matter which one the request names.
pub(super) async fn serving(request: Incoming) -> Response<Body> {
    // Some clients take an answer that overtakes their request for a broken stream.
    _ = timeout(UPLOAD_TIMEOUT, Limited::new(request, MAX_REQUEST_SIZE).collect()).await;
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", HeaderValue::from_static("0"));
    let frames = [Frame::data(Bytes::from_static(SERVING)), Frame::trailers(trailers)];
    let mut response =
        Response::new(Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>)))));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
