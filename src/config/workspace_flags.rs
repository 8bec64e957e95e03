//! The flags of every subcommand that opens a workspace, and the [`Options`] that they add up to.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::builder::{OsStringValueParser, TypedValueParser};

use super::bazel::HandOverFlags;
use super::flags::{CacheFlags, DownloadFlags};
use super::ignored::IgnoredFlag;
use super::places::{Places, expand_account_home};
use super::remote_flags::RemoteFlags;
use super::spelling::split_at_equals;
use super::values::{parse_factor, parse_size};
use super::{Invocation, Options};
use crate::byte_text::{to_os_string, widen};
use crate::digest::Digest;
use crate::inputs::Platform;
use crate::release::{Feature, Release};
use crate::store::OutputBases;
use crate::workspace::{self, CompatibilityCheck, LockfileMode, parse_yanked_versions};

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Repositories")]
pub(crate) struct WorkspaceFlags {
    /// The directory whose external/ holds the fetched repositories [default: one of repofetch's own for each workspace]
    #[arg(long, value_name = "DIR")]
    output_base: Option<OsString>,
    /// Use a directory in place of a repository; repeatable
    #[arg(long, value_name = "NAME=DIR", value_parser = name_and_directory())]
    override_repository: Vec<(String, PathBuf)>,
    /// Fetch for another platform, where rules cannot run programs; repeatable for prewarm
    #[arg(long, value_name = "OS/ARCH")]
    platform: Vec<Platform>,
    /// How many repositories are fetched at once [default: 64]
    #[arg(long, value_name = "COUNT", hide_short_help = true)]
    fetch_jobs: Option<NonZeroUsize>,
    /// Write a trace of the run to this file, for Perfetto
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    profile: Option<PathBuf>,
    /// Refuse an archive that unpacks to more than this [default: 200G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    max_unpacked_size: Option<u64>,
    /// Refuse an archive with more members than this [default: 5000000]
    #[arg(long, value_name = "COUNT", hide_short_help = true)]
    max_archive_members: Option<u64>,
    /// Stop a rule, an extension or a Starlark file that uses more memory than this [default: 8G]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    max_starlark_memory: Option<u64>,
    /// Multiply the timeouts of the programs that rules run [default: 1]
    #[arg(long, value_name = "FACTOR", value_parser = parse_factor, hide_short_help = true)]
    scale_timeouts: Option<f64>,
    #[command(flatten)]
    env: EnvFlags,
    #[command(flatten)]
    modules: ModuleFlags,
    #[command(flatten)]
    bazel: HandOverFlags,
    #[command(flatten)]
    pub(crate) cache: CacheFlags,
    #[command(flatten)]
    download: DownloadFlags,
    #[command(flatten)]
    remote: RemoteFlags,
}

impl WorkspaceFlags {
    pub(crate) fn options(mut self, invocation: &Invocation) -> anyhow::Result<Options> {
        let platform = self.platform.pop().unwrap_or_else(Platform::host);
        Ok(self.host_options(invocation)?.for_platform(platform))
    }

    pub(crate) fn options_by_platform(mut self, invocation: &Invocation) -> anyhow::Result<Vec<Options>> {
        let mut platforms = std::mem::take(&mut self.platform);
        if platforms.is_empty() {
            platforms.push(Platform::host());
        }
        let host = self.host_options(invocation)?;
        Ok(platforms.into_iter().map(|platform| host.for_platform(platform)).collect())
    }

    /// Returns options for the host, for the platforms named, and for all that the output base has been used for.
    pub(crate) fn options_for_every_platform(
        mut self,
        invocation: &Invocation,
    ) -> anyhow::Result<Vec<Options>> {
        let named = std::mem::take(&mut self.platform);
        let host = self.host_options(invocation)?;
        let platforms = [vec![Platform::host()], named, host.earlier_platforms()].concat();
        Ok(platforms.into_iter().map(|platform| host.for_platform(platform)).collect())
    }

