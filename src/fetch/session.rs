//! One run on one workspace.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::extension::{Evaluation, ExtensionFetch};
use super::lookup::Lookup;
use super::marker::{Marker, UnsharedTree};
use super::open_files::{jobs_within, raise_open_files_limit};
use super::output_base::OutputBase;
use super::own_destination::{self, OwnDestination};
use super::repository::RepoFetch;
use super::vendored::VendorDirectory;
use super::{Destination, LeftToBazel, Recipe, Repo, Storage, recipe, steps, writable};
use crate::best_effort::best_effort;
use crate::config::Options;
use crate::digest::Digest;
use crate::download::{self, BlobTier, Downloader};
use crate::failure;
use crate::gate::{Gate, Reason, Uploads};
use crate::git::Git;
use crate::inputs::{Environment, FileHasher};
use crate::interp::{ChangedWorkspace, NeedsItsPlatform, Services, Tools};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::net::Network;
use crate::release::Release;
use crate::remote::Remote;
use crate::report::{Event, Outcome, Reporter};
use crate::store::{Candidate, Store};
use crate::tasks::{Memo, Span, expect_waiting, lock, parallel_map};
use crate::workspace::{
    self, ExtensionPlan, ExtensionRepos, Fetcher, Flavor, Listing, ModuleGraph, Resolver, Workspace,
};

/// A session holds the lock of the output base, and a lease on every entry that it has used.
pub(crate) struct Session {
    pub(super) workspace: Workspace,
    /// Rules run in this output base.
    pub(super) output_base: OutputBase,
    /// This is our own output base, if rules run in Bazel's.
    own_output_base: Option<OutputBase>,
    /// A report also reads what the launcher and `prewarm` noted in this output base of Bazel's.
    pub(super) reported_output_base: Option<PathBuf>,
    pub(super) destination: Arc<dyn Destination>,
    /// How long another process's lock is waited for, if a build is waiting for us.
    pub(super) lock_timeout: Option<Duration>,
    /// The repositories that Bazel has to fetch itself, each with the reason.
    left_to_bazel: Mutex<Vec<(RepoName, String)>>,
    changed_workspace: OnceLock<String>,
    pub(super) store: Option<Store>,
    pub(super) remote: Option<Arc<Remote>>,
    pub(super) overrides: Vec<(String, PathBuf)>,
    pub(super) vendor: Option<VendorDirectory>,
    /// The repositories whose rules and extensions must run, whatever is stored.
    forced: Mutex<HashSet<RepoName>>,
    extensions: Mutex<Vec<Evaluation>>,
    repos: Memo<RepoName, Arc<Repo>>,
    bazel_tools: Memo<&'static str, Outcome>,
    /// The entries that have been copied for programs.
    pub(super) copies: Memo<String, ()>,
    jobs: usize,
    pub(super) gate: Gate,
    pub(super) checks_every_entry: bool,
    /// The size of the trees that came from the remote cache.
    pub(crate) received_bytes: AtomicU64,
    pub(crate) profile: Option<PathBuf>,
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
    /// It was not tried, because another had failed or the plan passes it over.
    Skipped,
}

impl Session {
    /// Opens a session whose rules run in our own output base, and waits for the lock of that.
    pub(crate) fn open(options: Options, reporter: Reporter, interrupt: Interrupt) -> Result<Self> {
        Self::open_in(None, Arc::new(OwnDestination), options, reporter, interrupt)
    }

