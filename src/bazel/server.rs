//! The Bazel server of an output base, seen from outside.

use std::path::Path;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

/// The kernel's number for the state of an open connection.
const ESTABLISHED: &str = "01";

pub(super) struct Server {
    pub(super) pid: i32,
    port: Option<u16>,
}

impl Server {
    /// `None` unless one is alive.
    pub(super) fn of(output_base: &Path) -> Option<Self> {
        let read = |name: &str| std::fs::read_to_string(output_base.join("server").join(name)).ok();
        let pid = read("server.pid.txt")?.trim().parse().ok().filter(|pid| *pid > 0)?;
        let port = read("command_port").and_then(|address| address.trim().rsplit(':').next()?.parse().ok());
        let is_alive = test_kill_process(Pid::from_raw(pid)?) != Err(Errno::SRCH) && !is_zombie(pid);
        is_alive.then_some(Self { pid, port })
    }

    /// A client stays connected for as long as its command runs. Only Linux shows that.
    pub(super) fn is_busy(&self) -> bool {
        let Some(port) = self.port.map(|port| format!(":{port:04X}")) else { return false };
        let tables =
            ["tcp", "tcp6"].map(|name| std::fs::read_to_string(format!("/proc/{}/net/{name}", self.pid)));
        tables.iter().flatten().flat_map(|table| table.lines()).any(|line| {
            let mut fields = line.split_whitespace().skip(1);
            fields.next().is_some_and(|local| local.ends_with(&port)) && fields.nth(1) == Some(ESTABLISHED)
        })
    }
}

pub(crate) fn has_server(output_base: &Path) -> bool {
    Server::of(output_base).is_some()
}

/// In a container, often nobody collects a server that has ended.
fn is_zombie(pid: i32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    status.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('Z'))
}
