//! Tells a server that has stalled from one that is busy, or from a thin link that many requests share.

use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::tasks::lock;

/// Progress is counted in steps of this many bytes, so that a server that only trickles still times out.
const BYTES_PER_STEP: usize = 64 * 1024;
/// However well other requests to the server do, one wait ends after this many times its timeout.
const MAX_TIMEOUTS: u32 = 30;

/// The time of a server's last progress, over all connections to it.
pub(crate) struct Progress {
    bytes: AtomicUsize,
    last_step: Mutex<Instant>,
}

impl Default for Progress {
    fn default() -> Self {
        Self { bytes: AtomicUsize::new(0), last_step: Mutex::new(Instant::now()) }
    }
}

impl Progress {
    /// Notes progress. Callers also note each answer, however short it is.
    pub(crate) fn step(&self) {
        *lock(&self.last_step) = Instant::now();
    }

    fn count(&self, bytes: usize) {
        if self.bytes.fetch_add(bytes, Ordering::Relaxed) % BYTES_PER_STEP + bytes >= BYTES_PER_STEP {
            self.step();
        }
    }
}

/// Adds up how long one transfer has waited since the server's last progress.
#[derive(Default)]
pub(crate) struct Watchdog {
    waited: Duration,
    last_step: Option<Instant>,
}

impl Watchdog {
    /// Awaits `future`. Returns `None` once this transfer has waited for `timeout` with no progress by the server.
    pub(crate) async fn wait<T>(
        &mut self,
        progress: &Progress,
        timeout: Duration,
        future: impl Future<Output = T>,
    ) -> Option<T> {
        let mut future = pin!(future);
        let start = Instant::now();
        let mut since = start;
        while start.elapsed() < timeout.saturating_mul(MAX_TIMEOUTS) {
            let last_step = *lock(&progress.last_step);
            if self.last_step.replace(last_step) != Some(last_step) {
                self.waited = Duration::ZERO;
                since = since.max(last_step);
            }
            let left = timeout.checked_sub(self.waited + since.elapsed())?;
            if let Ok(value) = tokio::time::timeout(left, &mut future).await {
                self.waited += since.elapsed();
                return Some(value);
            }
        }
        None
    }
}

/// A connection whose bytes, in both directions, count as progress.
pub(super) struct Metered<S> {
    pub(super) stream: S,
    pub(super) progress: Arc<Progress>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.progress.count(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
        self.progress.count(count);
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
