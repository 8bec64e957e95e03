//! The user's settings for the network.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone)]
pub(crate) struct Settings {
    /// Relative paths start here, and credential helpers run here.
    pub(crate) workspace: PathBuf,
    /// These variables name the proxies and the netrc file. `--strict_repo_env` does not limit them.
    pub(crate) env: BTreeMap<OsString, OsString>,
    /// The `-Dname=value` of `--host_jvm_args`, by which Bazel is told of proxies and of a trust store.
    pub(crate) java_properties: BTreeMap<String, String>,
    /// Each `--credential_helper` as it was given: `[<pattern>=]<path>`.
    pub(crate) credential_helpers: Vec<String>,
    /// What `%install_base%` stands for in the path of a helper.
    pub(crate) install_base: Option<PathBuf>,
    /// Whether a download fails if its helper does, as it does from Bazel 10 on.
    pub(crate) requires_helpers: bool,
    /// `--credential_helper_timeout`.
    pub(crate) credential_helper_timeout: Duration,
    /// `--credential_helper_cache_duration`.
    pub(crate) credential_helper_cache_duration: Duration,
}

/// A flag, a variable or a file that one of them names is wrong.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct SetupError(pub(super) String);

impl Default for Settings {
    fn default() -> Self {
        Self {
            workspace: PathBuf::new(),
            env: BTreeMap::new(),
            java_properties: BTreeMap::new(),
            credential_helpers: Vec::new(),
            install_base: None,
            requires_helpers: false,
            credential_helper_timeout: Duration::from_secs(10),
            credential_helper_cache_duration: Duration::from_secs(30 * 60),
        }
    }
}

impl Settings {
    /// An empty variable counts as unset.
    pub(super) fn variable(&self, name: &str) -> Option<&OsStr> {
        self.env.get(OsStr::new(name)).map(OsString::as_os_str).filter(|value| !value.is_empty())
    }

    /// An empty property counts as unset.
    pub(super) fn java_property(&self, name: &str) -> Option<&str> {
        self.java_properties.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}
