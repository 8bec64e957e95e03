//! The public face of the library. What is here stays for good, so it is small: settings are the
//! command's flags, which keep their meaning from release to release anyway.

mod cache;
mod workspace;

use std::fmt;

pub use self::cache::Cache;
pub use self::workspace::{Repository, Workspace};

/// A failure. Its text says what went wrong and where, as the command would.
#[derive(Debug)]
pub struct Error(String);

impl Error {
    fn new(error: impl Into<anyhow::Error>) -> Self {
        Self(crate::report::describe(&error.into()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