    pub(crate) fn host_options(self, invocation: &Invocation) -> anyhow::Result<Options> {
        let places = &invocation.places;
        let workspace = places.require_workspace()?;
        let target = invocation.target()?;
        // Our own output base stays where it is when the workspace moves to another release.
        let user_root = self.cache.user_root_of(&Release::default(), places);
        let bazel = self.bazel.options(invocation, workspace, &self.cache, target.clone());
        let output_base = match self.output_base.filter(|directory| !directory.is_empty()) {
            Some(directory) => places.resolve(directory),
            None => {
                let hash = Digest::of(workspace.as_os_str().as_bytes());
                user_root?.join(OutputBases::OURS).join(faster_hex::hex_string(&hash.0[..8]))
            }
        };
        let mut options = Options::new(workspace.to_owned(), output_base, bazel);
        options.repository_cache = self.cache.root(invocation)?;
        options.warnings = options.bazel.ignored_flags().iter().map(IgnoredFlag::warning).collect();
        options.cache_limits = self.cache.limits(invocation);
        let bases = [Some(&options.output_base), options.bazel.output_base.as_ref()];
        options.cache_limits.output_bases.named.extend(bases.into_iter().flatten().cloned());
        let limits = &mut options.archive_limits;
        limits.max_size = self.max_unpacked_size.unwrap_or(limits.max_size);
        limits.max_members = self.max_archive_members.unwrap_or(limits.max_members);
        options.max_starlark_memory = self.max_starlark_memory.unwrap_or(options.max_starlark_memory);
        options.timeout_scale = self.scale_timeouts.unwrap_or(options.timeout_scale);
        options.profile = self.profile.as_deref().map(|path| invocation.places.resolve(path));
        options.jobs = self.fetch_jobs.map_or(options.jobs, NonZeroUsize::get);
        // `--strict_repo_env` hides variables only from rules. We still need those that name proxies and the netrc
        // file.
        let mut own_env = options.env.clone();
        for (name, value) in self.env.client_env.iter().rev().map(|word| split_at_equals(word)) {
            own_env.entry(name.to_owned()).or_insert_with(|| value.unwrap_or_default().to_owned());
        }
        if let (Some(directory), Some(path)) = (&target.path_prefix, own_env.get_mut(OsStr::new("PATH"))) {
            *path = [directory.as_os_str(), path].join(OsStr::new(":"));
        }
        let client_env = own_env.clone();
        options.env.clone_from(&client_env);
        if self.env.strict_repo_env {
            options.env.retain(|name, _| name == "PATH");
        }
        for env in [&mut options.env, &mut own_env] {
            self.env.apply(env, &client_env, workspace, &target.release);
        }
        options.repository_overrides = overrides(self.override_repository, places);
        options.resolution = self.modules.settings(options.resolution, places);
        let yanked = own_env.get(OsStr::new("BZLMOD_ALLOW_YANKED_VERSIONS"));
        options.resolution.allow_yanked_versions.extend(yanked.map(|list| list.to_string_lossy().into()));
        options.network = self.download.network(workspace, own_env, invocation.startup_options());
        // Bazel links to its install base from each output base that it has used.
        let linked = options.bazel.output_base.as_ref().map(|base| base.join("install"));
        options.network.install_base =
            options.bazel.startup.last("install_base").map(|path| places.resolve(path)).or(linked);
        options.network.requires_helpers = options.bazel.target.release.has(Feature::RequiredHelpers);
        options.download = self.download.settings(places);
        options.download.trusts_localhost = target.release.has(Feature::PlainHttpToLocalhost);
        options.remote = self.remote.settings(invocation)?;
        Ok(options)
    }
}

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case")]
struct EnvFlags {
    /// Set an environment variable for rules. NAME alone passes it on, and =NAME unsets it; repeatable
    #[arg(long, value_name = "NAME=VALUE")]
    repo_env: Vec<OsString>,
    /// Like --repo_env, which overrides it. From Bazel 9 on it does not reach rules
    #[arg(long, value_name = "NAME=VALUE", hide_short_help = true)]
    action_env: Vec<OsString>,
    /// Set an environment variable, unless it is set already; repeatable
    #[arg(long, value_name = "NAME=VALUE", hide_short_help = true)]
    client_env: Vec<OsString>,
    /// Hide --action_env from rules [default: depends on the release]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, hide_short_help = true)]
    incompatible_repo_env_ignores_action_env: Option<bool>,
    /// Give rules only PATH and what --repo_env names
    #[arg(long, hide_short_help = true)]
    strict_repo_env: bool,
}

impl EnvFlags {
    fn apply(
        &self,
        env: &mut BTreeMap<OsString, OsString>,
        client_env: &BTreeMap<OsString, OsString>,
        workspace: &Path,
        release: &Release,
    ) {
        let by_default = release.is_named() && !release.has(Feature::ActionEnvForRules);
        let ignores_action_env = self.incompatible_repo_env_ignores_action_env.unwrap_or(by_default);
        let action_env: &[_] = if ignores_action_env { &[] } else { &self.action_env };
        let with_values = action_env.iter().filter(|word| word.as_bytes().contains(&b'='));
        for assignment in with_values.chain(&self.repo_env) {
            match split_at_equals(assignment) {
                (name, None) => {
                    env.extend(client_env.get(name).map(|value| (name.to_owned(), value.clone())))
                }
                (empty, Some(name)) if empty.is_empty() => drop(env.remove(name)),
                (name, Some(value)) => drop(env.insert(name.to_owned(), fill_in_workspace(value, workspace))),
            }
        }
    }
}

