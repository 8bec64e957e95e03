//! `serve`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;

use super::{Context, Exit};
use crate::config::{ConnectionFlags, parse_size};
use crate::net::{self, IdentityFiles, Network};
use crate::serve::{
    AccessSettings, AllowedHost, Rights, Server, Settings, TlsSettings, UpstreamSettings, UpstreamWrites,
};

#[derive(clap::Args)]
#[command(rename_all = "snake_case", after_help = EXAMPLES)]
pub(super) struct Serve {
    /// The directory to keep the cache in
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// HOST:PORT, or a port on loopback; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address, default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// Keep the directory within this size, such as 100G [default: what leaves a tenth of the disk free]
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    max_size: Option<u64>,
    /// Refuse larger blobs
    #[arg(long, value_name = "SIZE", value_parser = parse_limit, default_value = "32G")]
    max_blob_size: u64,
    /// Download from this HOST, HOST:PORT or *.DOMAIN for Bazel's remote downloader; repeatable
    #[arg(long, value_name = "HOST")]
    fetch_from: Vec<AllowedHost>,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    upstream: UpstreamFlags,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Access")]
struct AccessFlags {
    /// Only the tokens in this file, one a line, and those for writing may read
    #[arg(long, value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// Only the tokens in this file, one a line, may write
    #[arg(long, value_name = "FILE")]
    write_token_file: Option<PathBuf>,
    /// Let anyone read, even when not listening on loopback
    #[arg(long, conflicts_with = "read_token_file")]
    allow_anonymous_reads: bool,
    /// Take tokens without TLS when not listening on loopback, as behind a proxy that ends TLS
    #[arg(long)]
    allow_plaintext_tokens: bool,
    /// Let anyone read and write, even when not listening on loopback
    #[arg(long, conflicts_with_all = ["read_token_file", "write_token_file"])]
    allow_anonymous_writes: bool,
    /// Serve over TLS, with this certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key_file")]
    tls_cert_file: Option<PathBuf>,
    /// The key of --tls_cert_file
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
    /// Require of each client a certificate from one of these authorities
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_ca_file: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Upstream")]
struct UpstreamFlags {
    /// Ask this cache for what is missing: grpc[s]://HOST:PORT or http[s]://HOST/PATH
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// When what clients write is passed to the upstream
    #[arg(long, value_name = "WHEN", default_value = "at_once")]
    upstream_writes: When,
    /// Ask this program for the upstream's credentials; repeatable
    #[arg(long, value_name = "[HOST=]PROGRAM")]
    credential_helper: Vec<String>,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
enum When {
    AtOnce,
    OnEviction,
    Never,
}

const EXAMPLES: &str = "\
Examples:
  repofetch serve --dir=/var/cache/repofetch --max_size=100G
  repofetch serve --dir=edge --upstream=grpcs://cache.example.com";

impl Serve {
    pub(super) fn run(self, context: &Context) -> anyhow::Result<Exit> {
        let Self { dir, listen, max_size, max_blob_size, fetch_from, access, upstream } = self;
        let network = net::Settings {
            env: std::env::vars_os().collect(),
            workspace: context.invocation.places.resolve_in_workspace("."),
            credential_helpers: upstream.credential_helper.clone(),
            ..Default::default()
        };
        let file = |path: Option<PathBuf>| path.map(|path| context.invocation.places.resolve(path));
        let tls =
            file(access.tls_cert_file).zip(file(access.tls_key_file)).map(|(certificate, key)| TlsSettings {
                identity: IdentityFiles { certificate, key },
                client_roots: file(access.tls_ca_file),
            });
        let secure = if tls.is_some() { "s" } else { "" };
        let settings = Settings {
            dir: context.invocation.places.resolve(dir),
            listen,
            max_size,
            max_blob_size,
            access: AccessSettings {
                is_on_loopback: listen.ip().to_canonical().is_loopback(),
                read_token_file: file(access.read_token_file),
                write_token_file: file(access.write_token_file),
                anonymous: match (access.allow_anonymous_writes, access.allow_anonymous_reads) {
                    (true, _) => Rights::Write,
                    (false, true) => Rights::Read,
                    (false, false) => Rights::None,
                },
                allows_plaintext_tokens: access.allow_plaintext_tokens,
                tls,
            },
            upstream: upstream.settings(context)?,
            allowed_hosts: fetch_from,
            network: Arc::new(Network::new(network, context.reporter.clone(), context.interrupt.clone())?),
        };
        context.signals.leave_hangups_alone();
        let server = Server::start(settings, context.reporter.clone(), context.interrupt.clone())?;
        let address = server.address();
        let (http, grpc) = (format!("http{secure}://{address}"), format!("grpc{secure}://{address}"));
        if context.console.wants_json() {
            context
                .console
                .print_json(&serde_json::json!({ "address": address, "http": http, "grpc": grpc }))?;
        } else {
            context.console.print(format!("{http}\n{grpc}\n"))?;
        }
        server.run();
        Ok(Exit::Success)
    }
}

impl UpstreamFlags {
    fn settings(self, context: &Context) -> anyhow::Result<Option<UpstreamSettings>> {
        let Some(url) = self.upstream.filter(|url| !url.is_empty()) else { return Ok(None) };
        Ok(Some(UpstreamSettings {
            connection: self.connection.to("--upstream", &url, &context.invocation.places)?,
            writes: match self.upstream_writes {
                When::AtOnce => UpstreamWrites::AtOnce,
                When::OnEviction => UpstreamWrites::OnEviction,
                When::Never => UpstreamWrites::Never,
            },
        }))
    }
}

/// bazel-remote counts a bare number in GiB. As bytes, such a number would hold next to nothing.
fn parse_limit(text: &str) -> Result<u64, String> {
    match text.parse::<u64>() {
        Ok(number @ ..16_384) => {
            Err(format!("a number without a unit counts bytes; write {number}G if GiB are meant"))
        }
        _ => parse_size(text),
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let first = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    first.ok_or_else(|| "expected a port, or HOST:PORT such as 0.0.0.0:8080".to_owned())
}
