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
    /// Without a limit, the store leaves a part of its disk free.
    pub(crate) max_size: Option<u64>,
    pub(crate) max_blob_size: u64,
    pub(crate) access: AccessSettings,
    pub(crate) upstream: Option<UpstreamSettings>,
    /// Where `FetchBlob` may download from.
    pub(crate) allowed_hosts: Vec<AllowedHost>,
    pub(crate) network: Arc<Network>,
}

#[derive(Default)]
pub(crate) struct AccessSettings {
    /// Whether only this machine can connect.
    pub(crate) is_on_loopback: bool,
    pub(crate) read_token_file: Option<PathBuf>,
    pub(crate) write_token_file: Option<PathBuf>,
    /// What the operator lets anyone do who reaches the port, on any address.
    pub(crate) anonymous: Rights,
    /// Whether tokens may cross the network without TLS.
    pub(crate) allows_plaintext_tokens: bool,
    pub(crate) tls: Option<TlsSettings>,
}

impl AccessSettings {
    pub(super) fn files(&self) -> impl Iterator<Item = &PathBuf> {
        let of_tls = self.tls.iter().flat_map(|tls| {
            [&tls.identity.certificate, &tls.identity.key].into_iter().chain(&tls.client_roots)
        });
        self.read_token_file.iter().chain(&self.write_token_file).chain(of_tls)
    }
}

/// Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rights {
    #[default]
    None,
    Read,
    Write,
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