fn fill_in_workspace(value: &OsStr, workspace: &Path) -> OsString {
    let workspace = widen(workspace.as_os_str().as_bytes());
    to_os_string(&widen(value.as_bytes()).replace("%bazel_workspace%", &workspace))
}

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Modules")]
struct ModuleFlags {
    /// The Bazel release to emulate [default: Bazelisk's choice, the Bazel at hand, or the lock file's]
    #[arg(long, value_name = "VERSION")]
    bazel_version: Option<Release>,
    /// Look for modules in this registry; repeatable [default: the Bazel Central Registry]
    #[arg(long, value_name = "URL")]
    registry: Vec<String>,
    /// Use a directory in place of a module; repeatable
    #[arg(long, value_name = "NAME=DIR", value_parser = name_and_directory())]
    override_module: Vec<(String, PathBuf)>,
    /// Add a directory as a repository that the root module sees; repeatable
    #[arg(long, value_name = "NAME=DIR", value_parser = name_and_directory(), hide_short_help = true)]
    inject_repository: Vec<(String, PathBuf)>,
    /// Accept these yanked versions, or `all`; repeatable
    #[arg(long, value_name = "NAME@VERSION,…", value_parser = parse_yanked_versions)]
    allow_yanked_versions: Vec<String>,
    /// Leave out the root module's development dependencies
    #[arg(long)]
    ignore_dev_dependency: bool,
    /// Try these mirrors first for the modules' archives; repeatable
    #[arg(long, value_name = "[REGISTRY=]URL,…", hide_short_help = true)]
    module_mirrors: Vec<String>,
    /// How MODULE.bazel.lock is read. It is never written
    #[arg(long, value_name = "MODE", default_value = "update", ignore_case = true, hide_short_help = true)]
    lockfile_mode: LockfileMode,
    /// What to do about a module whose bazel_compatibility excludes the release
    #[arg(long, value_name = "MODE", default_value = "error", ignore_case = true, hide_short_help = true)]
    check_bazel_compatibility: CompatibilityCheck,
    /// What to do when the selected version differs from the root module's bazel_dep
    #[arg(long, value_name = "MODE", default_value = "warning", ignore_case = true, hide_short_help = true)]
    check_direct_dependencies: CompatibilityCheck,
    /// Read MODULE.bazel [default: yes, unless there is only a WORKSPACE file]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, hide_short_help = true)]
    enable_bzlmod: Option<bool>,
    /// Read the WORKSPACE file [default: depends on the release]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, hide_short_help = true)]
    enable_workspace: Option<bool>,
    /// Give Bazel 7 the canonical names of Bazel 8
    #[arg(long, hide_short_help = true)]
    incompatible_use_plus_in_repo_names: bool,
}

impl ModuleFlags {
    /// Applies these flags to `defaults`, which has the release and tells whether a Bazel was found.
    fn settings(self, defaults: workspace::Settings, places: &Places) -> workspace::Settings {
        workspace::Settings {
            registries: self.registry,
            module_mirrors: self.module_mirrors,
            module_overrides: overrides(self.override_module, places),
            injected_repositories: overrides(self.inject_repository, places),
            check_direct_dependencies: self.check_direct_dependencies,
            allow_yanked_versions: self.allow_yanked_versions,
            ignore_dev_dependency: self.ignore_dev_dependency,
            lockfile_mode: self.lockfile_mode,
            check_bazel_compatibility: self.check_bazel_compatibility,
            enable_bzlmod: self.enable_bzlmod,
            enable_workspace: self.enable_workspace,
            plus_in_repo_names: self.incompatible_use_plus_in_repo_names,
            ..defaults
        }
    }
}

impl clap::ValueEnum for CompatibilityCheck {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Error, Self::Warning, Self::Off]
    }

    fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
        let name = match self {
            Self::Error => "error",
            Self::Warning => "warning",
            Self::Off => "off",
        };
        Some(name.into())
    }
}

impl clap::ValueEnum for LockfileMode {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Update, Self::Refresh, Self::Error, Self::Off]
    }

    fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
        let name = match self {
            Self::Update => "update",
            Self::Refresh => "refresh",
            Self::Error => "error",
            Self::Off => "off",
        };
        Some(name.into())
    }
}

fn name_and_directory() -> impl TypedValueParser<Value = (String, PathBuf)> {
    OsStringValueParser::new().try_map(|word| match split_at_equals(&word) {
        (name, Some(directory)) if !name.is_empty() => {
            Ok((name.to_string_lossy().trim_start_matches('@').to_owned(), directory.into()))
        }
        _ => Err("expected a name, `=` and a directory"),
    })
}

/// Keeps the last directory for each name. An empty one cancels the override.
fn overrides(given: Vec<(String, PathBuf)>, places: &Places) -> Vec<(String, PathBuf)> {
    let mut last = indexmap::IndexMap::<_, _>::from_iter(given);
    last.retain(|_, directory| !directory.as_os_str().is_empty());
    last.into_iter()
        .map(|(name, directory)| (name, places.resolve(expand_account_home(&directory))))
        .collect()
}
