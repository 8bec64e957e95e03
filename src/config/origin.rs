//! Where a flag was written.

use std::fmt;
use std::path::Path;
use std::rc::Rc;

use super::Usage;

/// A line of an rc file.
#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub(super) file: Rc<Path>,
    pub(super) line: usize,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}

impl Origin {
    pub(super) fn error(&self, message: impl fmt::Display) -> anyhow::Error {
        Usage::error(format_args!("{self}: {message}"))
    }
}
