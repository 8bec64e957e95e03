//! The settings of one run.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use super::{BazelOptions, DirectoryFlag};
use crate::gate::{Gate, Uploads};
use crate::inputs::Platform;
use crate::interp::Tools;
use crate::{archive, download, net, remote, store, workspace};

/// By default, this many repositories are fetched at once. Most of them wait for the network.
const DEFAULT_JOBS: usize = 64;

const DEFAULT_STARLARK_MEMORY: u64 = 8 << 30;

/// The settings of one run. All paths are absolute.
#[derive(Clone)]
pub(crate) struct Options {
    pub(crate) workspace: PathBuf,
    pub(crate) output_base: PathBuf,
    /// `None` turns the cache off.
    pub(crate) repository_cache: Option<PathBuf>,
    pub(crate) cache_limits: store::Limits,
    pub(crate) archive_limits: archive::Limits,
    pub(crate) max_starlark_memory: u64,
    pub(crate) timeout_scale: f64,
    /// Rules see this environment: that of the process, changed by `--action_env` and then by `--repo_env`.
    pub(crate) env: BTreeMap<OsString, OsString>,
    /// Rules see this platform. Unless it is the host's, they may not run programs.
    pub(crate) platform: Platform,
    pub(crate) jobs: usize,
    /// Where a trace of the run is to be written.
    pub(crate) profile: Option<PathBuf>,
    /// Each `--override_repository` gives a canonical or apparent name and a directory, in order.
    pub(crate) repository_overrides: Vec<(String, PathBuf)>,
    pub(crate) resolution: workspace::Settings,
    pub(crate) network: net::Settings,
    /// The session fills in its `workspace`, `scratch` and `gate`.
    pub(crate) download: download::Settings,
    pub(crate) remote: Option<remote::Settings>,
    /// `@bazel_tools` is that of the Bazel that was found, or else our own.
    pub(crate) tools: Tools,
    pub(crate) bazel: BazelOptions,
    /// These warnings are about ignored flags. A session reports them when it opens.
    pub(crate) warnings: Vec<String>,
    /// A trial keeps every tree out of the cache, so that two runs of a rule can be compared.
    pub(crate) is_trial: bool,
    /// If this is set, each entry is compared with its manifest, even one that the output base has used before.
    pub(crate) checks_every_entry: bool,
    /// This limits the wait for another process's lock. `None` waits for ever.
    pub(crate) lock_timeout: Option<Duration>,
}

impl Options {
    /// Returns the defaults, with no cache and with the environment of this process.
    pub(crate) fn new(workspace: PathBuf, output_base: PathBuf, bazel: BazelOptions) -> Self {
        let installation = bazel.target.installation.clone();
        let resolution = workspace::Settings {
            release: bazel.target.release.clone(),
            has_bazel: installation.is_ok(),
            ..workspace::Settings::default()
        };
        Self {
            workspace,
            output_base,
            repository_cache: None,
            cache_limits: store::Limits::default(),
            archive_limits: archive::Limits::default(),
            max_starlark_memory: DEFAULT_STARLARK_MEMORY,
            timeout_scale: 1.0,
            env: std::env::vars_os().collect(),
            platform: Platform::host(),
            jobs: DEFAULT_JOBS,
            profile: None,
            repository_overrides: Vec::new(),
            resolution,
            network: net::Settings::default(),
            download: download::Settings::default(),
            remote: None,
            tools: installation.map_or(Tools::Own, |bazel| Tools::OfBazel(bazel)),
            bazel,
            warnings: Vec::new(),
            is_trial: false,
            checks_every_entry: false,
            lock_timeout: None,
        }
    }

    pub(crate) fn gate(&self) -> Gate {
        Gate {
            has_cache: self.repository_cache.is_some()
                && self.bazel.repo_contents_cache != DirectoryFlag::Empty,
            uploads: self.remote.as_ref().map_or(Uploads::Nothing, |remote| remote.uploads),
            downloads_are_off: self.download.disable_download,
            is_trial: self.is_trial,
        }
    }

    /// Turns uploads off, since a command that only reports must upload nothing.
    pub(crate) fn for_report(mut self) -> Self {
        if let Some(remote) = &mut self.remote {
            remote.uploads = Uploads::Nothing;
        }
        self
    }

    /// Has every entry checked, since the trees are going to Bazel and a damaged one must be fetched again.
    pub(crate) fn for_bazel(self) -> Self {
        Self { checks_every_entry: true, ..self }
    }

    /// Switches to a platform. Any but the host's gets an output base of its own, so that its trees do not replace the
    /// host's.
    pub(crate) fn for_platform(&self, platform: Platform) -> Self {
        let mut output_base = self.output_base.clone();
        if platform != Platform::host() {
            output_base.extend([store::OutputBases::PLATFORMS, &platform.to_string().replace('/', "-")]);
        }
        Self { output_base, platform, ..self.clone() }
    }

    /// Returns the platforms other than the host's that the output base has been used for.
    pub(crate) fn earlier_platforms(&self) -> Vec<Platform> {
        let directories = std::fs::read_dir(self.output_base.join(store::OutputBases::PLATFORMS))
            .into_iter()
            .flatten()
            .flatten();
        directories
            .filter_map(|directory| directory.file_name().to_str()?.replacen('-', "/", 1).parse().ok())
            .collect()
    }
}
