//! Cache servers on loopback: `repofetch serve`, nginx and buildbox-casd, and a proxy that spoils connections.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use tempfile::TempDir;

use super::{Running, peer, wait_until, write};

pub struct CacheServer {
    pub process: Running,
    pub address: SocketAddr,
    /// Where it keeps what it is given.
    pub dir: PathBuf,
    folder: Arc<TempDir>,
}

pub struct Reply {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: Vec<u8>,
}

impl CacheServer {
    pub fn serve(flags: &[&str]) -> Self {
        Self::serve_in(Arc::new(TempDir::new().unwrap()), flags)
    }

    /// Kills `serve`, and starts it again on the same folder.
    pub fn restart(self, flags: &[&str]) -> Self {
        drop(self.process);
        Self::serve_in(self.folder, flags)
    }

    fn serve_in(folder: Arc<TempDir>, flags: &[&str]) -> Self {
        let dir = folder.path().join("store");
        let mut command = Command::new(env!("CARGO_BIN_EXE_repofetch"));
        command.args(["serve", "--ignore_all_rc_files", "--listen=0", "--dir"]).arg(&dir).args(flags);
        let process = Running::start(&mut command);
        wait_until("the server listens", || {
            process.stdout().ends_with('\n') || process.stderr().contains("error")
        });
        let address = process.stdout().trim().rsplit('/').next().unwrap().parse();
        let address = address.unwrap_or_else(|_| panic!("{}", process.stderr()));
        Self { process, address, dir, folder }
    }

    /// With WebDAV, as `docs/remote.md` sets it up.
    pub fn nginx() -> Self {
        Self::peer(|address, dir| {
            let prefix = dir.parent().unwrap();
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
            let temporary = temporary.map(|kind| format!("{kind}_temp_path {kind};")).concat();
            let config = format!(
                "daemon off; master_process off; pid nginx.pid; events {{}}
                http {{
                    access_log off; {temporary}
                    server {{
                        listen {address};
                        location / {{
                            root store;
                            dav_methods PUT;
                            create_full_put_path on;
                            client_max_body_size 0;
                        }}
                    }}
                }}"
            );
            write(prefix.join("nginx.conf"), config);
            let mut command = Command::new(peer("nginx"));
            command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(prefix);
            command
        })
    }

    pub fn buildbox_casd() -> Self {
        Self::peer(|address, dir| {
            let mut command = Command::new(peer("buildbox-casd"));
            command.arg("--bind").arg(address.to_string()).arg(dir);
            command
        })
    }

    fn peer(command: impl FnOnce(SocketAddr, &Path) -> Command) -> Self {
        let folder = Arc::new(TempDir::new().unwrap());
        let dir = folder.path().join("store");
        fs_err::create_dir(&dir).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let process = Running::start(&mut command(address, &dir));
        wait_until("the server listens", || TcpStream::connect(address).is_ok());
        Self { process, address, dir, folder }
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}", self.address)
    }

    /// The files below `section`, which is `cas` or `ac`.
    pub fn files(&self, section: &str) -> Vec<PathBuf> {
        let members = walkdir::WalkDir::new(self.dir.join(section)).sort_by_file_name().into_iter().flatten();
        members.filter(|member| member.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
    }

    /// One HTTP request. Each of `headers` is a line without its end.
    pub fn request(&self, method: &str, path: &str, headers: &[&str], body: &[u8]) -> Reply {
        let mut stream = self.begin_request(method, path, headers, body.len());
        stream.write_all(body).unwrap();
        Reply::read(stream)
    }

    pub fn begin_request(&self, method: &str, path: &str, headers: &[&str], length: usize) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let fixed = format!("Host: test\r\nConnection: close\r\nContent-Length: {length}\r\n");
        stream.write_all(format!("{method} {path} HTTP/1.1\r\n{fixed}{headers}\r\n").as_bytes()).unwrap();
        stream
    }

    /// One sample from `/metrics`, named without `repofetch_`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let page = String::from_utf8(self.request("GET", "/metrics", &[], b"").body).unwrap();
        let value = page.lines().find_map(|line| line.strip_prefix(&format!("repofetch_{name} ")));
        value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
    }
}

impl Reply {
    pub fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let end = bytes.windows(4).position(|window| window == b"\r\n\r\n").unwrap();
        let head = String::from_utf8_lossy(&bytes[..end]).to_lowercase();
        Self { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].to_vec() }
    }
}

/// Bytes that do not compress, and are the same for each `seed`.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// What a [`Proxy`] does once this many bytes have passed it, in either direction.
#[derive(Clone, Copy)]
pub enum Mishap {
    /// Breaks that one connection.
    CutAfter(usize),
    /// Passes nothing on any more.
    StallAfter(usize),
}

pub struct Proxy {
    pub address: SocketAddr,
    passed: Arc<AtomicUsize>,
    stopped: Arc<AtomicBool>,
}

impl Proxy {
    pub fn to(target: SocketAddr, mishap: Mishap) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy =
            Self { address: listener.local_addr().unwrap(), passed: Arc::default(), stopped: Arc::default() };
        let (passed, stopped) = (Arc::clone(&proxy.passed), Arc::clone(&proxy.stopped));
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::Relaxed)) {
                let (client, server) = (Arc::new(client), Arc::new(TcpStream::connect(target).unwrap()));
                for (from, to) in [(client.clone(), server.clone()), (server, client)] {
                    let passed = Arc::clone(&passed);
                    thread::spawn(move || relay(&from, &to, &passed, mishap));
                }
            }
        });
        proxy
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{}", self.address)
    }

    pub fn bytes_passed(&self) -> usize {
        self.passed.load(Ordering::Relaxed)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
    }
}

fn relay(mut from: &TcpStream, mut to: &TcpStream, passed: &AtomicUsize, mishap: Mishap) {
    let _ = to.set_nodelay(true);
    let mut buffer = [0; 16 * 1024];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let before = passed.fetch_add(count, Ordering::Relaxed);
        match mishap {
            Mishap::CutAfter(limit) if (before..before + count).contains(&limit) => break,
            Mishap::StallAfter(limit) if before >= limit => {}
            _ if to.write_all(&buffer[..count]).is_err() => break,
            _ => {}
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}
