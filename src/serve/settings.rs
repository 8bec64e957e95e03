//! How a server is set up.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::origins::AllowedHost;
use crate::net::{IdentityFiles, Network};
use crate::remote::Connection;

pub(crate) struct Settings {
    pub(crate) dir: PathBuf,
    pub(crate) listen: SocketAddr,
    pub(crate) max_size: Option<u64>,
    pub(crate) max_blob_size: u64,
    pub(crate) read_token_file: Option<PathBuf>,
    pub(crate) write_token_file: Option<PathBuf>,
    pub(crate) anonymous_writes: AnonymousWrites,
    pub(crate) tls: Option<TlsSettings>,
    pub(crate) upstream: Option<UpstreamSettings>,
    /// Where `FetchBlob` may download from.
    pub(crate) allowed_hosts: Vec<AllowedHost>,
    pub(crate) network: Arc<Network>,
}

/// Where a server that has no tokens takes writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AnonymousWrites {
    OnLoopback,
    Anywhere,
}

pub(crate) struct TlsSettings {
    pub(crate) identity: IdentityFiles,
    /// If given, every client must show a certificate that one of these signed.
    pub(crate) client_roots: Option<PathBuf>,
}

pub(crate) struct UpstreamSettings {
    pub(crate) connection: Connection,
    pub(crate) writes: UpstreamWrites,
}

/// When what clients write is passed to the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum UpstreamWrites {
    AtOnce,
    OnEviction,
    Never,
}
