//! What the user can say about downloads.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone)]
pub(crate) struct Settings {
    /// Relative paths below start here, and credential helpers run here.
    pub(crate) workspace: PathBuf,
    /// Holds transfers when there is no writable cache. It is created when needed.
    pub(crate) scratch: PathBuf,
    /// The repository environment, which names the proxies and the netrc file.
    pub(crate) env: BTreeMap<OsString, OsString>,
    /// `--distdir`.
    pub(crate) distdirs: Vec<PathBuf>,
    /// `--downloader_config`.
    pub(crate) config_files: Vec<PathBuf>,
    /// Each `--credential_helper` as it was given: `[<pattern>=]<path>`.
    pub(crate) credential_helpers: Vec<String>,
    /// `--credential_helper_timeout`.
    pub(crate) credential_helper_timeout: Duration,
    /// `--credential_helper_cache_duration`.
    pub(crate) credential_helper_cache_duration: Duration,
    /// `--repository_disable_download`. Caches and distdirs still serve.
    pub(crate) disable_download: bool,
    /// `--http_timeout_scaling`.
    pub(crate) timeout_scaling: f64,
    /// `--http_connector_attempts`: how often each URL is tried.
    pub(crate) attempts: u32,
    /// `--http_connector_retry_max_timeout`: the longest pause between attempts, unless it is zero.
    pub(crate) max_retry_delay: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workspace: PathBuf::new(),
            scratch: std::env::temp_dir(),
            env: BTreeMap::new(),
            distdirs: Vec::new(),
            config_files: Vec::new(),
            credential_helpers: Vec::new(),
            credential_helper_timeout: Duration::from_secs(10),
            credential_helper_cache_duration: Duration::from_secs(30 * 60),
            disable_download: false,
            timeout_scaling: 1.0,
            attempts: 8,
            max_retry_delay: Duration::ZERO,
        }
    }
}

impl Settings {
    /// A variable of the repository environment. An empty one counts as unset.
    pub(super) fn variable(&self, name: &str) -> Option<&OsStr> {
        self.env.get(OsStr::new(name)).map(OsString::as_os_str).filter(|value| !value.is_empty())
    }

    pub(super) fn connect_timeout(&self) -> Duration {
        self.scaled(Duration::from_secs(10))
    }

    /// How long a server may stay silent.
    pub(super) fn stall_timeout(&self) -> Duration {
        self.scaled(Duration::from_secs(20))
    }

    fn scaled(&self, timeout: Duration) -> Duration {
        if self.timeout_scaling > 0.0 { timeout.mul_f64(self.timeout_scaling.min(1e6)) } else { timeout }
    }
}
