//! The flags that several subcommands share.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::places::Places;
use super::values::{parse_duration, parse_factor, parse_size};
use super::{BazelFlags, Invocation, Usage};
use crate::download;
use crate::net;
use crate::release::Release;
use crate::store;

// `arguments` acts on these before clap sees them. They stand here for their spelling and their help.
#[derive(clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Workspace and rc files")]
pub(crate) struct RcFlags {
    /// Use the workspace that contains this directory, instead of the current one
    #[arg(long, global = true, value_name = "DIR")]
    workspace: Option<PathBuf>,
    /// Apply the rc lines of this config, such as `common:NAME`; repeatable
    #[arg(long, global = true, value_name = "NAME")]
    config: Vec<String>,
    /// Also read this file as a .bazelrc; repeatable
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true)]
    bazelrc: Vec<PathBuf>,
    /// Apply the config that is named after this system, such as `linux`
    #[arg(long, global = true, hide_short_help = true)]
    enable_platform_specific_config: bool,
    /// Skip /etc/bazel.bazelrc
    #[arg(long, global = true, hide_short_help = true)]
    nosystem_rc: bool,
    /// Skip the workspace's .bazelrc and .repofetchrc
    #[arg(long, global = true, hide_short_help = true)]
    noworkspace_rc: bool,
    /// Skip the home directory's .bazelrc and .repofetchrc
    #[arg(long, global = true, hide_short_help = true)]
    nohome_rc: bool,
    /// Skip every rc file
    #[arg(long, global = true, hide_short_help = true)]
    ignore_all_rc_files: bool,
}

#[derive(Clone, Debug, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Cache")]
pub(crate) struct CacheFlags {
    /// The cache directory; empty turns the cache off [default: Bazel's own]
    #[arg(long, value_name = "DIR")]
    repository_cache: Option<OsString>,
    /// Evict what has been unused for this long [default: 30d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    repository_cache_ttl: Option<Duration>,
    /// Keep the cache within this size, such as 20G
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    repository_cache_max_size: Option<u64>,
    /// Bazel's repo contents cache, which the age and size limits also cover; empty caches only downloads [default: depends on the release]
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    repo_contents_cache: Option<OsString>,
    /// The directory that holds the default cache and output bases [default: Bazel's own]
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    output_user_root: Option<OsString>,
}

/// A flag that names a directory, and that an empty value turns off.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum DirectoryFlag {
    Unset,
    Empty,
    /// The path is absolute.
    Path(PathBuf),
}

impl DirectoryFlag {
    pub(super) fn of(value: Option<&OsString>, places: &Places) -> Self {
        match value {
            None => Self::Unset,
            Some(path) if path.is_empty() => Self::Empty,
            Some(path) => Self::Path(places.resolve_in_workspace(path)),
        }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        if let Self::Path(path) = self { Some(path) } else { None }
    }
}

impl CacheFlags {
    pub(crate) fn require_root(&self, invocation: &Invocation) -> anyhow::Result<PathBuf> {
        self.root(invocation)?
            .ok_or_else(|| Usage::error("there is no cache, since --repository_cache is empty"))
    }

    pub(crate) fn root(&self, invocation: &Invocation) -> anyhow::Result<Option<PathBuf>> {
        Ok(match &self.repository_cache {
            Some(directory) if directory.is_empty() => None,
            Some(directory) => Some(invocation.places.resolve_in_workspace(directory)),
            None => Some(self.user_root(invocation)?.join("cache/repos/v1")),
        })
    }

    pub(crate) fn limits(&self, invocation: &Invocation) -> store::Limits {
        let places = &invocation.places;
        // If a startup option names Bazel's output base, ours lies within it.
        let bazel_output_base =
            invocation.startup_options().last("output_base").map(|path| places.resolve(path));
        store::Limits {
            ttl: self.repository_cache_ttl,
            max_size: self.repository_cache_max_size,
            bazel_contents: self.repo_contents_cache(places).path().map(Path::to_owned),
            output_bases: store::OutputBases {
                user_root: self.user_root_of(&Release::default(), places).ok(),
                named: bazel_output_base
                    .into_iter()
                    .flat_map(|base| [base.join(store::OutputBases::OURS), base])
                    .collect(),
            },
        }
    }

