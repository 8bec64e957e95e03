//! All that a run can be told.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use super::{BazelOptions, DirectoryFlag};
use crate::gate::{Gate, Uploads};
use crate::inputs::Platform;
use crate::interp::Tools;
use crate::{archive, download, net, remote, store, workspace};

/// How many repositories are made at once. Most of them wait for the network.
const DEFAULT_JOBS: usize = 64;

const DEFAULT_STARLARK_MEMORY: u64 = 8 << 30;

/// Paths are absolute.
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
    /// The environment of rules: the process's, then `--action_env`, then `--repo_env`.
    pub(crate) env: BTreeMap<OsString, OsString>,
    /// The platform that rules see. On any but the host's, they may run no program.
    pub(crate) platform: Platform,
    pub(crate) jobs: usize,
    /// Where a trace of the run is to be written.
    pub(crate) profile: Option<PathBuf>,
    /// `--override_repository`, in order: a canonical or apparent name, and a directory.
    pub(crate) repository_overrides: Vec<(String, PathBuf)>,
    pub(crate) resolution: workspace::Settings,
    pub(crate) network: net::Settings,
    /// Its `workspace` and `scratch` are filled in from the fields above.
    pub(crate) download: download::Settings,
    pub(crate) remote: Option<remote::Settings>,
    /// These are our own unless a Bazel was found.
    pub(crate) tools: Tools,
    pub(crate) bazel: BazelOptions,
    /// About flags that are ignored. A session gives them when it opens.
    pub(crate) warnings: Vec<String>,
    /// Keeps every tree out of the cache, so that two runs of a rule can be compared.
    pub(crate) is_trial: bool,
    /// Compares each entry with its manifest, even one that the output base has used before.
    pub(crate) checks_every_entry: bool,
    /// How long another process's lock is waited for. Without it, there is no limit.
    pub(crate) lock_timeout: Option<Duration>,
}

impl Options {
    /// The defaults, with no cache and the environment of this process.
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

    /// A command that only reports uploads nothing, whatever it has to fetch.
    pub(crate) fn for_report(mut self) -> Self {
        if let Some(remote) = &mut self.remote {
            remote.uploads = Uploads::Nothing;
        }
        self
    }

    /// Every tree is going to Bazel, so a damaged one must be made anew.
    pub(crate) fn for_bazel(self) -> Self {
        Self { checks_every_entry: true, ..self }
    }

    /// Another platform gets an output base of its own, so that its trees do not replace the host's.
    pub(crate) fn for_platform(&self, platform: Platform) -> Self {
        let mut output_base = self.output_base.clone();
        if platform != Platform::host() {
            output_base.extend([store::OutputBases::PLATFORMS, &platform.to_string().replace('/', "-")]);
        }
        Self { output_base, platform, ..self.clone() }
    }

    /// The platforms other than the host's that the output base has been used for.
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
