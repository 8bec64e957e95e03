//! The workspace, the home directory, and the directories that are used when no flag names one.

use std::env;
use std::ffi::{CStr, OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::Context as _;

use super::Usage;
use crate::release::Release;
use crate::workspace::has_boundary;

#[derive(Clone, Debug)]
pub(crate) struct Places {
    current: PathBuf,
    /// Links are resolved, so that every path to the workspace gives the same output base.
    pub(crate) workspace: Option<PathBuf>,
    pub(crate) home: Option<PathBuf>,
    /// Several defaults need the user's name, and finding it may take a query of the account database.
    user_name: OnceLock<OsString>,
}

impl Places {
    /// Looks for the workspace at and above `start`, or else the current directory.
    pub(crate) fn find(start: Option<&Path>) -> anyhow::Result<Self> {
        let current = env::current_dir().context("cannot tell the current directory")?;
        let home = env::home_dir().filter(|home| home.is_absolute());
        let mut places = Self { current, workspace: None, home, user_name: OnceLock::new() };
        let start = match start {
            Some(directory) => fs_err::canonicalize(places.resolve(directory)).map_err(Usage::error)?,
            None => places.current.clone(),
        };
        places.workspace = start.ancestors().find(|directory| has_boundary(directory)).map(Path::to_owned);
        Ok(places)
    }

    pub(crate) fn require_workspace(&self) -> anyhow::Result<&Path> {
        self.workspace.as_deref().ok_or_else(|| {
            Usage::error(
                "not in a Bazel workspace: there is no MODULE.bazel, REPO.bazel or WORKSPACE file in this \
                 directory or above it. Change to a workspace, or name one with --workspace=DIR",
            )
        })
    }

    /// Makes a flag's path absolute. It may start with `~` or `%workspace%`, or at the current directory.
    pub(crate) fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.resolve_from(&self.current, path.as_ref())
    }

    /// Works like [`Self::resolve`], for the flags whose relative paths start at the workspace in Bazel.
    pub(crate) fn resolve_in_workspace(&self, path: impl AsRef<Path>) -> PathBuf {
        self.resolve_from(self.workspace_or_current(), &expand_account_home(path.as_ref()))
    }

    pub(super) fn workspace_or_current(&self) -> &Path {
        self.workspace.as_deref().unwrap_or(&self.current)
    }

    fn resolve_from(&self, base: &Path, path: &Path) -> PathBuf {
        let joined = match (path.strip_prefix("%workspace%"), path.strip_prefix("~"), &self.home) {
            (Ok(rest), _, _) => self.workspace_or_current().join(rest),
            (_, Ok(rest), Some(home)) => home.join(rest),
            _ => base.join(path),
        };
        // This drops `.` and a trailing slash. `..` stays, since it may follow a link.
        joined.components().collect()
    }

    /// Returns Bazel's default for `--output_user_root`.
    pub(crate) fn default_user_root(&self, release: &Release) -> anyhow::Result<PathBuf> {
        let root = self.directory_in_variable("TEST_TMPDIR");
        let cache_home = self.directory_in_variable("XDG_CACHE_HOME");
        let root = root.or_else(|| release.output_root(env::consts::OS, self.home.as_deref(), cache_home));
        let root = root.ok_or_else(|| {
            Usage::error(
                "there is no home directory to keep the cache in: set HOME, or --output_user_root=DIR",
            )
        })?;
        let mut name = OsString::from("_bazel_");
        name.push(self.user_name.get_or_init(user_name));
        Ok(root.join(name))
    }

    /// Returns the directory that an environment variable names. As in Bazel, nothing is expanded, and a relative path
    /// starts at the current directory.
    pub(super) fn directory_in_variable(&self, name: &str) -> Option<PathBuf> {
        let value = env::var_os(name).filter(|value| !value.is_empty())?;
        Some(self.current.join(value).components().collect())
    }
}

/// Expands `~` to the account's home directory. Bazel does so in the flags of a command, whatever `$HOME` is.
pub(super) fn expand_account_home(path: &Path) -> PathBuf {
    let expanded = path.strip_prefix("~").ok().and_then(|rest| {
        let home = Account::current()?.home;
        home.is_absolute().then(|| home.join(rest))
    });
    expanded.unwrap_or_else(|| path.to_owned())
}

/// Finds the user's name as Bazel does. Containers seldom set `USER`, and some run under an id that has no name.
fn user_name() -> OsString {
    let named = env::var_os("USER").filter(|name| !name.is_empty());
    let named = named.or_else(|| Some(Account::current()?.name));
    named.unwrap_or_else(|| rustix::process::getuid().as_raw().to_string().into())
}

struct Account {
    name: OsString,
    home: PathBuf,
}

impl Account {
    fn current() -> Option<Self> {
        let mut record = MaybeUninit::<libc::passwd>::uninit();
        let mut found = std::ptr::null_mut();
        let mut texts = vec![0; 64 << 10];
        let id = rustix::process::getuid().as_raw();
        // SAFETY: every pointer is to memory of ours of the size given. `found` is then either null or the
        // address of the filled record, whose strings lie in `texts` and are copied before that is dropped.
        unsafe {
            libc::getpwuid_r(id, record.as_mut_ptr(), texts.as_mut_ptr(), texts.len(), &mut found);
            let copy = |text: *const libc::c_char| {
                (!text.is_null()).then(|| OsStr::from_bytes(CStr::from_ptr(text).to_bytes()).to_owned())
            };
            let record = found.as_ref()?;
            Some(Self { name: copy(record.pw_name)?, home: copy(record.pw_dir)?.into() })
        }
    }
}