    pub(super) fn repo_contents_cache(&self, places: &Places) -> DirectoryFlag {
        DirectoryFlag::of(self.repo_contents_cache.as_ref(), places)
    }

    /// Returns Bazel's `--output_user_root`, whose default depends on the release.
    pub(crate) fn user_root(&self, invocation: &Invocation) -> anyhow::Result<PathBuf> {
        self.user_root_of(&invocation.release(), &invocation.places)
    }

    pub(super) fn user_root_of(&self, release: &Release, places: &Places) -> anyhow::Result<PathBuf> {
        match self.output_user_root.as_ref().filter(|directory| !directory.is_empty()) {
            Some(directory) => Ok(places.resolve(directory)),
            None => places.default_user_root(release),
        }
    }
}

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Downloads")]
pub(crate) struct DownloadFlags {
    /// Look in this directory before downloading; repeatable
    #[arg(long, value_name = "DIR")]
    distdir: Vec<OsString>,
    /// Rewrite or block URLs as this file says; repeatable
    #[arg(long, value_name = "FILE")]
    downloader_config: Vec<OsString>,
    /// Ask this program for credentials; repeatable
    #[arg(long, value_name = "[HOST=]PROGRAM", value_parser = net::check_credential_helper)]
    credential_helper: Vec<String>,
    /// Fail rather than download
    #[arg(long)]
    repository_disable_download: bool,
    /// How long a credential helper may take [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, hide_short_help = true)]
    credential_helper_timeout: Option<Duration>,
    /// How long credentials are kept if their helper does not say [default: 30m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, hide_short_help = true)]
    credential_helper_cache_duration: Option<Duration>,
    /// Multiply every network timeout by this
    #[arg(long, value_name = "FACTOR", value_parser = parse_factor, hide_short_help = true)]
    http_timeout_scaling: Option<f64>,
    /// How many times each URL is tried [default: 8]
    #[arg(long, value_name = "COUNT", hide_short_help = true)]
    http_connector_attempts: Option<u32>,
    /// The longest pause between attempts
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, hide_short_help = true)]
    http_connector_retry_max_timeout: Option<Duration>,
    /// How many downloads run at once [default: 16 from each host]
    #[arg(long, value_name = "COUNT", hide_short_help = true)]
    http_max_parallel_downloads: Option<NonZeroUsize>,
}

impl DownloadFlags {
    pub(crate) fn settings(self, places: &Places) -> download::Settings {
        let default = download::Settings::default();
        let resolve = |paths: &[OsString]| {
            since_last_empty(paths).iter().map(|path| places.resolve_in_workspace(path)).collect()
        };
        download::Settings {
            distdirs: resolve(&self.distdir),
            config_files: resolve(&self.downloader_config),
            disable_download: self.repository_disable_download,
            timeout_scaling: self.http_timeout_scaling.unwrap_or(default.timeout_scaling),
            attempts: self.http_connector_attempts.unwrap_or(default.attempts),
            max_retry_delay: self.http_connector_retry_max_timeout.unwrap_or(default.max_retry_delay),
            max_parallel: self.http_max_parallel_downloads,
            ..default
        }
    }

    /// Builds the network settings. `env` is the environment of this process, and `startup` has Bazel's startup
    /// options.
    pub(crate) fn network(
        &self,
        workspace: &Path,
        env: BTreeMap<OsString, OsString>,
        startup: &BazelFlags,
    ) -> net::Settings {
        let default = net::Settings::default();
        net::Settings {
            workspace: workspace.to_owned(),
            env,
            java_properties: startup
                .java_properties()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            credential_helpers: self.credential_helper.clone(),
            credential_helper_timeout: (self.credential_helper_timeout)
                .unwrap_or(default.credential_helper_timeout),
            credential_helper_cache_duration: (self.credential_helper_cache_duration)
                .unwrap_or(default.credential_helper_cache_duration),
            ..default
        }
    }
}

/// Returns the values after the last empty one, since that cancels the earlier uses of a flag.
fn since_last_empty(values: &[OsString]) -> &[OsString] {
    values.rsplit(|value| value.is_empty()).next().unwrap_or_default()
}
