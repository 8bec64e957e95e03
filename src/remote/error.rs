//! How a remote can fail.

use std::io;
use std::time::Duration;

use crate::digest::Digest;
use crate::net::{Failure, Retry};

/// Each message continues a sentence that starts with the remote's address.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// Another attempt may succeed, not before `retry_after` if the remote named a time.
    #[error("is unavailable: {reason}")]
    Unavailable { reason: String, retry_after: Option<Duration> },
    /// No connection can be made, and a retry will not help.
    #[error("is unavailable: {0}")]
    Unusable(String),
    #[error("stalled for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    /// The remote will refuse the next request of this kind too.
    #[error("refused a request: {0}")]
    Refused(String),
    /// The remote does not accept the credentials. New ones may help.
    #[error("refused a request: {0}")]
    Unauthorized(String),
    /// The remote answered 403, which an object store also says of a key that it does not have.
    #[error("refused a request: 403 Forbidden")]
    Forbidden,
    /// The remote does not want this blob or result, but may take others.
    #[error("rejected an upload: {0}")]
    Rejected(String),
    #[error("sent wrong data: {0}")]
    Wrong(String),
    /// A blob is gone that an action result named. Servers are allowed that, so it is a plain miss.
    #[error("no longer has a blob that it named")]
    Vanished,
    /// All that arrived had its digest, so the fault is this machine's: a limit, or a disk that cannot hold the tree.
    #[error("has a tree of {repository} that cannot be unpacked here: {problem}")]
    Unpacking { repository: String, problem: String },
    #[error("could not be used: {0}")]
    Local(#[from] io::Error),
    /// The user interrupted, or another request found the remote broken.
    #[error("was not waited for")]
    Abandoned,
}

impl Error {
    pub(super) fn unavailable(reason: impl Into<String>) -> Self {
        Self::Unavailable { reason: reason.into(), retry_after: None }
    }

    pub(super) fn mismatch(digest: Digest) -> Self {
        Self::Wrong(format!("blob {digest} does not match its digest"))
    }

    /// Returns whether later requests are likely to fail as this one did.
    pub(crate) fn is_lasting(&self) -> bool {
        !matches!(
            self,
            Self::Rejected(_)
                | Self::Wrong(_)
                | Self::Vanished
                | Self::Unpacking { .. }
                | Self::Local(_)
                | Self::Abandoned
        )
    }
}

impl From<Failure> for Error {
    fn from(Failure { retry, reason }: Failure) -> Self {
        match retry {
            Retry::Transient(retry_after) => Self::Unavailable { reason: quoted(reason), retry_after },
            Retry::Unreachable => Self::unavailable(reason),
            _ => Self::Unusable(reason),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Local(io::Error::from(error))
    }
}

/// Shortens text that the remote chose, and blanks its control characters, so that it is safe in a terminal.
pub(super) fn quoted(text: impl ToString) -> String {
    const MAX_CHARACTERS: usize = 200;
    text.to_string().chars().take(MAX_CHARACTERS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
