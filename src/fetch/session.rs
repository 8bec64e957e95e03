//! One run on one workspace.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::Result;

use super::extension::{Evaluation, ExtensionFetch, name_within};
use super::lookup::Lookup;
use super::marker::{Marker, UnsharedTree};
use super::open_files::{jobs_within, raise_open_files_limit};
use super::output_base::OutputBase;
use super::repository::RepoFetch;
use super::vendored::VendorFolder;
use super::{Home, Recipe, Repo, recipe, writable};
use crate::config::Options;
use crate::digest::Digest;
use crate::download::{self, BlobTier, Downloader};
use crate::failure;
use crate::gate::{Gate, Reason};
use crate::git::Git;
use crate::inputs::{Environment, FileHasher};
use crate::interp::{NeedsItsPlatform, Services};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::net::Network;
use crate::remote::Remote;
use crate::report::{Event, Outcome, Reporter};
use crate::store::{Candidate, Store};
use crate::tasks::{Memo, expect_waiting, lock, parallel_map};
use crate::workspace::{
    ExtensionPlan, ExtensionRepos, Fetcher, Flavor, Listing, ModuleGraph, Resolver, Workspace,
};

/// It holds the output base, and a lease on every entry that it has used.
pub(crate) struct Session {
    pub(super) workspace: Workspace,
    pub(super) output_base: OutputBase,
    pub(super) store: Option<Store>,
    pub(super) remote: Option<Arc<Remote>>,
    pub(super) overrides: Vec<(String, PathBuf)>,
    pub(super) vendor: Option<VendorFolder>,
    /// The repositories whose rules and extensions must run, whatever is stored.
    forced: Mutex<HashSet<RepoName>>,
    extensions: Mutex<Vec<Evaluation>>,
    repos: Memo<RepoName, Arc<Repo>>,
    /// The entries that have been copied for programs.
    pub(super) copies: Memo<String, ()>,
    jobs: usize,
    pub(super) gate: Gate,
    pub(super) checks_every_entry: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Plan {
    /// Runs the rules and the extensions of the repositories named, though not of those that they need.
    pub(crate) force: bool,
    /// Passes over the repositories whose rules do not have `configure = True`.
    pub(crate) configure_only: bool,
    pub(crate) keep_going: bool,
}

pub(crate) enum Attempt {
    Ready(Arc<Repo>),
    Failed(anyhow::Error),
    /// Another had failed, or the plan passes it over.
    Skipped,
}

impl Session {
    pub(crate) fn open(options: Options, reporter: Reporter, interrupt: Interrupt) -> Result<Self> {
        options.warnings.iter().for_each(|warning| reporter.warn(warning));
        let (gate, jobs) = (options.gate(), options.jobs.min(jobs_within(raise_open_files_limit())));
        let output_base = OutputBase::open(&options.output_base, &reporter, &interrupt)?;
        let environment = Arc::new(Environment {
            workspace: fs_err::canonicalize(&options.workspace)?,
            output_base: output_base.root().to_owned(),
            variables: options.env,
            platform: options.platform,
        });
        let flavor = Flavor::detect(&environment, &options.resolution)?;
        tracing::debug!(
            workspace = %environment.workspace.display(),
            output_base = %environment.output_base.display(),
            cache = ?options.repository_cache,
            release = %flavor.release,
            "opened the workspace"
        );
        let cache_root = options.repository_cache.as_deref().map(crate::tree::without_links);
        let store = cache_root
            .clone()
            .map(|root| Store::open(root, options.cache_limits, reporter.clone(), interrupt.clone()));
        let download = download::Settings {
            workspace: environment.workspace.clone(),
            scratch: output_base.scratch(),
            gate,
            ..options.download
        };
        let network = Arc::new(Network::new(options.network, reporter.clone(), interrupt.clone())?);
        let connect = |settings| {
            Remote::new(settings, Arc::clone(&network), store.clone(), reporter.clone(), interrupt.clone())
        };
        let remote = options.remote.map(connect).transpose()?.map(Arc::new);
        let tier = remote.clone().map(|remote| remote as Arc<dyn BlobTier>);
        let vendor_dir = options.bazel.vendor_dir.path().map(ToOwned::to_owned);
        let services = Services {
            release: flavor.release.clone(),
            tools: options.tools,
            label_style: flavor.label_style(),
            hasher: FileHasher::new(output_base.root().join("stamps.json")),
            downloader: Downloader::new(
                download,
                network,
                store.clone(),
                tier,
                reporter.clone(),
                interrupt.clone(),
            )?,
            git: Git::new(Arc::clone(&environment), store.clone()),
            archive_limits: options.archive_limits,
            max_heap_size: options.max_starlark_memory,
            timeout_scale: options.timeout_scale,
            environment,
            cache_root,
            vendor_dir: vendor_dir.clone(),
            reporter,
            interrupt,
        };
        Ok(Self {
            workspace: Workspace::new(services, flavor, options.resolution, store.clone()),
            output_base,
            store,
            remote,
            overrides: options.repository_overrides,
            vendor: vendor_dir.map(VendorFolder::new),
            forced: Mutex::default(),
            extensions: Mutex::default(),
            repos: Memo::default(),
            copies: Memo::default(),
            jobs,
            gate,
            checks_every_entry: options.checks_every_entry,
        })
    }

