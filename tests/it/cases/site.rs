//! Serves a case's `srv/` at two origins. A URL's first segment switches on a fault.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use percent_encoding::percent_decode_str;
use regex::Regex;

use crate::support::Request;

const LOGGED_HEADERS: [&str; 2] = ["Authorization", "X-Token"];

pub struct Site(Arc<Shared>);

struct Shared {
    root: PathBuf,
    origins: [SocketAddr; 2],
    log: Mutex<BTreeSet<String>>,
    visited: Mutex<HashSet<String>>,
    stopped: AtomicBool,
}

#[derive(Default)]
struct Reply {
    status: u16,
    /// A whole line, if any.
    header: String,
    body: Vec<u8>,
    stops_halfway: bool,
}

impl Site {
    pub fn serving(root: PathBuf) -> Self {
        let listeners = ["127.0.0.1:0", "127.0.0.2:0"].map(|address| TcpListener::bind(address).unwrap());
        let origins = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
        let (log, visited, stopped) = Default::default();
        let site = Self(Arc::new(Shared { root, origins, log, visited, stopped }));
        for listener in listeners {
            let shared = Arc::clone(&site.0);
            thread::spawn(move || {
                for stream in
                    listener.incoming().flatten().take_while(|_| !shared.stopped.load(Ordering::SeqCst))
                {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || shared.converse(&stream));
                }
            });
        }
        site
    }

    pub fn origins(&self) -> [SocketAddr; 2] {
        self.0.origins
    }

    /// What was asked for since the last call.
    pub fn requests(&self) -> BTreeSet<String> {
        std::mem::take(&mut self.0.log.lock().unwrap())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.0.stopped.store(true, Ordering::SeqCst);
        // Wakes the listeners, which then close their ports.
        let _ = self.0.origins.map(TcpStream::connect);
    }
}

impl Shared {
    fn converse(&self, mut stream: &TcpStream) -> io::Result<()> {
        let origin = if stream.local_addr()? == self.origins[0] { "" } else { "other:" };
        let mut reader = BufReader::new(stream);
        while let Some(request) = Request::read(&mut reader) {
            let shown =
                |name: &str| Some(format!(" [{name}: {}]", request.headers.get(&name.to_lowercase())?));
            let headers: String = LOGGED_HEADERS.into_iter().filter_map(shown).collect();
            self.log.lock().unwrap().insert(format!("{origin}{}{headers}", request.path));

            let Reply { status, header, body, stops_halfway } = self.reply(&request);
            let head = format!("HTTP/1.1 {status} Status\r\n{header}Content-Length: {}\r\n\r\n", body.len());
            let sent = if stops_halfway { &body[..body.len() / 2] } else { &body };
            stream.write_all(&[head.as_bytes(), sent].concat())?;
            if stops_halfway {
                break;
            }
        }
        Ok(())
    }

    fn reply(&self, request: &Request) -> Reply {
        // A proxy is sent the whole URL.
        static TARGET: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"^(?:http://[^/]+)?(?:/~([a-z-]+)(\d*))?([^?]*)").unwrap());
        let parts = TARGET.captures(&request.path).unwrap();
        let [fault, number, path] = [1, 2, 3].map(|part| parts.get(part).map_or("", |part| part.as_str()));
        let first = self.visited.lock().unwrap().insert(request.path.clone());
        let bare = |status| Reply { status, ..Reply::default() };
        let redirect = |status, url: &str| Reply { header: format!("Location: {url}\r\n"), ..bare(status) };
        match fault {
            "redirect" => return redirect(number.parse().unwrap(), path),
            "redirect-away" => {
                return redirect(number.parse().unwrap(), &format!("http://{}{path}", self.origins[1]));
            }
            "loop" => return redirect(302, &request.path),
            "status" => return bare(number.parse().unwrap()),
            "once" if first => return bare(number.parse().unwrap()),
            "private" if !request.headers.contains_key("authorization") => return bare(401),
            _ => {}
        }
        let file = self.root.join(percent_decode_str(path).decode_utf8_lossy().trim_start_matches('/'));
        let Ok(body) = std::fs::read(file) else { return bare(404) };
        match (fault, request.range_start().filter(|&start| start < body.len())) {
            ("cut", _) if first => {
                Reply { status: 200, header: "Accept-Ranges: bytes\r\n".into(), body, stops_halfway: true }
            }
            (_, Some(start)) => {
                let header = format!("Content-Range: bytes {start}-{}/{}\r\n", body.len() - 1, body.len());
                Reply { header, body: body[start..].to_vec(), ..bare(206) }
            }
            ("labelled-gzip", _) => Reply { header: "Content-Encoding: gzip\r\n".into(), body, ..bare(200) },
            _ => Reply { body, ..bare(200) },
        }
    }
}
