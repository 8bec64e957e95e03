//! Serves archives from memory, each at its position in the list.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::corpus::Archive;

/// Returns the server's URL. It waits for `delay` before each reply, and lives as long as the process.
pub fn start(archives: Vec<Archive>, delay: Duration) -> io::Result<(String, Arc<[Archive]>)> {
    let (listener, archives) = (TcpListener::bind("127.0.0.1:0")?, Arc::<[Archive]>::from(archives));
    let (url, served) = (format!("http://{}", listener.local_addr()?), Arc::clone(&archives));
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let archives = Arc::clone(&served);
            thread::spawn(move || converse(&stream, &archives, delay));
        }
    });
    Ok((url, archives))
}

fn converse(mut stream: &TcpStream, archives: &[Archive], delay: Duration) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut wanted = None;
    for line in BufReader::new(stream).lines() {
        let line = line?;
        if let Some(path) = line.strip_prefix("GET /") {
            wanted =
                path.split('.').next().and_then(|position| archives.get(position.parse::<usize>().ok()?));
        } else if line.is_empty() {
            let archive = wanted.take().ok_or(io::ErrorKind::NotFound)?;
            thread::sleep(delay);
            stream.write_all(
                format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", archive.bytes.len()).as_bytes(),
            )?;
            stream.write_all(&archive.bytes)?;
        }
    }
    Ok(())
}
