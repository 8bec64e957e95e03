//! The error for a wrong flag or rc file.

use std::fmt::Display;

/// A mistake in how the program was called.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(String);

impl Usage {
    pub(crate) fn error(message: impl Display) -> anyhow::Error {
        Self(message.to_string()).into()
    }
}
