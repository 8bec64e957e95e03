//! Exit codes.

use std::process::ExitCode;

use crate::config::Usage;

pub(super) const HELP: &str = "\
Exit codes:
  0         Success
  1         Something could not be fetched, or a check found a fault
  2         A mistake in the command line or an rc file, or no workspace
  130, 143  Stopped by Ctrl-C or SIGTERM
`run` and `bazel` exit as their program does; with 127 if that was not found, or 126 if it could not start.";

/// How a command ended, once it has said all that it has to say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    Success,
    Failure,
    Usage,
    /// The status of the program that `run` or `bazel` was to start.
    Child(u8),
}

impl Exit {
    pub(super) fn of_error(error: &anyhow::Error) -> Self {
        if error.is::<Usage>() { Self::Usage } else { Self::Failure }
    }

    pub(super) fn of_faults(count: usize) -> Self {
        if count == 0 { Self::Success } else { Self::Failure }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(match exit {
            Exit::Success => 0,
            Exit::Failure => 1,
            Exit::Usage => 2,
            Exit::Child(status) => status,
        })
    }
}