    pub(crate) fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    /// The store, unless only its downloads are to be used.
    pub(super) fn entries(&self) -> Option<&Store> {
        self.store.as_ref().filter(|_| self.gate.has_cache)
    }

    pub(crate) fn output_base(&self) -> &OutputBase {
        &self.output_base
    }

    /// How many repositories are made at once.
    pub(crate) fn jobs(&self) -> usize {
        self.jobs
    }

    /// The repository that a user means by `@apparent` or `@@canonical`.
    pub(crate) fn canonical_name(&self, given: &str) -> Result<RepoName> {
        self.resolver().canonical_name(given)
    }

    /// This evaluates every extension, which may fetch.
    pub(crate) fn all_repos(&self) -> Result<Listing> {
        self.resolver().all_repos(self.jobs)
    }

    /// Whether it is certain that nothing has this name.
    pub(crate) fn lacks(&self, name: &RepoName) -> bool {
        let is_given = name.is_main() || name.is_bazel_tools() || !matches!(self.override_of(name), Ok(None));
        !is_given && matches!(self.resolver().defines(name), Ok(false))
    }

    /// `None` if the workspace uses no modules.
    pub(crate) fn modules(&self) -> Result<Option<Arc<ModuleGraph>>> {
        self.resolver().bzlmod_graph()
    }

    /// The folder that holds every external repository, or a link to it.
    pub(crate) fn external(&self) -> PathBuf {
        self.services().environment.external()
    }

    /// Makes repositories ready side by side. There is one attempt for each name, in order.
    pub(crate) fn fetch(&self, names: &[RepoName], plan: Plan) -> Result<Vec<Attempt>> {
        self.fetch_unless(names, plan, |_| false)
    }

    /// Like [`Self::fetch`]. `skips` is asked about each name when its turn comes, and may take long.
    pub(crate) fn fetch_unless(
        &self,
        names: &[RepoName],
        plan: Plan,
        skips: impl Fn(&RepoName) -> bool + Sync,
    ) -> Result<Vec<Attempt>> {
        let is_wanted = |name: &RepoName| !plan.configure_only || self.is_configure(name);
        let wanted = if plan.configure_only {
            parallel_map(names, self.jobs, is_wanted)?
        } else {
            vec![true; names.len()]
        };
        let work: Vec<_> = names.iter().zip(wanted).collect();
        let chosen: Vec<_> =
            work.iter().filter(|(_, wanted)| *wanted).map(|(name, _)| (*name).clone()).collect();
        if plan.force {
            lock(&self.forced).extend(chosen.iter().cloned());
        }
        self.services().reporter.send(Event::Planned(chosen.len()));
        let has_failed = AtomicBool::new(false);
        let attempts = parallel_map(&work, self.jobs, |(name, wanted)| {
            if !wanted || has_failed.load(Ordering::Relaxed) || skips(name) {
                return Attempt::Skipped;
            }
            self.repo(name).map(Attempt::Ready).unwrap_or_else(|error| {
                let is_interrupted = self.services().interrupt.check().is_err();
                has_failed.store(!plan.keep_going || is_interrupted, Ordering::Relaxed);
                if !is_interrupted && !needs_its_platform(&error) {
                    self.services().reporter.send(Event::Failed { job: &name.to_string() });
                }
                Attempt::Failed(error)
            })
        })?;
        self.services().interrupt.check()?;
        Ok(attempts)
    }

    /// One whose definition fails counts, so that fetching it reports the failure.
    fn is_configure(&self, name: &RepoName) -> bool {
        self.recipe(name).map_or(true, |recipe| recipe.schema.configure)
    }

    /// All that have been made ready so far, with those that others needed, by name.
    pub(crate) fn repos(&self) -> Vec<Arc<Repo>> {
        let mut repos = self.repos.successes();
        repos.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        repos
    }

    /// Waits for uploads, and frees the output base. The leases live on in what is returned.
    pub(crate) fn close(self) -> Vec<Arc<Repo>> {
        self.repos()
    }

    /// Like [`Self::close`], for a process that is about to end. The system frees it all faster than we could.
    pub(crate) fn close_for_exit(self) {
        self.finish();
        std::mem::forget(self);
    }

