//! How a remote can fail.

use std::io;
use std::time::Duration;

/// Each message continues a sentence that starts with the remote's address.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// Another attempt may succeed, not before `retry_after` if the remote named a time.
    #[error("is unavailable: {reason}")]
    Unavailable { reason: String, retry_after: Option<Duration> },
    #[error("stalled for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    /// It will refuse the next request of this kind too.
    #[error("refused a request: {0}")]
    Refused(String),
    /// It does not want this blob or result, but may take others.
    #[error("rejected an upload: {0}")]
    Rejected(String),
    #[error("sent wrong data: {0}")]
    Wrong(String),
    /// A blob is gone that an action result named. Servers are allowed that, so it is a plain miss.
    #[error("no longer has a blob that it named")]
    Vanished,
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

    /// Whether later requests are likely to fail as this one did.
    pub(crate) fn is_lasting(&self) -> bool {
        matches!(self, Self::Unavailable { .. } | Self::Stalled(_) | Self::Refused(_))
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Local(io::Error::from(error))
    }
}

/// The innermost cause, which is the one that tells a person something.
pub(super) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// Text that the remote chose, made fit for one line of a terminal.
pub(super) fn quoted(text: impl ToString) -> String {
    const MAX_CHARACTERS: usize = 200;
    text.to_string().chars().take(MAX_CHARACTERS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
