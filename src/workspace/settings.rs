//! The flags that decide which repositories a workspace has.

use std::path::PathBuf;

use crate::release::Release;

/// `--lockfile_mode`. The lock file is never written, so `update` only reads it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LockfileMode {
    Off,
    #[default]
    Update,
    /// The registries are asked again about what they lacked, and about yanked versions.
    Refresh,
    /// What the lock file lacks or contradicts is an error.
    Error,
}

/// `--check_bazel_compatibility` or `--check_direct_dependencies`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CompatibilityCheck {
    Off,
    Warning,
    #[default]
    Error,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) release: Release,
    /// If the user's Bazel was found, `WORKSPACE` is read as that Bazel would read it.
    pub(crate) has_bazel: bool,
    /// These are the values of `--registry`, which may hold `%workspace%`. Without any, the Bazel Central Registry is
    /// used.
    pub(crate) registries: Vec<String>,
    /// Each `--module_mirrors` as it was given: `[<registry>=]<url>,...`.
    pub(crate) module_mirrors: Vec<String>,
    /// `--override_module`: a module's name and an absolute path. The last for a name wins.
    pub(crate) module_overrides: Vec<(String, PathBuf)>,
    /// `--inject_repository`: an apparent name and an absolute path.
    pub(crate) injected_repositories: Vec<(String, PathBuf)>,
    /// Each `--allow_yanked_versions` as it was given: `all`, or `name@version,...`.
    pub(crate) allow_yanked_versions: Vec<String>,
    pub(crate) ignore_dev_dependency: bool,
    pub(crate) lockfile_mode: LockfileMode,
    pub(crate) check_bazel_compatibility: CompatibilityCheck,
    pub(crate) check_direct_dependencies: CompatibilityCheck,
    /// `--enable_bzlmod`. By default it is on, unless there is only a `WORKSPACE` file.
    pub(crate) enable_bzlmod: Option<bool>,
    /// `--enable_workspace`. By default the release decides.
    pub(crate) enable_workspace: Option<bool>,
    /// `--incompatible_use_plus_in_repo_names`, which matters to Bazel 7 only.
    pub(crate) plus_in_repo_names: bool,
    /// `--vendor_dir`, which may hold registry files.
    pub(crate) vendor_dir: Option<PathBuf>,
}

/// Checks one value of `--allow_yanked_versions`.
pub(crate) fn parse_yanked_versions(list: &str) -> Result<String, String> {
    match list.split(',').find(|entry| !matches!(*entry, "" | "all") && !entry.contains('@')) {
        Some(entry) => Err(format!("expected NAME@VERSION or all, but got {entry:?}")),
        None => Ok(list.to_owned()),
    }
}