    /// Opens a session whose rules run in the output base `bazels`, or else in our own. Either way it waits for the
    /// lock of our own, and raises this process's limit on open files.
    pub(crate) fn open_in(
        bazels: Option<OutputBase>,
        destination: Arc<dyn Destination>,
        options: Options,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self> {
        options.warnings.iter().for_each(|warning| reporter.warn(warning));
        let gate = options.gate();
        let jobs = options.jobs.min(jobs_within(raise_open_files_limit()));
        let own = OutputBase::open(
            &options.output_base,
            &options.workspace,
            options.lock_timeout,
            &reporter,
            &interrupt,
        )?;
        let (own_root, download_scratch) = (own.root().to_owned(), own.scratch());
        let (output_base, own_output_base) = match bazels {
            Some(bazels) => (bazels, Some(own)),
            None => (own, None),
        };
        let environment = Arc::new(Environment {
            workspace: fs_err::canonicalize(&options.workspace)?,
            output_base: output_base.root().to_owned(),
            own_output_base: own_root.clone(),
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
            scratch: download_scratch,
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
            hasher: FileHasher::new(own_root.join("stamps.json")),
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
            reporter,
            interrupt,
        };
        let resolution = workspace::Settings { vendor_dir: vendor_dir.clone(), ..options.resolution };
        Ok(Self {
            workspace: Workspace::new(services, flavor, resolution, store.clone()),
            output_base,
            own_output_base,
            reported_output_base: None,
            destination,
            lock_timeout: options.lock_timeout,
            left_to_bazel: Mutex::default(),
            changed_workspace: OnceLock::new(),
            store,
            remote,
            overrides: options.repository_overrides,
            vendor: vendor_dir.map(VendorDirectory::new),
            forced: Mutex::default(),
            extensions: Mutex::default(),
            repos: Memo::default(),
            bazel_tools: Memo::default(),
            copies: Memo::default(),
            jobs,
            gate,
            checks_every_entry: options.checks_every_entry,
            received_bytes: AtomicU64::new(0),
            profile: options.profile,
        })
    }

    /// Lets a report use the extensions' results and the markers that we left in Bazel's output base at `root`.
    pub(crate) fn report_on(&mut self, root: Option<PathBuf>) {
        self.reported_output_base = root;
    }

    /// Reads our marker of the tree in Bazel's output base, if this session is a report.
    pub(crate) fn marker_in_reported_base(&self, name: &RepoName) -> Option<UnsharedTree> {
        OutputBase::marker_at(self.reported_output_base.as_ref()?, name)
    }

    pub(crate) fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    /// Returns the store, unless flags allow only its downloads to be used.
    pub(super) fn store_for_entries(&self) -> Option<&Store> {
        if self.gate.has_cache { self.store.as_ref() } else { None }
    }

    pub(crate) fn output_base(&self) -> &OutputBase {
        &self.output_base
    }

    /// How many repositories are made at once.
    pub(crate) fn jobs(&self) -> usize {
        self.jobs
    }

    /// Returns the repository that a user means by `@apparent` or `@@canonical`.
    pub(crate) fn canonical_name(&self, given: &str) -> Result<RepoName> {
        self.resolver().canonical_name(given)
    }

    /// Lists every repository. That evaluates every extension, which may fetch.
    pub(crate) fn all_repos(&self) -> Result<Listing> {
        self.resolver().all_repos(self.jobs)
    }

    /// Whether it is certain that no repository has this name. Finding out may evaluate an extension, and so fetch.
    pub(crate) fn lacks(&self, name: &RepoName) -> bool {
        let is_given = name.is_main() || name.is_bazel_tools() || !matches!(self.override_of(name), Ok(None));
        !is_given && matches!(self.resolver().defines(name), Ok(false))
    }

    /// Returns the resolved module graph, or `None` if the workspace uses no modules.
    pub(crate) fn modules(&self) -> Result<Option<Arc<ModuleGraph>>> {
        self.resolver().bzlmod_graph()
    }

    /// The directory that holds every external repository, or a link to it.
    pub(crate) fn external(&self) -> PathBuf {
        self.services().environment.external()
    }

    /// Makes repositories ready side by side, and returns one attempt for each name, in order. Unless the plan says to
    /// keep going, a failure skips those that have not started.
    pub(crate) fn fetch(&self, names: &[RepoName], plan: Plan) -> Result<Vec<Attempt>> {
        self.fetch_unless(names, plan, |_| false)
    }

    /// Works like [`Self::fetch`], and skips the names for which `skips` returns true. That is asked about each name
    /// when its turn comes, and may take long.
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
                has_failed.fetch_or(!plan.keep_going || is_interrupted, Ordering::Relaxed);
                if !is_interrupted && !needs_its_platform(&error) && !is_left_to_bazel(&error) {
                    self.services().reporter.send(Event::Failed { job: &name.to_string() });
                }
                Attempt::Failed(error)
            })
        })?;
        self.services().interrupt.check()?;
        Ok(attempts)
    }

    /// Whether a repository's rule has `configure = True`. One whose definition fails counts too, so that fetching it
    /// reports the failure.
    fn is_configure(&self, name: &RepoName) -> bool {
        self.recipe(name).map_or(true, |recipe| recipe.schema.configure)
    }

    /// Lists the repositories that have been made ready so far, those that others needed included, sorted by name.
    pub(crate) fn repos(&self) -> Vec<Arc<Repo>> {
        let mut repos = self.repos.successes();
        repos.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        repos
    }

    /// Lists when each repository was worked on. One that failed has only its span.
    pub(crate) fn timed_repos(&self) -> Vec<(Span, Option<Arc<Repo>>)> {
        self.repos.spans()
    }

    /// Lists when each step of resolution was worked on, and of which kind it is.
    pub(crate) fn timed_resolution(&self) -> Vec<(&'static str, Span)> {
        self.workspace.spans()
    }

    /// Waits for uploads, and frees the output base. The leases live on in what is returned.
    pub(crate) fn close(self) -> Vec<Arc<Repo>> {
        self.repos()
    }

    /// Waits for uploads as [`Self::close`] does, but leaks the session with its locks and leases. It is for a process
    /// that is about to end, since the system frees it all faster than we could.
    pub(crate) fn close_for_exit(self) {
        self.finish();
        std::mem::forget(self);
    }

    pub(crate) fn uploads_trees(&self) -> bool {
        self.gate.uploads >= Uploads::Repositories
    }

    /// Saves the file hashes and unlocks our output base for others, while uploads may go on. Nothing may be fetched
    /// after this.
    pub(crate) fn leave_output_base(&self) {
        self.services().hasher.save();
        let own = self.own_output_base.as_ref().unwrap_or(&self.output_base);
        best_effort("unlock the output base", own.release());
    }

    /// Lists the repositories that could not be made in Bazel's output base, each with the reason.
    pub(crate) fn left_to_bazel(&self) -> Vec<(RepoName, String)> {
        lock(&self.left_to_bazel).clone()
    }

    /// Returns the first failure of a rule or an extension that had changed a watched file of the workspace, even if
    /// its caller went on.
    pub(crate) fn failure_after_change(&self) -> Option<&str> {
        self.changed_workspace.get().map(String::as_str)
    }

    /// Remembers an error for [`Self::failure_after_change`], if it is of that kind.
    fn note_failure(&self, error: &anyhow::Error) {
        if failure::find::<ChangedWorkspace>(error).is_some() {
            self.changed_workspace.get_or_init(|| format!("{error:#}"));
        }
    }

    /// Saves the file hashes, waits for uploads, and gives downloads that are under way a moment to end.
    fn finish(&self) {
        self.services().hasher.save();
        if let Some(remote) = &self.remote {
            remote.finish();
        }
        self.services().downloader.let_transfers_end();
    }

    /// Makes a repository ready, once for each session, and waits if another thread is doing so.
    pub(super) fn repo(&self, name: &RepoName) -> Result<Arc<Repo>> {
        self.repos.get(name, || {
            self.make_ready(name).map(Arc::new).inspect_err(|error| {
                self.note_failure(error);
                if let Some(LeftToBazel(why)) = failure::find(error) {
                    lock(&self.left_to_bazel).push((name.clone(), why.clone()));
                }
            })
        })
    }

    /// Puts `@bazel_tools` in the output base, once. Rules and extensions reach for `../bazel_tools` without a label,
    /// so it must be there before they run.
    pub(super) fn provide_bazel_tools(&self) -> Result<Outcome> {
        if self.override_of(&RepoName::bazel_tools())?.is_some() {
            return Ok(self.repo(&RepoName::bazel_tools())?.outcome);
        }
        self.bazel_tools.get(&"the files of @bazel_tools", || self.destination.provide_bazel_tools(self))
    }

    /// Returns a repository if this session has made it ready already.
    pub(super) fn ready(&self, name: &RepoName) -> Option<Arc<Repo>> {
        self.repos.peek(name)
    }

    /// Links or fetches one repository, and reports that it is finished.
    fn make_ready(&self, name: &RepoName) -> Result<Repo> {
        self.services().interrupt.check()?;
        let path = self.services().environment.repo_path(name);
        let (mut started, mut is_local) = (Instant::now(), false);
        let (outcome, key, storage) = if name.is_main() {
            (Outcome::UpToDate, None, Storage::Given)
        } else if let Some(directory) = self.override_of(name)? {
            self.link_override(name, &directory)?;
            (Outcome::Overridden, None, Storage::Given)
        } else if name.is_bazel_tools() {
            (self.provide_bazel_tools()?, None, Storage::Given)
        } else {
            let recipe = self.recipe(name)?;
            (started, is_local) = (Instant::now(), recipe.schema.local);
            let made = steps::fetch(&RepoFetch::new(self, &recipe));
            let (outcome, storage) =
                made.map_err(|error| recipe::failure(name, &recipe.definition, error))?;
            (outcome, Some(recipe.key.digest), storage)
        };
        let real_path = match &storage {
            Storage::Shared(entry) if self.own_output_base.is_none() => entry.path().to_owned(),
            _ => fs_err::canonicalize(&path)?,
        };
        self.services().reporter.send(Event::Finished {
            job: &name.to_string(),
            outcome,
            is_local,
            elapsed: started.elapsed(),
        });
        Ok(Repo { name: name.clone(), path, real_path, outcome, key, storage })
    }

    /// Lists the extensions whose results this session has used so far, whether they ran or were stored.
    pub(crate) fn extensions(&self) -> Vec<Evaluation> {
        lock(&self.extensions).clone()
    }

    /// Lists a key's candidates whose recorded inputs hold here, newest first. Checking those may fetch the
    /// repositories that they lie in.
    pub(crate) fn hits<'a>(&'a self, key: &'a Digest) -> impl Iterator<Item = Candidate> + 'a {
        Lookup { session: self, key }.hits()
    }

    /// Asks whether the remote cache has a hit for a key. Returns `None` if there is no remote cache, or it does not
    /// answer. Checking the recorded inputs may fetch repositories.
    pub(crate) fn remote_has(&self, key: &Digest) -> Option<bool> {
        self.remote.as_ref()?.has(key, &mut |input| self.resolver().value_of(input).ok())
    }

    /// Reads our marker of a tree that is not a link to an entry, whether the tree is up to date or not.
    pub(crate) fn marker(&self, name: &RepoName) -> Option<UnsharedTree> {
        match self.output_base.read_marker(name)? {
            Marker::Unshared(tree) => Some(*tree),
            Marker::Copy(_) => None,
        }
    }

    /// Returns the output base's unshared tree of a repository, if it is up to date. This may fetch the repositories
    /// that its inputs lie in, and makes ready all that it links into.
    pub(crate) fn kept_tree(&self, recipe: &Recipe) -> Option<Storage> {
        own_destination::if_current(self, recipe, self.marker(&recipe.name)?)
    }

    /// Whether a result that an earlier run kept out of the cache for `reason` may serve this run.
    pub(super) fn unshared_result_is_reusable(&self, reason: &Reason) -> bool {
        self.gate.unshared_result_is_reusable(reason, || self.store.as_ref().is_some_and(Store::is_writable))
    }

    /// Whether this session fetches into Bazel's output base while a build waits for it.
    pub(super) fn is_launch(&self) -> bool {
        self.own_output_base.is_some() && self.lock_timeout.is_some()
    }

    pub(super) fn is_forced(&self, name: &RepoName) -> bool {
        lock(&self.forced).contains(name)
    }

    /// Whether `--force` names a repository of this extension. A trial forces only rules, since it compares trees of
    /// the same definition.
    pub(super) fn forces_extension(&self, prefix: &str) -> bool {
        !self.gate.is_trial
            && lock(&self.forced).iter().any(|name| RepoName::part_after(prefix, name.as_str()).is_some())
    }

    pub(crate) fn resolver(&self) -> Resolver<'_> {
        self.workspace.resolver(self)
    }

    pub(crate) fn environment(&self) -> &Environment {
        &self.services().environment
    }

    /// Returns the release of Bazel that this session emulates.
    pub(crate) fn release(&self) -> &Release {
        &self.services().release
    }

    /// Returns the `@bazel_tools` from which the built-in rules come.
    pub(crate) fn tools(&self) -> &Tools {
        &self.services().tools
    }

    pub(crate) fn downloader(&self) -> &Downloader {
        &self.services().downloader
    }

    pub(crate) fn reporter(&self) -> &Reporter {
        &self.services().reporter
    }

    pub(crate) fn interrupt(&self) -> &Interrupt {
        &self.services().interrupt
    }

    pub(super) fn services(&self) -> &Services {
        &self.workspace.interpreter.services
    }

    /// Runs slow work, and shows `job` in the progress display meanwhile.
    pub(crate) fn with_progress<T>(&self, job: &str, work: impl FnOnce() -> T) -> T {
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

    fn has_result_of(&self, prefix: &str) -> bool {
        self.output_base.extension(prefix).exists()
    }

    fn evaluate(&self, plan: &ExtensionPlan) -> Result<Arc<ExtensionRepos>> {
        let evaluation = ExtensionFetch::fetch(self, plan).inspect_err(|error| self.note_failure(error))?;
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

/// Whether a fetch stopped because Bazel has to make that repository itself, or one that it needs.
pub(crate) fn is_left_to_bazel(error: &anyhow::Error) -> bool {
    failure::find::<LeftToBazel>(error).is_some()
}
