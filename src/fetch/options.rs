//! All that a run can be told.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use crate::inputs::Platform;
use crate::{archive, download, remote, store, workspace};

/// How many repositories are made at once. Most of them wait for the network.
const DEFAULT_JOBS: usize = 64;

/// Paths are absolute.
#[derive(Clone)]
pub(crate) struct Options {
    pub(crate) workspace: PathBuf,
    pub(crate) output_base: PathBuf,
    /// `None` turns the cache off.
    pub(crate) repository_cache: Option<PathBuf>,
    pub(crate) cache_limits: store::Limits,
    pub(crate) archive_limits: archive::Limits,
    /// The environment of rules: the process's, then `--action_env`, then `--repo_env`.
    pub(crate) env: BTreeMap<OsString, OsString>,
    /// The platform that rules see. On any but the host's, they may run no program.
    pub(crate) platform: Platform,
    pub(crate) jobs: usize,
    /// `--override_repository`, in order: a canonical or apparent name, and a folder.
    pub(crate) repository_overrides: Vec<(String, PathBuf)>,
    pub(crate) resolution: workspace::Settings,
    /// Its `workspace`, `scratch` and `env` are filled in from the fields above.
    pub(crate) download: download::Settings,
    pub(crate) remote: Option<remote::Settings>,
}

impl Options {
    /// The defaults, with no cache and the environment of this process.
    pub(crate) fn new(workspace: PathBuf, output_base: PathBuf) -> Self {
        Self {
            workspace,
            output_base,
            repository_cache: None,
            cache_limits: store::Limits::default(),
            archive_limits: archive::Limits::default(),
            env: std::env::vars_os().collect(),
            platform: Platform::host(),
            jobs: DEFAULT_JOBS,
            repository_overrides: Vec::new(),
            resolution: workspace::Settings::default(),
            download: download::Settings::default(),
            remote: None,
        }
    }
}
