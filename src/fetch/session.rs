//! One run on one workspace.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use rustix::process::{Resource, Rlimit};

use super::Repo;
use super::output_base::OutputBase;
use crate::config::Options;
use crate::download::{self, BlobTier, Downloader};
use crate::inputs::{Environment, FileHasher};
use crate::interp::{NEEDS_ITS_PLATFORM, Services};
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::net::Network;
use crate::remote::Remote;
use crate::report::{Event, Reporter};
use crate::store::Store;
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
    /// The repositories whose rules must run, whatever is stored.
    pub(super) forced: Mutex<HashSet<RepoName>>,
    pub(super) extensions: Mutex<Vec<super::extension::Evaluation>>,
    repos: Memo<RepoName, Arc<Repo>>,
    pub(super) jobs: usize,
    pub(super) is_trial: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Plan {
    /// Runs the rules of the repositories named, though not of those that they need.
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
        make_room_for_leases();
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
        let cache_root = options.repository_cache.as_deref().map(without_links);
        let store = cache_root
            .clone()
            .map(|root| Store::open(root, options.cache_limits, reporter.clone(), interrupt.clone()));
        let download = download::Settings {
            workspace: environment.workspace.clone(),
            scratch: output_base.scratch(),
            ..options.download
        };
        let network = Arc::new(Network::new(options.network, reporter.clone(), interrupt.clone())?);
        let connect =
            |settings| Remote::new(settings, Arc::clone(&network), reporter.clone(), interrupt.clone());
        let remote = options.remote.map(connect).transpose()?.map(Arc::new);
        let tier = remote.clone().map(|remote| remote as Arc<dyn BlobTier>);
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
            archive_limits: options.archive_limits,
            max_heap_size: options.max_starlark_memory,
            environment,
            cache_root,
            reporter,
            interrupt,
        };
        Ok(Self {
            workspace: Workspace::new(services, flavor, options.resolution, store.clone()),
            output_base,
            store,
            remote,
            overrides: options.repository_overrides,
            forced: Mutex::default(),
            extensions: Mutex::default(),
            repos: Memo::default(),
            jobs: options.jobs,
            is_trial: options.is_trial,
        })
    }

    pub(crate) fn store(&self) -> Option<&Store> {
        self.store.as_ref()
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
        self.evaluate_extension(plan)
    }
}

/// Whether a rule or an extension stopped because it would have run a program for another platform.
pub(crate) fn needs_its_platform(error: &anyhow::Error) -> bool {
    format!("{error:#}").contains(NEEDS_ITS_PLATFORM)
}

/// A path with its links followed, as far as it exists.
fn without_links(path: &Path) -> PathBuf {
    let resolve = |above: &Path| {
        Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?).components().collect())
    };
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.to_owned())
}

/// Each lease is an open file, and a workspace may have thousands.
fn make_room_for_leases() {
    /// macOS refuses more, and some programs that rules run close every possible descriptor.
    const WANTED: [u64; 2] = [65_536, 10_240];
    let Rlimit { current, maximum } = rustix::process::getrlimit(Resource::Nofile);
    let mut limits = WANTED.into_iter().map(|wanted| wanted.min(maximum.unwrap_or(u64::MAX)));
    limits.any(|limit| {
        current.is_none_or(|current| current >= limit)
            || rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum }).is_ok()
    });
    // Once there are threads, Linux pauses for milliseconds each time that the table of descriptors grows.
    _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), 4095);
}
