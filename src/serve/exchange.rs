//! One request and its response, as the log and the metrics see them.

use std::net::SocketAddr;
use std::time::Instant;

use http::header::CONTENT_TYPE;
use http::{Method, Request, Response, Uri};
use tonic::{Code, Status};

use super::error::Failure;
use super::grpc;
use super::log::Log;
use super::metrics::{Call, Metrics};

pub(super) struct Exchange {
    call: Call,
    uri: Uri,
    peer: SocketAddr,
    start: Instant,
}

impl Exchange {
    pub(super) fn begin<B>(request: &Request<B>, peer: SocketAddr) -> Self {
        let content_type = request.headers().get(CONTENT_TYPE);
        // Only known methods become labels, or a client could make the metrics grow without end.
        let call = if content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc")) {
            Call { protocol: "grpc", method: grpc::known_method(request.uri()).unwrap_or("other") }
        } else {
            let method = match *request.method() {
                Method::GET => "GET",
                Method::HEAD => "HEAD",
                Method::PUT => "PUT",
                _ => "other",
            };
            Call { protocol: "http", method }
        };
        Self { call, uri: request.uri().clone(), peer, start: Instant::now() }
    }

    pub(super) fn is_grpc(&self) -> bool {
        self.call.protocol == "grpc"
    }

    /// Counts the response, and logs it if it is a refusal, which a miss is not. Its body has yet to be sent.
    pub(super) fn end<B>(self, response: &Response<B>, metrics: &Metrics, log: &Log) {
        let (code, refusal) = if self.is_grpc() {
            let status = Status::from_header_map(response.headers()).unwrap_or_else(|| Status::ok(""));
            let is_refusal = !matches!(status.code(), Code::Ok | Code::NotFound);
            (format!("{:?}", status.code()), is_refusal.then(|| status.message().to_owned()))
        } else {
            let refusal = match response.extensions().get() {
                None | Some(Failure::NotFound) => None,
                Some(failure) => Some(failure.to_string()),
            };
            (response.status().as_str().to_owned(), refusal)
        };
        if let Some(reason) = refusal {
            let (method, path, peer) = (self.call.method, self.uri.path(), self.peer);
            log.refusal(format_args!("refused {method} {path} from {peer} with {code}: {reason}"));
        }
        metrics.observe(self.call, code, self.start.elapsed());
    }
}
