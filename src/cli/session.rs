//! The steps that the subcommands which fetch have in common.

use std::path::Path;

use super::cache::start_sweep;
use super::failures::{self, Failed, Severity};
use super::values::some_of;
use super::{Context, Exit, Usage};
use crate::config::{CacheFlags, Options, REPOS, WorkspaceFlags};
use crate::fetch::{Attempt, Plan, Session};
use crate::label::RepoName;
use crate::ops::hand_over::HandOver;
use crate::ops::prewarm::Wanted;
use crate::ops::select::{LIST_FILE, select, subject};
use crate::ops::stats::Recording;
use crate::store::Store;
use crate::workspace::Listing;

/// For the commands whose trees Bazel does not check.
pub(super) const GOES_STALE: &str = "Bazel will not notice when these trees go stale, so run this again whenever \
                                     a dependency changes; what `repofetch prewarm` gives it never goes stale";

#[derive(clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct Repos {
    /// Repositories, as @apparent or @@canonical names, in which * matches anything
    #[arg(id = REPOS, value_name = "@REPO")]
    repos: Vec<String>,
    /// Another way to name one, as in Bazel; repeatable
    #[arg(long, value_name = "@REPO", hide_short_help = true)]
    repo: Vec<String>,
    /// Take the repositories that repofetch.repos lists
    #[arg(long, conflicts_with_all = [REPOS, "repo"])]
    listed: bool,
}

impl Repos {
    pub(super) fn names(&self) -> Vec<String> {
        self.repos.iter().chain(&self.repo).flat_map(|list| list.split(',')).map(str::to_owned).collect()
    }

    pub(super) fn is_listed(&self) -> bool {
        self.listed
    }

    pub(super) fn is_empty(&self) -> bool {
        self.repos.is_empty() && self.repo.is_empty() && !self.listed
    }

    /// Those that are named or listed, or else all.
    pub(super) fn select(&self, session: &Session) -> anyhow::Result<Listing> {
        if !self.listed {
            return select(session, &self.names());
        }
        let (listing, unknown) = self.or_listed(&session.environment().workspace)?.resolve(session)?;
        if !unknown.is_empty() {
            session.reporter().warn(unknown_entries(&unknown));
        }
        Ok(listing)
    }

    /// Those that are named, or else the workspace's list, or else all.
    pub(super) fn or_listed(&self, workspace: &Path) -> anyhow::Result<Wanted> {
        match Wanted::of(self.names(), workspace)? {
            Wanted::All if self.listed => {
                Err(Usage::error(format!("--listed needs a {LIST_FILE}; `repofetch learn //...` writes one")))
            }
            wanted => Ok(wanted),
        }
    }
}

#[derive(Clone, Copy, clap::Args)]
#[command(rename_all = "snake_case")]
pub(super) struct KeepGoing {
    /// Go on after a failure
    #[arg(long, short)]
    keep_going: bool,
}

impl KeepGoing {
    pub(super) fn plan(self) -> Plan {
        Plan { keep_going: self.keep_going, ..Plan::default() }
    }
}

// The flags of a command that fetches, and goes on to use the trees.
#[derive(clap::Args)]
pub(super) struct FetchFlags {
    #[command(flatten)]
    repos: Repos,
    #[command(flatten)]
    keep_going: KeepGoing,
    #[command(flatten)]
    workspace: WorkspaceFlags,
}

impl FetchFlags {
    pub(super) fn wants_all(&self) -> bool {
        self.repos.is_empty()
    }

    /// Without a session, the command is to end with the exit code.
    pub(super) fn fetch(
        self,
        context: &Context,
        open: impl FnOnce(Options) -> anyhow::Result<Session>,
    ) -> anyhow::Result<(Option<Session>, Exit)> {
        let session = open(self.workspace.options(&context.invocation)?)?;
        let plan = self.keep_going.plan();
        let exit = context.fetch(&session, self.repos.select(&session)?, plan)?.exit;
        Ok(((exit == Exit::Success || plan.keep_going).then_some(session), exit))
    }
}

/// The attempts of a fetch, whose failures have been shown.
pub(super) struct Fetched {
    pub(super) attempts: Vec<(RepoName, Attempt)>,
    /// What kept repositories from being listed.
    pub(super) other_failures: Vec<anyhow::Error>,
    pub(super) exit: Exit,
}

/// Returns the warning about entries of the list that name nothing.
pub(super) fn unknown_entries(entries: &[String]) -> String {
    let entries = some_of(entries.iter().map(|entry| entry.escape_debug()));
    format!("{LIST_FILE} names what this workspace does not have: {entries}")
}

impl Context {
    pub(super) fn store(&self, flags: &CacheFlags) -> anyhow::Result<Store> {
        let root = flags.require_root(&self.invocation)?;
        Ok(Store::open(root, flags.limits(&self.invocation), self.reporter.clone(), self.interrupt.clone()))
    }

    pub(super) fn open(&self, options: Options) -> anyhow::Result<Session> {
        crate::ops::open(options, &self.reporter, &self.interrupt)
    }

    /// For trees that Bazel will use unchecked, whose names and versions must be those of its release.
    pub(super) fn open_for_bazel(&self, options: Options) -> anyhow::Result<Session> {
        let session = HandOver::new(options.for_bazel(), &self.interrupt).open(&self.reporter)?;
        if !session.release().is_named() {
            self.reporter.warn(
                "no Bazel was found and no release is named, so the names and versions of the repositories are a \
                 guess, which may break the build; write the release in .bazelversion",
            );
        }
        Ok(session)
    }

    pub(super) fn fetch(&self, session: &Session, listing: Listing, plan: Plan) -> anyhow::Result<Fetched> {
        let Listing { repos, failures: other_failures } = listing;
        let attempts = if other_failures.is_empty() || plan.keep_going {
            session.fetch(&repos, plan)?
        } else {
            Vec::new()
        };
        self.interrupt.check()?;
        let mut recording = Recording::start("fetch", self.started);
        recording.add(session);
        recording.finish(&session.environment().own_output_base, session.profile.as_deref(), &self.reporter);
        let failed = repos.iter().zip(&attempts).filter_map(|(name, attempt)| match attempt {
            Attempt::Failed(error) => Some((name.to_string(), error)),
            Attempt::Ready(_) | Attempt::Skipped => None,
        });
        let exit = self.show_failures(session, &other_failures, failed);
        self.console.summarize();
        session.store().inspect(|store| start_sweep(store));
        Ok(Fetched { attempts: repos.into_iter().zip(attempts).collect(), other_failures, exit })
    }

    /// Shows what kept repositories from being listed, and the failures of those that were.
    pub(super) fn show_failures<'a>(
        &self,
        session: &Session,
        unlisted: &'a [anyhow::Error],
        listed: impl Iterator<Item = Failed<'a>>,
    ) -> Exit {
        let all: Vec<_> = unlisted.iter().map(|error| (subject(error), error)).chain(listed).collect();
        failures::show(&self.console, &all, Severity::Error, &session.environment().output_base);
        Exit::of_faults(all.len())
    }
}
