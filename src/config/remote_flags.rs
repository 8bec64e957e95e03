//! The flags for a remote cache.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::places::Places;
use super::spelling::split_at_equals;
use super::values::parse_duration;
use super::{BazelFlags, Invocation, Usage};
use crate::gate::Uploads;
use crate::net::IdentityFiles;
use crate::remote::{self, Address, Connection};

/// In `.bazelrc` or on Bazel's command line, these flags describe Bazel's remote, which need not be ours. So they are
/// renamed to the hidden flags of [`BazelsRemoteFlags`].
pub(super) const FOR_BAZELS_REMOTE: [&str; 7] = [
    "remote_header",
    "remote_instance_name",
    "remote_retries",
    "remote_timeout",
    "tls_certificate",
    "tls_client_certificate",
    "tls_client_key",
];

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Remote cache")]
pub(crate) struct RemoteFlags {
    /// The shared cache to try after the local one: grpc[s]://HOST:PORT or http[s]://HOST/PATH; empty turns it off
    #[arg(long, value_name = "URL")]
    remote_repository_cache: Option<String>,
    /// Upload the downloads and repositories that the remote cache lacks
    #[arg(long)]
    remote_repository_cache_upload: bool,
    /// When uploading, also upload the results of module extensions
    #[arg(long, hide_short_help = true)]
    remote_repository_cache_upload_extensions: bool,
    /// Upload a large repository only as a whole, and not also file by file
    #[arg(long, hide_short_help = true)]
    noremote_repository_cache_upload_files: bool,
    #[command(flatten)]
    connection: ConnectionFlags,
    #[command(flatten)]
    for_bazel: BazelsRemoteFlags,
}

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case")]
struct BazelsRemoteFlags {
    #[arg(long, hide = true)]
    bazel_remote_header: Vec<OsString>,
    #[arg(long, hide = true)]
    bazel_remote_instance_name: Option<String>,
    #[arg(long, hide = true)]
    bazel_remote_retries: Option<u32>,
    #[arg(long, hide = true, value_parser = parse_timeout)]
    bazel_remote_timeout: Option<Duration>,
    #[arg(long, hide = true)]
    bazel_tls_certificate: Option<OsString>,
    #[arg(long, hide = true)]
    bazel_tls_client_certificate: Option<OsString>,
    #[arg(long, hide = true)]
    bazel_tls_client_key: Option<OsString>,
}

// Addresses and headers are checked after clap, whose errors would quote their secrets.
#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case")]
pub(crate) struct ConnectionFlags {
    /// Send this header with each request; repeatable
    #[arg(long, value_name = "NAME=VALUE", alias = "remote_cache_header")]
    remote_header: Vec<OsString>,
    /// The instance name for gRPC requests
    #[arg(long, value_name = "NAME")]
    remote_instance_name: Option<String>,
    /// Give up on a remote that does not answer its first request within this time
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout, default_value = "3s", hide_short_help = true)]
    remote_connect_timeout: Duration,
    /// Give up on a remote that makes no progress on any request for this long [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout, hide_short_help = true)]
    remote_timeout: Option<Duration>,
    /// How many times a request is retried after a transient failure [default: 3]
    #[arg(long, value_name = "COUNT", hide_short_help = true)]
    remote_retries: Option<u32>,
    /// Check the remote's certificate against these authorities, instead of the system's
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    tls_certificate: Option<OsString>,
    /// Present this client certificate to the remote
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    tls_client_certificate: Option<OsString>,
    /// The private key of --tls_client_certificate
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    tls_client_key: Option<OsString>,
}

