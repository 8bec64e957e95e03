//! A file server on loopback, which logs requests and misbehaves on demand.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

pub struct Server {
    address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Clone, Debug)]
pub struct Served {
    pub url: String,
    pub sha256: String,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub path: String,
    /// Names are in lower case.
    pub headers: HashMap<String, String>,
}

#[derive(Clone, Debug)]
pub enum Fault {
    Status(u16),
    Redirect(String),
    /// Closes the connection halfway through the body.
    Cut,
    /// Stops halfway through the body, until [`Server::release`].
    Stall,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    files: HashMap<String, Arc<[u8]>>,
    faults: HashMap<String, VecDeque<Fault>>,
    stalled: HashSet<String>,
    log: Vec<Request>,
    stopped: bool,
}

impl Served {
    pub fn integrity(&self) -> String {
        format!(
            "sha256-{}",
            BASE64_STANDARD.encode(faster_hex::hex_decode_vec(self.sha256.as_bytes()).unwrap())
        )
    }
}

impl Server {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: listener.local_addr().unwrap(), shared: Arc::default() };
        let shared = Arc::clone(&server.shared);
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.state().stopped) {
                let shared = Arc::clone(&shared);
                thread::spawn(move || shared.converse(&stream));
            }
        });
        server
    }

    /// `path` starts with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn serve(&self, path: &str, contents: impl AsRef<[u8]>) -> Served {
        self.shared.state().files.insert(path.to_owned(), contents.as_ref().into());
        Served { url: self.url(path), sha256: super::sha256(contents) }
    }

    /// Spoils one more request for `path`.
    pub fn fault(&self, path: &str, fault: Fault) {
        self.shared.state().faults.entry(path.to_owned()).or_default().push_back(fault);
    }

    pub fn is_stalled(&self, path: &str) -> bool {
        self.shared.state().stalled.contains(path)
    }

    pub fn release(&self) {
        self.shared.state().stalled.clear();
        self.shared.released.notify_all();
    }

    /// The requests since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.state().log)
    }

    /// The paths of [`Self::requests`], sorted.
    pub fn requested_paths(&self) -> Vec<String> {
        let mut paths: Vec<_> = self.requests().into_iter().map(|request| request.path).collect();
        paths.sort();
        paths
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.state().stopped = true;
        self.release();
        // Wakes the listener, which then closes the port.
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn converse(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut reader = BufReader::new(stream);
        while let Some(request) = Request::read(&mut reader) {
            let mut state = self.state();
            if state.stopped {
                break;
            }
            let fault = state.faults.get_mut(&request.path).and_then(VecDeque::pop_front);
            let file = state.files.get(&request.path).cloned();
            state.log.push(request.clone());
            drop(state);

            let (status, headers, body) = match (&fault, &file) {
                (Some(Fault::Status(status)), _) => (*status, String::new(), &[][..]),
                (Some(Fault::Redirect(url)), _) => (302, format!("Location: {url}\r\n"), &[][..]),
                (_, None) => (404, String::new(), &[][..]),
                (_, Some(file)) => match request.range_start().filter(|&start| start < file.len()) {
                    Some(start) => {
                        let range =
                            format!("Content-Range: bytes {start}-{}/{}\r\n", file.len() - 1, file.len());
                        (206, range, &file[start..])
                    }
                    None => (200, "Accept-Ranges: bytes\r\n".to_owned(), &file[..]),
                },
            };
            let head = format!("HTTP/1.1 {status} Status\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
            let (first_half, second_half) = body.split_at(body.len() / 2);
            stream.write_all(&[head.as_bytes(), first_half].concat())?;
            match fault {
                Some(Fault::Cut) => break,
                Some(Fault::Stall) => self.stall(&request.path),
                _ => {}
            }
            stream.write_all(second_half)?;
        }
        Ok(())
    }

    fn stall(&self, path: &str) {
        let mut state = self.state();
        state.stalled.insert(path.to_owned());
        drop(self.released.wait_while(state, |state| state.stalled.contains(path) && !state.stopped));
    }
}

impl Request {
    /// One without a body. The values of a repeated header are joined.
    pub fn read(reader: &mut impl BufRead) -> Option<Self> {
        let mut lines = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let path = lines.next()?.split(' ').nth(1)?.to_owned();
        let mut headers = HashMap::<String, String>::new();
        for line in lines {
            let (name, value) = line.split_once(':')?;
            let entry = headers.entry(name.to_lowercase());
            entry.and_modify(|values| *values += ", ").or_default().push_str(value.trim());
        }
        Some(Self { path, headers })
    }

    pub fn range_start(&self) -> Option<usize> {
        self.headers.get("range")?.strip_prefix("bytes=")?.strip_suffix('-')?.parse().ok()
    }
}
