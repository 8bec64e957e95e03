//! The user's settings for downloads.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use crate::gate::Gate;

#[derive(Clone)]
pub(crate) struct Settings {
    /// Relative paths below start here.
    pub(crate) workspace: PathBuf,
    /// This directory holds transfers when there is no writable cache. It is created when needed.
    pub(crate) scratch: PathBuf,
    /// The gate decides which downloads are uploaded to the remote tier.
    pub(crate) gate: Gate,
    /// `--distdir`.
    pub(crate) distdirs: Vec<PathBuf>,
    /// `--downloader_config`.
    pub(crate) config_files: Vec<PathBuf>,
    /// `--repository_disable_download`. Caches and distdirs still serve.
    pub(crate) disable_download: bool,
    /// Plain http to this machine needs no checksum.
    pub(crate) trusts_localhost: bool,
    /// `--http_timeout_scaling`.
    pub(crate) timeout_scaling: f64,
    /// `--http_connector_attempts`: how often each URL is tried.
    pub(crate) attempts: u32,
    /// `--http_connector_retry_max_timeout`: the longest pause between attempts, unless it is zero.
    pub(crate) max_retry_delay: Duration,
    /// `--http_max_parallel_downloads`. Without it, only the requests to each host are bounded.
    pub(crate) max_parallel: Option<NonZeroUsize>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workspace: PathBuf::new(),
            scratch: std::env::temp_dir(),
            gate: Gate::default(),
            distdirs: Vec::new(),
            config_files: Vec::new(),
            disable_download: false,
            trusts_localhost: false,
            timeout_scaling: 1.0,
            attempts: 8,
            max_retry_delay: Duration::ZERO,
            max_parallel: None,
        }
    }
}

impl Settings {
    pub(super) fn connect_timeout(&self) -> Duration {
        self.scaled(Duration::from_secs(10))
    }

    /// Returns how long a server may stay silent.
    pub(super) fn stall_timeout(&self) -> Duration {
        self.scaled(Duration::from_secs(20))
    }

    fn scaled(&self, timeout: Duration) -> Duration {
        if self.timeout_scaling > 0.0 { timeout.mul_f64(self.timeout_scaling.min(1e6)) } else { timeout }
    }
}