impl RemoteFlags {
    pub(crate) fn settings(self, invocation: &Invocation) -> anyhow::Result<Option<remote::Settings>> {
        let Some(url) = self.remote_repository_cache.filter(|url| !url.is_empty()) else { return Ok(None) };
        let uploads =
            match (self.remote_repository_cache_upload, self.remote_repository_cache_upload_extensions) {
                (false, _) => Uploads::Nothing,
                (true, false) => Uploads::Repositories,
                (true, true) => Uploads::Extensions,
            };
        let is_same_remote =
            url.parse().is_ok_and(|ours| is_bazels_remote(&ours, &invocation.applied.command));
        let flags =
            if is_same_remote { self.for_bazel.fill_gaps_in(self.connection) } else { self.connection };
        let connection = flags.to("--remote_repository_cache", &url, &invocation.places)?;
        let uploads_files = !self.noremote_repository_cache_upload_files;
        Ok(Some(remote::Settings { connection, uploads, uploads_files }))
    }
}

/// Tells whether `ours` is the server of Bazel's remote cache, which is its `--remote_cache` or else its executor.
fn is_bazels_remote(ours: &Address, flags: &BazelFlags) -> bool {
    let last = |flag| flags.last(flag)?.to_str().filter(|url| !url.is_empty());
    let bazels = last("remote_cache").or_else(|| last("remote_executor"));
    bazels.and_then(|url| url.parse().ok()).is_some_and(|bazels| ours.is_same_server(&bazels))
}

impl BazelsRemoteFlags {
    fn fill_gaps_in(self, ours: ConnectionFlags) -> ConnectionFlags {
        ConnectionFlags {
            remote_header: [self.bazel_remote_header, ours.remote_header].concat(),
            remote_instance_name: ours.remote_instance_name.or(self.bazel_remote_instance_name),
            remote_retries: ours.remote_retries.or(self.bazel_remote_retries),
            remote_timeout: ours.remote_timeout.or(self.bazel_remote_timeout),
            tls_certificate: ours.tls_certificate.or(self.bazel_tls_certificate),
            tls_client_certificate: ours.tls_client_certificate.or(self.bazel_tls_client_certificate),
            tls_client_key: ours.tls_client_key.or(self.bazel_tls_client_key),
            ..ours
        }
    }
}

impl ConnectionFlags {
    /// Describes a connection to `url`. An error about the URL names `flag`, which gave it.
    pub(crate) fn to(self, flag: &str, url: &str, places: &Places) -> anyhow::Result<Connection> {
        let file = |path: Option<OsString>| {
            path.filter(|path| !path.is_empty()).map(|path| places.resolve_in_workspace(path))
        };
        let tls_identity = match (file(self.tls_client_certificate), file(self.tls_client_key)) {
            (Some(certificate), Some(key)) => Some(IdentityFiles { certificate, key }),
            (None, None) => None,
            _ => {
                return Err(Usage::error(
                    "give both --tls_client_certificate and --tls_client_key, or neither",
                ));
            }
        };
        let headers: Option<HeaderMap> = self.remote_header.iter().map(|text| parse_header(text)).collect();
        Ok(Connection {
            address: url.parse().map_err(|error| Usage::error(format_args!("{flag}: {error}")))?,
            instance_name: self.remote_instance_name.unwrap_or_default(),
            headers: headers
                .ok_or_else(|| Usage::error("--remote_header: expected NAME=VALUE, on one line"))?,
            tls_certificate: file(self.tls_certificate),
            tls_identity,
            connect_timeout: self.remote_connect_timeout,
            timeout: self.remote_timeout.unwrap_or(Duration::from_secs(10)),
            retries: self.remote_retries.unwrap_or(3),
        })
    }
}

fn parse_header(text: &OsStr) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = split_at_equals(text);
    let mut value = HeaderValue::from_bytes(value?.as_bytes().trim_ascii()).ok()?;
    value.set_sensitive(true);
    Some((name.to_str()?.parse().ok()?, value))
}

/// Parses a timeout. As in Bazel, a bare number counts seconds. Zero means no limit.
fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = text.parse().map(Duration::from_secs).or_else(|_| parse_duration(text))?;
    Ok(if timeout.is_zero() { Duration::MAX } else { timeout })
}
