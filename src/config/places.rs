//! The workspace, the home folder, and the folders that are used when no flag names one.

use std::env;
use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Context as _;

use super::Usage;
use crate::workspace::has_boundary;

#[derive(Clone, Debug)]
pub(crate) struct Places {
    current: PathBuf,
    /// Without links, so that every way to it gives the same output base.
    pub(crate) workspace: Option<PathBuf>,
    pub(crate) home: Option<PathBuf>,
}

impl Places {
    /// Looks for the workspace at and above `start`, or else the current folder.
    pub(crate) fn find(start: Option<&Path>) -> anyhow::Result<Self> {
        let current = env::current_dir().context("cannot tell the current folder")?;
        let home = env::home_dir().filter(|home| home.is_absolute());
        let mut places = Self { current, workspace: None, home };
        let start = match start {
            Some(folder) => fs_err::canonicalize(places.resolve(folder)).map_err(Usage::error)?,
            None => places.current.clone(),
        };
        places.workspace = start.ancestors().find(|folder| has_boundary(folder)).map(Path::to_owned);
        Ok(places)
    }

    pub(crate) fn require_workspace(&self) -> anyhow::Result<&Path> {
        self.workspace.as_deref().ok_or_else(|| {
            Usage::error(
                "not in a Bazel workspace: there is no MODULE.bazel, REPO.bazel or WORKSPACE file in this \
                 folder or above it. Change to a workspace, or name one with --workspace=DIR",
            )
        })
    }

    /// Makes a flag's path absolute. It may start with `~` or `%workspace%`, or at the current folder.
    pub(crate) fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.resolve_from(&self.current, path.as_ref())
    }

    /// Like [`Self::resolve`], for the flags whose paths Bazel takes to start at the workspace.
    pub(crate) fn resolve_in_workspace(&self, path: impl AsRef<Path>) -> PathBuf {
        self.resolve_from(self.workspace_or_current(), path.as_ref())
    }

    fn workspace_or_current(&self) -> &Path {
        self.workspace.as_deref().unwrap_or(&self.current)
    }

    fn resolve_from(&self, base: &Path, path: &Path) -> PathBuf {
        let joined = match (path.strip_prefix("%workspace%"), path.strip_prefix("~"), &self.home) {
            (Ok(rest), _, _) => self.workspace_or_current().join(rest),
            (_, Ok(rest), Some(home)) => home.join(rest),
            _ => base.join(path),
        };
        // Drops `.` and a trailing slash. `..` stays, since it may follow a link.
        joined.components().collect()
    }

    /// Where programs keep their caches on this system.
    pub(super) fn user_cache(&self) -> Option<PathBuf> {
        let in_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
        folder_in_variable("XDG_CACHE_HOME").or_else(|| Some(self.home.as_ref()?.join(in_home)))
    }

    /// Bazel's default for `--output_user_root`.
    pub(crate) fn default_user_root(&self) -> anyhow::Result<PathBuf> {
        let root = folder_in_variable("TEST_TMPDIR").or_else(|| Some(self.user_cache()?.join("bazel")));
        let root = root.ok_or_else(|| {
            Usage::error("there is no home folder to keep the cache in: set HOME, or --output_user_root=DIR")
        })?;
        let mut name = OsString::from("_bazel_");
        name.push(user_name());
        Ok(root.join(name))
    }
}

fn folder_in_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|folder| folder.is_absolute())
}

/// As Bazel finds it. Containers seldom set `USER`, and some run under an id that has no name.
fn user_name() -> OsString {
    if let Some(name) = env::var_os("USER").filter(|name| !name.is_empty()) {
        return name;
    }
    let id = rustix::process::getuid().as_raw();
    // SAFETY: the record is either null or valid until the next such call, which no other thread makes
    // while the flags are read. Its name is copied at once.
    let name = unsafe {
        libc::getpwuid(id)
            .as_ref()
            .map(|user| OsStr::from_bytes(CStr::from_ptr(user.pw_name).to_bytes()).into())
    };
    name.unwrap_or_else(|| id.to_string().into())
}
