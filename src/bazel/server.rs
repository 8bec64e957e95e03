//! The Bazel server of an output base, seen from outside.

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use super::BazelOutputBase;

/// The kernel's number for the state of an open connection.
const ESTABLISHED: &str = "01";

/// The exit code of a command that was refused because another is running.
const LOCK_HELD: i32 = 9;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Server {
    pub(super) pid: i32,
    /// The server has no address until it listens. It always listens on loopback.
    address: Option<SocketAddr>,
    cookie: Option<String>,
}

/// The fields that we use of the request of Bazel's `CommandServer.Run`.
#[derive(Message)]
struct RunRequest {
    #[prost(string, tag = "1")]
    cookie: String,
    #[prost(string, repeated, tag = "2")]
    arguments: Vec<String>,
    #[prost(string, tag = "4")]
    client_description: String,
}

#[derive(Message)]
struct RunResponse {
    #[prost(bool, tag = "4")]
    finished: bool,
    #[prost(int32, tag = "5")]
    exit_code: i32,
}

impl Server {
    /// Returns the output base's server, if one is alive.
    pub(super) fn of(base: &BazelOutputBase) -> Option<Self> {
        let read = |name: &str| Some(std::fs::read_to_string(base.server_file(name)).ok()?.trim().to_owned());
        let pid = read("server.pid.txt")?.parse().ok().filter(|pid| *pid > 0)?;
        if test_kill_process(Pid::from_raw(pid)?) == Err(Errno::SRCH)
            || has_ended(pid, read("server.starttime"))
        {
            return None;
        }
        let address = read("command_port").and_then(|address| address.parse::<SocketAddr>().ok());
        Some(Self {
            pid,
            address: address.filter(|it| it.ip().is_loopback()),
            cookie: read("request_cookie"),
        })
    }

    /// Whether the server accepts a connection within [`ANSWER_TIMEOUT`].
    pub(super) fn is_listening(&self) -> bool {
        self.address.is_some_and(|address| TcpStream::connect_timeout(&address, ANSWER_TIMEOUT).is_ok())
    }

    /// Whether it can be shown that no command is running or waiting. To find out, this has the server run `version`,
    /// and waits up to [`ANSWER_TIMEOUT`]. The caller must hold the output base's lock.
    pub(super) fn is_idle(&self) -> bool {
        self.has_no_client()
            && self.accepts_a_command().unwrap_or_else(|error| {
                tracing::debug!(%error, "Bazel's server did not say whether it is idle");
                false
            })
    }

    /// Whether the kernel shows that no client is connected, as one is while its command waits or runs. Only Linux
    /// shows that, so elsewhere this is false.
    fn has_no_client(&self) -> bool {
        let Some(port) = self.address.map(|address| format!(":{:04X}", address.port())) else { return false };
        let tables =
            ["tcp", "tcp6"].map(|name| std::fs::read_to_string(format!("/proc/{}/net/{name}", self.pid)));
        let is_client = |line: &str| {
            let mut fields = line.split_whitespace().skip(1);
            fields.next().is_some_and(|local| local.ends_with(&port)) && fields.nth(1) == Some(ESTABLISHED)
        };
        tables.iter().any(Result::is_ok)
            && !tables.iter().flatten().flat_map(|table| table.lines()).any(is_client)
    }

    /// Sends the server `version`, and returns whether it ran that. A command goes on after its client was killed, and
    /// only the server knows of it. The server is asked directly, since a client with other startup options would
    /// restart it.
    fn accepts_a_command(&self) -> Result<bool> {
        let request = RunRequest {
            cookie: self.cookie.clone().context("it has no cookie")?,
            arguments: vec!["version".to_owned()],
            client_description: format!("pid={} (repofetch)", std::process::id()),
        };
        let address = self.address.context("it does not listen")?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let last = runtime
            .block_on(async { tokio::time::timeout(ANSWER_TIMEOUT, run(address, request)).await })??;
        Ok(last.finished && last.exit_code != LOCK_HELD)
    }
}

/// Makes one gRPC call, and returns its last response. Each message has a flag and its length in front.
async fn run(address: SocketAddr, request: RunRequest) -> Result<RunResponse> {
    let stream = tokio::net::TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let body = [&[0][..], &(request.encoded_len() as u32).to_be_bytes(), &request.encode_to_vec()].concat();
    let request = http::Request::post(format!("http://{address}/command_server.CommandServer/Run"))
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .body(Full::new(Bytes::from(body)))?;
    let mut unread = sender.send_request(request).await?.collect().await?.to_bytes();
    let mut last = RunResponse::default();
    while unread.try_get_u8().is_ok() {
        let length = (unread.try_get_u32()? as usize).min(unread.len());
        last = RunResponse::decode(unread.split_to(length))?;
    }
    Ok(last)
}

/// Whether the process is a zombie, or another than the one that started at `start_time`. In a container, often nobody
/// collects a server that has ended, and its number is soon used again.
fn has_ended(pid: i32, start_time: Option<String>) -> bool {
    /// The start time is the 22nd field, and the state the 3rd.
    const FIELDS_BETWEEN: usize = 18;
    let status = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let Some((_, fields)) = status.rsplit_once(") ") else { return false };
    let mut fields = fields.split(' ');
    fields.next() == Some("Z") || start_time.is_some_and(|time| fields.nth(FIELDS_BETWEEN) != Some(&time))
}
