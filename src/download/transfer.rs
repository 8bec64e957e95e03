//! A download in progress: one thread writes a file, and any others wait for it or read along.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Condvar, Mutex};

use super::retry::Stop;
use super::{Attempt, Downloaded, Error};
use crate::interrupt::{Interrupt, Interrupted};
use crate::tasks::{lock, wait_a_moment};

/// The part of an attempt's file that is written.
#[derive(Clone)]
pub(super) struct Extent {
    pub(super) attempt: Attempt,
    pub(super) file: Arc<File>,
    pub(super) size: u64,
}

enum State {
    /// No attempt has bytes to show.
    Waiting,
    Growing(Extent),
    Done(Result<Downloaded, Error>),
}

pub(super) struct Transfer {
    state: Mutex<State>,
    changed: Condvar,
    pub(super) stop: Stop,
}

impl Transfer {
    pub(super) fn new(interrupt: Interrupt) -> Self {
        Self { state: Mutex::new(State::Waiting), changed: Condvar::new(), stop: Stop::new(interrupt) }
    }

    pub(super) fn grow(&self, extent: Extent) {
        self.set(State::Growing(extent));
    }

    /// Tells the readers of the growing file that the attempt has failed.
    pub(super) fn fail_attempt(&self) {
        self.set(State::Waiting);
    }

    pub(super) fn finish(&self, outcome: Result<Downloaded, Error>) {
        self.set(State::Done(outcome));
    }

    fn set(&self, state: State) {
        *lock(&self.state) = state;
        self.changed.notify_all();
    }

    fn wait_for<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> Result<T, Interrupted> {
        let mut state = lock(&self.state);
        loop {
            if let Some(found) = look(&state) {
                return Ok(found);
            }
            self.stop.check()?;
            state = wait_a_moment(&self.changed, state);
        }
    }
}

/// Cancels the transfer when the last [`Download`] that shares it goes.
pub(super) struct Interest(pub(super) Arc<Transfer>);

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.stop.abandoned.trigger();
    }
}

/// A download that was started. Dropping every handle to it cancels it.
#[derive(Clone)]
pub(crate) struct Download {
    pub(super) interest: Arc<Interest>,
    pub(super) file_name: String,
}

impl Download {
    /// Returns the last part of the first URL after rewriting, with the type hint as its suffix.
    pub(crate) fn file_name(&self) -> &str {
        &self.file_name
    }

    pub(crate) fn wait(&self) -> Result<Downloaded, Error> {
        self.interest.0.wait_for(|state| match state {
            State::Done(outcome) => Some(outcome.clone()),
            _ => None,
        })?
    }

    /// Waits for the first bytes, and returns a reader of the growing file, or `None` if the download has ended.
    ///
    /// The bytes are not verified: they count only if [`Downloaded::came_from`] this attempt.
    /// If the attempt fails, so does the reader, and [`Self::wait`] tells how the download ended.
    pub(crate) fn stream(&self) -> Option<(Box<dyn Read + Send>, Attempt)> {
        let transfer = Arc::clone(&self.interest.0);
        let first = transfer.wait_for(|state| match state {
            State::Waiting => None,
            State::Growing(extent) => Some(Some(extent.clone())),
            State::Done(_) => Some(None),
        });
        let extent = first.ok().flatten()?;
        let attempt = extent.attempt;
        Some((Box::new(Follower { transfer, extent, offset: 0 }), attempt))
    }
}

/// Reads the file of one attempt while it grows.
struct Follower {
    transfer: Arc<Transfer>,
    extent: Extent,
    offset: u64,
}

impl Follower {
    /// Waits until the file is longer than `offset` or is complete, and returns its size.
    fn await_size(&self) -> io::Result<u64> {
        let attempt = self.extent.attempt;
        self.transfer.wait_for(|state| match state {
            State::Growing(now) if now.attempt == attempt => (now.size > self.offset).then_some(Ok(now.size)),
            State::Done(Ok(downloaded)) if downloaded.came_from(&attempt) => Some(Ok(downloaded.size())),
            _ => Some(Err(io::Error::other("the download failed"))),
        })?
    }
}

impl Read for Follower {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Asking on each read also stops the unpacker early if the checksum turns out to be wrong.
        let available = self.await_size()? - self.offset;
        let wanted = buffer.len().min(available.try_into().unwrap_or(usize::MAX));
        let count = self.extent.file.read_at(&mut buffer[..wanted], self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
