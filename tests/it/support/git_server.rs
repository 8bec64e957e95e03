//! `git daemon` on loopback, which counts what it sends.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

pub struct GitServer {
    address: SocketAddr,
    sent: Arc<AtomicU64>,
}

impl GitServer {
    /// Serves the repositories below `folder` until the process ends.
    pub fn start(folder: &Path) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let server = Self { address: listener.local_addr()?, sent: Arc::default() };
        let (folder, sent) = (folder.to_owned(), Arc::clone(&server.sent));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (folder, sent) = (folder.clone(), Arc::clone(&sent));
                thread::spawn(move || converse(stream, &folder, &sent));
            }
        });
        Ok(server)
    }

    pub fn url(&self, name: &str) -> String {
        format!("git://{}/{name}", self.address)
    }

    /// The bytes sent since the last call.
    pub fn sent(&self) -> u64 {
        self.sent.swap(0, Ordering::SeqCst)
    }
}

fn converse(mut stream: TcpStream, folder: &Path, sent: &AtomicU64) -> io::Result<()> {
    let mut daemon = Command::new("git");
    daemon.args(["daemon", "--inetd", "--export-all", "--log-destination=none"]);
    daemon.arg(format!("--base-path={}", folder.display()));
    daemon.env("GIT_CONFIG_GLOBAL", "/dev/null").stdin(OwnedFd::from(stream.try_clone()?));
    let mut daemon = daemon.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (mut output, mut buffer) = (daemon.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?, [0; 1 << 16]);
    while let Ok(count @ 1..) = output.read(&mut buffer) {
        sent.fetch_add(count as u64, Ordering::SeqCst);
        if stream.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    drop(output);
    _ = stream.shutdown(Shutdown::Both);
    daemon.wait().map(drop)
}
