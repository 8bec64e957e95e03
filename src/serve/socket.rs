//! A client's socket: it sends files without copying them, and drops a client that stops reading.
//!
//! hyper takes a body only as bytes in memory. So the body of a large blob consists of slices of
//! [`STAND_IN`], which hyper counts and queues but never reads. When they reach the socket, it knows
//! them by their address, and has the kernel send as many bytes of the file in their place. That
//! works only where nothing in between copies or frames them: HTTP/1, vectored writes, no TLS.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, LazyLock, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use crate::store::blobs::Blob;
use crate::tasks::lock;

/// What a client is reading cannot be evicted, so it must not take for ever.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);

/// Its pages are never touched, and so take no memory.
static STAND_IN: LazyLock<Bytes> = LazyLock::new(|| vec![0; 2 << 20].into());

pub(super) struct Socket {
    stream: TcpStream,
    files: FileQueue,
    /// Runs while the client takes nothing.
    blocked: Option<Pin<Box<Sleep>>>,
}

/// The blobs whose stand-ins are on their way to one socket, each with the offset reached.
#[derive(Clone, Default)]
pub(super) struct FileQueue(Arc<Mutex<VecDeque<(Blob, u64)>>>);

impl FileQueue {
    /// The body for `blob`, which joins the queue when the first piece is taken.
    pub(super) fn stand_ins(self, blob: Blob) -> impl Iterator<Item = Bytes> + Send {
        let (size, mut blob) = (blob.size, Some(blob));
        (0..size).step_by(STAND_IN.len()).map(move |offset| {
            lock(&self.0).extend(blob.take().map(|blob| (blob, 0)));
            STAND_IN.slice(..(size - offset).min(STAND_IN.len() as u64) as usize)
        })
    }

    fn send(&self, stream: &TcpStream, count: usize) -> io::Result<usize> {
        let mut queue = lock(&self.0);
        let (blob, offset) =
            queue.front_mut().ok_or_else(|| io::Error::other("a stand-in without a file"))?;
        let sent = send_file(stream, &blob.file, *offset, count)?;
        *offset += sent as u64;
        if *offset == blob.size {
            queue.pop_front();
        }
        Ok(sent)
    }
}

#[cfg(target_os = "linux")]
fn send_file(stream: &TcpStream, file: &File, mut offset: u64, count: usize) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(stream, file, Some(&mut offset), count)?)
}

#[cfg(not(target_os = "linux"))]
fn send_file(stream: &TcpStream, file: &File, offset: u64, count: usize) -> io::Result<usize> {
    let mut buffer = vec![0; count.min(128 * 1024)];
    let length = std::os::unix::fs::FileExt::read_at(file, &mut buffer, offset)?;
    Ok(rustix::io::write(stream, &buffer[..length])?)
}

fn is_stand_in(slice: &[u8]) -> bool {
    !slice.is_empty() && STAND_IN.as_ptr_range().contains(&slice.as_ptr())
}

impl Socket {
    pub(super) fn new(stream: TcpStream, files: FileQueue) -> Self {
        Self { stream, files, blocked: None }
    }

    fn poll_send(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let (real, rest) = slices.split_at(slices.iter().take_while(|slice| !is_stand_in(slice)).count());
        let Some(stand_in) = rest.first().filter(|_| real.iter().all(|slice| slice.is_empty())) else {
            return Pin::new(&mut self.stream).poll_write_vectored(context, real);
        };
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, || self.files.send(&self.stream, stand_in.len())) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(result) = self.poll_send(context, slices) {
            self.blocked = None;
            return Poll::Ready(result);
        }
        ready!(self.blocked.get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT))).as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