    fn finish(&self) {
        self.services().hasher.save();
        if let Some(remote) = &self.remote {
            remote.finish();
        }
        self.services().downloader.let_transfers_end();
    }

    pub(super) fn repo(&self, name: &RepoName) -> Result<Arc<Repo>> {
        self.repos.get(name, || self.make_ready(name).map(Arc::new))
    }

    /// A repository that this run has made ready already.
    pub(super) fn ready(&self, name: &RepoName) -> Option<Arc<Repo>> {
        self.repos.peek(name)
    }

    fn make_ready(&self, name: &RepoName) -> Result<Repo> {
        self.services().interrupt.check()?;
        let path = self.services().environment.repo_path(name);
        let (mut started, mut is_local) = (Instant::now(), false);
        let (outcome, key, home) = if name.is_main() {
            (Outcome::UpToDate, None, Home::Given)
        } else if let Some(folder) = self.override_of(name)? {
            self.link_override(name, &folder)?;
            (Outcome::Overridden, None, Home::Given)
        } else if name.is_bazel_tools() {
            (self.write_bazel_tools(name)?, None, Home::Given)
        } else {
            let recipe = self.recipe(name)?;
            (started, is_local) = (Instant::now(), recipe.schema.local);
            let made = RepoFetch::new(self, &recipe).run();
            let (outcome, home) = made.map_err(|error| recipe::failure(name, &recipe.definition, error))?;
            (outcome, Some(recipe.key.digest), home)
        };
        let real_path = match &home {
            Home::Shared(entry) => entry.path().to_owned(),
            _ => fs_err::canonicalize(&path)?,
        };
        self.services().reporter.send(Event::Finished {
            job: &name.to_string(),
            outcome,
            is_local,
            elapsed: started.elapsed(),
        });
        Ok(Repo { name: name.clone(), path, real_path, outcome, key, home })
    }

    /// The extensions that have been evaluated so far.
    pub(crate) fn extensions(&self) -> Vec<Evaluation> {
        lock(&self.extensions).clone()
    }

    /// The candidates whose inputs hold here, newest first.
    pub(crate) fn hits<'a>(&'a self, key: &'a Digest) -> impl Iterator<Item = Candidate> + 'a {
        Lookup { session: self, key }.hits()
    }

    /// What is known of the output base's own tree, whether it is up to date or not.
    pub(crate) fn marker(&self, name: &RepoName) -> Option<UnsharedTree> {
        match self.output_base.read_marker(name)? {
            Marker::Unshared(tree) => Some(*tree),
            Marker::Copy(_) => None,
        }
    }

    /// The output base's own tree, if it is up to date.
    pub(crate) fn kept_tree(&self, recipe: &Recipe) -> Option<Home> {
        RepoFetch::new(self, recipe).if_current(self.marker(&recipe.name)?)
    }

    pub(super) fn still_withholds(&self, reason: &Reason) -> bool {
        self.gate.still_withholds(reason, || self.store.as_ref().is_some_and(Store::is_writable))
    }

    pub(super) fn is_forced(&self, name: &RepoName) -> bool {
        lock(&self.forced).contains(name)
    }

    /// A trial is about rules, and compares trees of the same definition.
    pub(super) fn forces_extension(&self, prefix: &str) -> bool {
        !self.gate.is_trial
            && lock(&self.forced).iter().any(|name| name_within(prefix, name.as_str()).is_some())
    }

    pub(crate) fn resolver(&self) -> Resolver<'_> {
        self.workspace.resolver(self)
    }

    pub(crate) fn services(&self) -> &Services {
        &self.workspace.interpreter.services
    }

    /// Runs slow work between the events that show it.
    pub(crate) fn in_view<T>(&self, job: &str, work: impl FnOnce() -> T) -> T {
        expect_waiting();
        self.services().reporter.send(Event::Started { job });
        let result = work();
        self.services().reporter.send(Event::Stopped { job });
        result
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.finish();
    }
}

impl Fetcher for Session {
    fn require(&self, repo: &RepoName) -> Result<PathBuf> {
        Ok(self.repo(repo)?.real_path.clone())
    }

    fn evaluate(&self, plan: &ExtensionPlan) -> Result<Arc<ExtensionRepos>> {
        let evaluation = ExtensionFetch::new(self, plan).run()?;
        let result = Arc::clone(&evaluation.result);
        lock(&self.extensions).push(evaluation);
        Ok(result)
    }

    fn lacks(&self, repo: &RepoName) -> bool {
        Self::lacks(self, repo)
    }

    fn make_writable(&self, repos: &[RepoName]) -> Result<()> {
        writable::make_writable(self, repos)
    }
}

/// Whether a rule or an extension stopped because it would have run a program for another platform.
pub(crate) fn needs_its_platform(error: &anyhow::Error) -> bool {
    failure::find::<NeedsItsPlatform>(error).is_some()
}
