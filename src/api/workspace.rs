//! Opening a workspace, and what can be asked of it.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::{Cache, Cancellation, Error, ErrorKind, Event, Prewarmed};
use crate::config::{self, Options, RunBazel};
use crate::fetch::{Attempt, Plan, Repo, Session};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::ops::learn::{OldLines, learn};
use crate::ops::prewarm::{Wanted, prewarm};
use crate::report::{Outcome, Reporter};

/// A Bazel workspace, with the settings to fetch its repositories by.
///
/// Each call looks at the workspace's files anew, and holds the output base only while it runs. It
/// raises the process's soft limit on open files, as each cached repository in use takes one.
pub struct Workspace {
    options: Options,
    flags: Vec<OsString>,
    reporter: Reporter,
    interrupt: Interrupt,
}

/// A repository that is ready. Until it is dropped, nothing evicts its files or any that it needed.
#[derive(Clone)]
pub struct Repository {
    repo: Arc<Repo>,
    _leases: Arc<[Arc<Repo>]>,
}

impl Workspace {
    /// Opens the workspace that holds `directory`.
    ///
    /// `flags` are those of `repofetch fetch` that choose the cache, registries, environment and so on.
    /// As there, `.bazelrc` and `.repofetchrc` are read first.
    pub fn open(
        directory: impl AsRef<Path>,
        flags: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, Error> {
        let flags = Vec::from_iter(flags.into_iter().map(Into::into));
        let options = config::options_in(directory.as_ref(), flags.clone(), RunBazel::Never);
        Ok(Self {
            options: options.map_err(Error::new)?,
            flags,
            reporter: Reporter::silent(),
            interrupt: Interrupt::default(),
        })
    }

    /// Hands warnings, advice and the text of Starlark's `print` to `listener`, which any thread may call.
    #[must_use]
    pub fn on_message(self, listener: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.on_event(move |event| {
            if let Event::Warning(text) | Event::Note(text) | Event::Print(text) = event {
                listener(text);
            }
        })
    }

    /// Hands progress and messages to `listener`, which any thread may call. It replaces any earlier listener.
    #[must_use]
    pub fn on_event(self, listener: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        Self {
            reporter: Reporter::new(move |event| Event::of(event).into_iter().for_each(&listener)),
            ..self
        }
    }

    /// Makes fetching and prewarming heed `cancellation`.
    #[must_use]
    pub fn cancelled_by(self, cancellation: &Cancellation) -> Self {
        Self { interrupt: cancellation.0.clone(), ..self }
    }

    /// Fetches `@apparent` or `@@canonical` names side by side, and returns the repositories in that order.
    pub fn fetch(&self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Vec<Repository>, Error> {
        let named =
            |session: &Session| names.into_iter().map(|name| session.canonical_name(name.as_ref())).collect();
        self.unless_cancelled(self.fetch_chosen(named))
    }

    /// Fetches every repository, as `repofetch fetch --all` does.
    pub fn fetch_all(&self) -> Result<Vec<Repository>, Error> {
        let all = |session: &Session| {
            let listing = session.all_repos()?;
            listing.failures.into_iter().next().map_or(Ok(listing.repos), Err)
        };
        self.unless_cancelled(self.fetch_chosen(all))
    }

    /// Fills the caches for these names and patterns, as `repofetch prewarm` does. `"*"` is every repository.
    /// It goes on past a repository that fails.
    pub fn prewarm(&self, names: impl IntoIterator<Item = impl Into<String>>) -> Result<Prewarmed, Error> {
        self.warm(&Wanted::Named(names.into_iter().map(Into::into).collect()))
    }

    /// Like [`Self::prewarm`], for what `repofetch.repos` lists, or for everything if there is no such file.
    pub fn prewarm_listed(&self) -> Result<Prewarmed, Error> {
        self.warm(&Wanted::of(Vec::new(), &self.options.workspace).map_err(Error::new)?)
    }

    /// Adds the repositories in Bazel's output base to `repofetch.repos`, as `repofetch learn` does. Returns the
    /// canonical names that are new there.
    pub fn learn(&self) -> Result<Vec<String>, Error> {
        let learned = learn(&self.options, OldLines::Keep).map_err(Error::new)?;
        Ok(learned.added.into_iter().map(String::from).collect())
    }

    /// The cache that it uses, unless that is turned off.
    pub fn cache(&self) -> Option<Cache> {
        self.options.repository_cache.as_ref().map(Cache::at)
    }

    fn warm(&self, wanted: &Wanted) -> Result<Prewarmed, Error> {
        // Only a call whose result is for Bazel may run Bazel, which can change what the flags mean.
        let options = config::options_in(&self.options.workspace, self.flags.clone(), RunBazel::IfNeeded);
        let warmed = prewarm(&options.map_err(Error::new)?, wanted, &self.reporter, &self.interrupt);
        self.unless_cancelled(
            warmed.map(|(warmed, handed)| Prewarmed::new(warmed, &handed)).map_err(Error::new),
        )
    }

    /// Whatever fails once the call is cancelled, fails because of that.
    fn unless_cancelled<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.map_err(|error| match self.interrupt.check() {
            Ok(()) => error,
            Err(interrupted) => Error::of_kind(ErrorKind::Cancelled, interrupted.into()),
        })
    }

    fn fetch_chosen(
        &self,
        choose: impl FnOnce(&Session) -> anyhow::Result<Vec<RepoName>>,
    ) -> Result<Vec<Repository>, Error> {
        let session = crate::ops::open(self.options.clone(), &self.reporter, &self.interrupt);
        let session = session.map_err(Error::new)?;
        let names = choose(&session).map_err(Error::new)?;
        let mut ready = Vec::new();
        for (name, attempt) in names.iter().zip(session.fetch(&names, Plan::default()).map_err(Error::new)?) {
            match attempt {
                Attempt::Ready(repo) => ready.push(repo),
                Attempt::Failed(error) if session.lacks(name) => {
                    return Err(Error::of_kind(ErrorKind::NoSuchRepository, error));
                }
                Attempt::Failed(error) => return Err(Error::new(error)),
                Attempt::Skipped => {}
            }
        }
        let leases: Arc<[_]> = session.close().into();
        Ok(ready.into_iter().map(|repo| Repository { repo, _leases: Arc::clone(&leases) }).collect())
    }
}

impl Repository {
    /// The canonical name, without `@@`.
    pub fn name(&self) -> &str {
        self.repo.name.as_str()
    }

    /// Its directory in the output base, which may be a link into the cache. Do not change what it holds.
    pub fn path(&self) -> &Path {
        &self.repo.path
    }

    /// Whether its rule had to run.
    pub fn was_fetched(&self) -> bool {
        self.repo.outcome == Outcome::Fetched
    }

    /// Whether it is in the cache, where other workspaces find it.
    pub fn is_shared(&self) -> bool {
        self.repo.entry().is_some()
    }
}

// The settings hold credentials, so they are left out.
impl fmt::Debug for Workspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workspace").field("root", &self.options.workspace).finish_non_exhaustive()
    }
}

impl fmt::Debug for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repository")
            .field("name", &self.name())
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}
