//! An HTTP server whose answers a test decides, and proxies that lead to one fixed server.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Clone, Debug)]
pub struct Asked {
    pub method: String,
    pub path: String,
    /// Names are in lower case.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

pub struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
    is_cut: bool,
}

impl Asked {
    fn read(reader: &mut impl BufRead) -> Option<Self> {
        let mut lines = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = lines.next()?;
        let (method, rest) = first.split_once(' ')?;
        let header = |line: String| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().into()))
        };
        let headers: HashMap<String, String> = lines.filter_map(header).collect();
        let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
        reader.read_exact(&mut body).ok()?;
        Some(Self { method: method.to_owned(), path: rest.split(' ').next()?.to_owned(), headers, body })
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }
}

impl Answer {
    pub fn new(status: u16, body: impl AsRef<[u8]>) -> Self {
        Self { status, headers: String::new(), body: body.as_ref().into(), is_cut: false }
    }

    /// `lines` are headers, with a line break between them.
    pub fn with(mut self, lines: &str) -> Self {
        self.headers.extend(lines.lines().flat_map(|line| [line, "\r\n"]));
        self
    }

    /// The connection breaks halfway through the body.
    pub fn cut(self) -> Self {
        Self { is_cut: true, ..self }
    }
}

/// It listens on loopback until it is dropped.
pub struct Scripted {
    pub address: SocketAddr,
    log: Arc<Mutex<Vec<Asked>>>,
    stopped: Arc<AtomicBool>,
}

impl Scripted {
    pub fn answering(answer: impl Fn(&Asked) -> Answer + Send + Sync + 'static) -> Self {
        Self::listen(move |mut stream, log| {
            let mut reader = BufReader::new(stream);
            while let Some(asked) = Asked::read(&mut reader) {
                log.lock().unwrap().push(asked.clone());
                let Answer { status, headers, body, is_cut } = answer(&asked);
                let head =
                    format!("HTTP/1.1 {status} Status\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
                let length = if asked.method == "HEAD" { 0 } else { body.len() >> u8::from(is_cut) };
                stream.write_all(&[head.as_bytes(), &body[..length]].concat())?;
                if is_cut {
                    break;
                }
            }
            Ok(())
        })
    }

    /// An HTTP proxy that leads to `server`, whichever host it is asked for. It logs each `CONNECT`.
    pub fn http_proxy(server: SocketAddr) -> Self {
        Self::listen(move |mut client, log| {
            let mut first = [0];
            client.peek(&mut first)?;
            if first == *b"C" {
                log.lock().unwrap().extend(Asked::read(&mut BufReader::new(client)));
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
            }
            join(client, server)
        })
    }

    /// The same for SOCKS 4a and 5. It logs the host as the path, and `user:password` as the body.
    pub fn socks_proxy(server: SocketAddr) -> Self {
        Self::listen(move |mut client, log| {
            let take = |count: u8| -> io::Result<Vec<u8>> {
                let mut bytes = vec![0; count.into()];
                { client }.read_exact(&mut bytes).map(|()| bytes)
            };
            let counted = || take(take(1)?[0]);
            let until_nul =
                || std::iter::from_fn(|| take(1).ok()?.pop()).take_while(|&byte| byte != 0).collect();
            let (login, host, reply): (Vec<u8>, Vec<u8>, &[u8]) = if take(1)? == [4] {
                take(7)?;
                (until_nul(), until_nul(), &[0, 90, 0, 0, 0, 0, 0, 0])
            } else {
                let method = counted()?[0];
                { client }.write_all(&[5, method])?;
                let mut login = Vec::new();
                if method == 2 {
                    take(1)?;
                    login = [counted()?, counted()?].join(&b':');
                    { client }.write_all(&[1, 0])?;
                }
                assert_eq!(take(4)?, [5, 1, 0, 3], "it is to connect to a host by its name");
                let (host, _port) = (counted()?, take(2)?);
                (login, host, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])
            };
            let path = String::from_utf8(host).unwrap();
            log.lock().unwrap().push(Asked {
                method: "SOCKS".into(),
                path,
                headers: HashMap::new(),
                body: login,
            });
            client.write_all(reply)?;
            join(client, server)
        })
    }

    fn listen(
        converse: impl Fn(&TcpStream, &Mutex<Vec<Asked>>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Self { address: listener.local_addr().unwrap(), log: Arc::default(), stopped: Arc::default() };
        let (converse, log, stopped) =
            (Arc::new(converse), Arc::clone(&server.log), Arc::clone(&server.stopped));
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::Relaxed)) {
                let (converse, log) = (Arc::clone(&converse), Arc::clone(&log));
                thread::spawn(move || stream.set_nodelay(true).and_then(|()| converse(&stream, &log)));
            }
        });
        server
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// The requests since the last call.
    pub fn asked(&self) -> Vec<Asked> {
        std::mem::take(&mut self.log.lock().unwrap())
    }
}

impl Drop for Scripted {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
    }
}

fn join(client: &TcpStream, server: SocketAddr) -> io::Result<()> {
    let server = TcpStream::connect(server)?;
    server.set_nodelay(true)?;
    thread::scope(|scope| {
        for (mut from, mut to) in [(client, &server), (&server, client)] {
            scope.spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        }
    });
    Ok(())
}
