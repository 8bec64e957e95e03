//! How the library tells what is going on. It never prints.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

/// An error and its causes, less those that it has already spelt out.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}

/// How a repository came to be there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The output base had it already, outside the cache.
    UpToDate,
    /// The contents cache had it.
    Hit,
    /// The remote tier had it.
    RemoteHit,
    /// Its rule ran.
    Fetched,
    /// A flag put a directory in its place.
    Overridden,
}

/// A `job` is a repository (`@@name`), a module extension or the resolution of modules.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event<'a> {
    /// This many more repositories were asked for.
    Planned(usize),
    /// A job starts slow work. Hits skip this event.
    Started {
        job: &'a str,
    },
    /// What a job is doing, or whom it waits for.
    Status {
        job: &'a str,
        text: &'a str,
    },
    /// Bytes of a download. `url` holds no credentials.
    Transfer {
        job: &'a str,
        url: &'a str,
        done: u64,
        total: Option<u64>,
    },
    /// Pairs with `Started`, whether the job succeeded or not.
    Stopped {
        job: &'a str,
    },
    /// A repository is ready.
    Finished {
        job: &'a str,
        outcome: Outcome,
        /// Whether its rule runs on every fetch, so that this is no news.
        is_local: bool,
        elapsed: Duration,
    },
    /// A repository that was asked for will not be ready. The error goes to whoever asked.
    Failed {
        job: &'a str,
    },
    /// Starlark's `print`.
    Print {
        location: &'a str,
        text: &'a str,
    },
    /// The output of a program that a rule runs with `quiet = False`.
    Output(&'a [u8]),
    /// Worth knowing, but nothing is wrong: a wait for a lock, or how to make a repository shareable.
    Note(&'a str),
    Warning(&'a str),
}

/// Where events go. Clones share the listener, which any thread may call.
#[derive(Clone)]
pub(crate) struct Reporter(Arc<dyn Fn(Event<'_>) + Send + Sync>);

impl Reporter {
    pub(crate) fn new(listener: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(listener))
    }

    pub(crate) fn silent() -> Self {
        Self::new(|_| {})
    }

    pub(crate) fn send(&self, event: Event<'_>) {
        (self.0)(event);
    }

    pub(crate) fn note(&self, message: impl Display) {
        self.send(Event::Note(&message.to_string()));
    }

    pub(crate) fn warn(&self, message: impl Display) {
        self.send(Event::Warning(&message.to_string()));
    }
}
