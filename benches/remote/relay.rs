//! A link to a server on loopback, which has a latency and counts its bytes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

pub struct Relay {
    pub address: SocketAddr,
    bytes: Arc<AtomicU64>,
}

impl Relay {
    pub fn to(server: SocketAddr, round_trip: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let relay = Self { address: listener.local_addr()?, bytes: Arc::default() };
        let bytes = Arc::clone(&relay.bytes);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let bytes = Arc::clone(&bytes);
                thread::spawn(move || {
                    // TCP's handshake.
                    thread::sleep(round_trip);
                    let server = TcpStream::connect(server)?;
                    thread::scope(|scope| {
                        scope.spawn(|| carry(&client, &server, round_trip / 2, &bytes));
                        carry(&server, &client, round_trip / 2, &bytes)
                    })
                });
            }
        });
        Ok(relay)
    }

    /// In both directions, since the last call.
    pub fn take_bytes(&self) -> u64 {
        self.bytes.swap(0, Ordering::Relaxed)
    }
}

/// Reads on while earlier pieces wait, so that the delay does not limit the rate.
fn carry(mut from: &TcpStream, mut to: &TcpStream, delay: Duration, bytes: &AtomicU64) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, under_way) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::scope(|scope| {
        scope.spawn(move || {
            for (due, piece) in under_way {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                to.write_all(&piece)?;
            }
            to.shutdown(Shutdown::Write)
        });
        let (sender, mut buffer) = (sender, vec![0; 256 * 1024]);
        while let count @ 1.. = from.read(&mut buffer)? {
            bytes.fetch_add(count as u64, Ordering::Relaxed);
            _ = sender.send((Instant::now() + delay, buffer[..count].to_vec()));
        }
        Ok(())
    })
}
