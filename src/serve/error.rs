//! Why a server does not start, and why a request fails in either protocol.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use http::StatusCode;
use tonic::{Code, Status};

use crate::remote::{BlobId, MalformedDigest, SetupError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("{} holds no token; write one on each line", .0.display())]
    NoToken(PathBuf),
    #[error("{}:{line}: a token cannot have a space; start a comment with #", file.display())]
    SpaceInToken { file: PathBuf, line: usize },
    #[error("{}:{line}: the token is not UTF-8; save the file as UTF-8", file.display())]
    TokenEncoding { file: PathBuf, line: usize },
    #[error(
        "anyone who reaches this address could read the cache; give --read_token_file or --tls_ca_file, \
         or --allow_anonymous_reads if that is meant"
    )]
    OpenToAll,
    #[error(
        "tokens would cross the network in the clear; give --tls_cert_file and --tls_key_file, \
         or --allow_plaintext_tokens behind a proxy that ends TLS"
    )]
    PlaintextTokens,
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("not found")]
    NotFound,
    #[error("{0}")]
    Invalid(String),
    #[error("the bytes do not match the digest {0}")]
    Mismatch(BlobId),
    #[error("{size} bytes are over the limit of {limit}")]
    TooLarge { size: u64, limit: u64 },
    #[error("the cache has no room for this")]
    NoRoom,
    #[error("a valid token is required")]
    Unauthenticated,
    #[error("{0}")]
    Forbidden(&'static str),
    #[error("the upload stalled")]
    Stalled,
    #[error("the upstream cache failed during the transfer")]
    Upstream,
    #[error("the stored blob was damaged, and is removed")]
    Damaged,
    #[error("the cache's disk failed; the server's log has the cause")]
    Disk,
}

impl Failure {
    pub(super) fn invalid(problem: impl ToString) -> Self {
        Self::Invalid(problem.to_string())
    }

    pub(super) fn codes(&self) -> (StatusCode, Code) {
        match self {
            Self::NotFound => (StatusCode::NOT_FOUND, Code::NotFound),
            Self::Invalid(_) | Self::Mismatch(_) | Self::TooLarge { .. } => {
                (StatusCode::BAD_REQUEST, Code::InvalidArgument)
            }
            Self::NoRoom => (StatusCode::INSUFFICIENT_STORAGE, Code::ResourceExhausted),
            Self::Unauthenticated => (StatusCode::UNAUTHORIZED, Code::Unauthenticated),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, Code::PermissionDenied),
            Self::Stalled => (StatusCode::REQUEST_TIMEOUT, Code::DeadlineExceeded),
            Self::Upstream => (StatusCode::BAD_GATEWAY, Code::Unavailable),
            Self::Damaged => (StatusCode::INTERNAL_SERVER_ERROR, Code::DataLoss),
            Self::Disk => (StatusCode::INTERNAL_SERVER_ERROR, Code::Internal),
        }
    }
}

impl From<MalformedDigest> for Failure {
    fn from(error: MalformedDigest) -> Self {
        Self::invalid(error)
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let (_, code) = failure.codes();
        Self::new(code, failure.to_string())
    }
}
