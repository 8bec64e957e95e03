//! The one error of the library.

use std::{fmt, io};

use crate::config::Usage;
use crate::download;
use crate::failure::find;
use crate::report::describe;
use crate::workspace::NoSuchRepository;

/// A failure. Its text says what went wrong and where, as the command would.
///
/// Its [`source`](std::error::Error::source) is the failed download or the [`io::Error`] behind it, if any.
pub struct Error {
    kind: ErrorKind,
    inner: anyhow::Error,
}

/// What a caller can tell about an [`Error`] without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A flag or an rc file is wrong, or there is no workspace.
    Usage,
    /// The workspace has no repository of a name that was asked for.
    NoSuchRepository,
    /// A file could not be downloaded, or had the wrong checksum.
    Download,
    /// The system refused to read or write a file, or to start a program.
    Io,
    /// A [`Cancellation`](super::Cancellation) stopped the call.
    Cancelled,
    /// Anything else, such as a rule that calls `fail`. A later release may give it a kind of its own.
    Other,
}

impl Error {
    pub(super) fn new(error: impl Into<anyhow::Error>) -> Self {
        let inner = error.into();
        let kind = if find::<Usage>(&inner).is_some() || inner.is::<clap::Error>() {
            ErrorKind::Usage
        } else if inner.is::<NoSuchRepository>() {
            ErrorKind::NoSuchRepository
        } else if find::<download::Error>(&inner).is_some() {
            ErrorKind::Download
        } else if find::<io::Error>(&inner).is_some() {
            ErrorKind::Io
        } else {
            ErrorKind::Other
        };
        Self { kind, inner }
    }

    pub(super) fn of_kind(kind: ErrorKind, inner: anyhow::Error) -> Self {
        Self { kind, inner }
    }

    /// Which kind of failure it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe(&self.inner))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error").field("kind", &self.kind).field("text", &self.to_string()).finish()
    }
}

impl std::error::Error for Error {
    // Only these causes are sure to hold no secret.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match find::<download::Error>(&self.inner) {
            Some(download) => Some(download),
            None => Some(find::<io::Error>(&self.inner)?),
        }
    }
}
