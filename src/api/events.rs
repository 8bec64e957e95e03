//! Following a call while it runs, and stopping it.

use crate::interrupt::Interrupt;
use crate::report;

/// Something that happened during a call.
///
/// A `job` is a repository (`@@name`), a module extension or the resolution of modules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A job starts slow work, such as running a rule. A hit in the cache has no such event.
    #[non_exhaustive]
    Started {
        /// The job's name.
        job: &'a str,
    },
    /// A download has made progress.
    #[non_exhaustive]
    Downloading {
        /// The job that wants the file.
        job: &'a str,
        /// It holds no credentials.
        url: &'a str,
        /// The bytes so far.
        done: u64,
        /// The size of the file, if the server has told it.
        total: Option<u64>,
    },
    /// The slow work of a job has ended, whether it succeeded or not.
    #[non_exhaustive]
    Stopped {
        /// The job's name.
        job: &'a str,
    },
    /// A repository is ready, be it one that was asked for or one that those need.
    #[non_exhaustive]
    Ready {
        /// The repository, as `@@name`.
        job: &'a str,
    },
    /// The text of Starlark's `print`.
    Print(&'a str),
    /// Advice, or news of a wait. Nothing is wrong.
    Note(&'a str),
    /// Something is wrong, and the call goes on.
    Warning(&'a str),
}

impl<'a> Event<'a> {
    /// `None` for the events that only the command shows.
    pub(super) fn of(event: report::Event<'a>) -> Option<Self> {
        Some(match event {
            report::Event::Started { job, .. } => Self::Started { job },
            report::Event::Transfer { job, url, done, total } => Self::Downloading { job, url, done, total },
            report::Event::Stopped { job, .. } => Self::Stopped { job },
            report::Event::Finished { job, .. } => Self::Ready { job },
            report::Event::Print { text, .. } => Self::Print(text),
            report::Event::Note(text) => Self::Note(text),
            report::Event::Warning(text) => Self::Warning(text),
            _ => return None,
        })
    }
}

/// Stops calls from another thread. All clones share one state, and it cannot be undone.
#[derive(Clone, Debug, Default)]
pub struct Cancellation(pub(super) Interrupt);

impl Cancellation {
    /// One that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes each call that heeds it end soon, with [`ErrorKind::Cancelled`](super::ErrorKind::Cancelled). The programs
    /// of rules are ended, and no half-made tree is left.
    pub fn cancel(&self) {
        self.0.trigger();
    }
}
