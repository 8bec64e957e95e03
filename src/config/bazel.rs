//! What is known of the user's Bazel from flags and rc files: where it keeps things, and what it is told.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use md5::{Digest, Md5};

use super::flags::{CacheFlags, DirectoryFlag};
use super::{BazelFlags, Invocation, RunBazel, Target};

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Bazel")]
pub(super) struct HandOverFlags {
    /// The Bazel to fetch for [default: Bazelisk's choice, or else the one on the PATH]
    #[arg(long, value_name = "PROGRAM")]
    bazel: Option<OsString>,
    /// Leave Bazel only the downloads, and no fetched repositories
    #[arg(long)]
    nohand_over: bool,
    /// Bazel's output base [default: as Bazel finds it]
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    bazel_output_base: Option<OsString>,
    /// The directory in which Bazel looks for vendored repositories
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    vendor_dir: Option<OsString>,
}

#[derive(Clone)]
pub(crate) struct BazelOptions {
    pub(crate) target: Target,
    pub(crate) run_bazel: RunBazel,
    pub(crate) hands_over: bool,
    /// This is `None` if no flag names it and there is no home directory. The directory need not exist, and links in
    /// its path are not resolved.
    pub(crate) output_base: Option<PathBuf>,
    pub(crate) repo_contents_cache: DirectoryFlag,
    pub(crate) vendor_dir: DirectoryFlag,
    pub(crate) startup: BazelFlags,
    /// The flags of Bazel's command, with each `--config` expanded.
    pub(crate) flags: BazelFlags,
}

impl BazelOptions {
    /// Tells whether Bazel looks for reproducible trees in its remote cache or its disk cache.
    pub(crate) fn uses_remote_contents_cache(&self) -> bool {
        let is_set = |name| self.flags.last(name).is_some_and(|value| !value.is_empty());
        self.startup.switch("remote_repo_contents_cache") == Some(true)
            && ["remote_cache", "remote_executor", "disk_cache"].into_iter().any(is_set)
    }

    /// Returns the name of Bazel's digest function, unless that is SHA-256.
    pub(crate) fn other_digest_function(&self) -> Option<String> {
        let property = self.startup.java_properties().rfind(|(name, _)| *name == "bazel.DigestFunction");
        let name = match self.startup.last("digest_function") {
            Some(name) => name.to_string_lossy().into_owned(),
            None => property?.1.to_owned(),
        };
        (!["sha256", "sha-256"].contains(&&*name.to_lowercase())).then_some(name)
    }
}

impl HandOverFlags {
    pub(super) fn options(
        self,
        invocation: &Invocation,
        workspace: &Path,
        cache: &CacheFlags,
        target: Target,
    ) -> BazelOptions {
        let places = &invocation.places;
        let named = self.bazel_output_base.filter(|path| !path.is_empty()).map(|path| places.resolve(path));
        let user_root = cache.user_root(invocation).ok();
        let user_root = user_root.as_deref();
        let by_default =
            || Some(user_root?.join(faster_hex::hex_string(&Md5::digest(workspace.as_os_str().as_bytes()))));
        BazelOptions {
            target,
            run_bazel: invocation.search.run_bazel,
            hands_over: !self.nohand_over,
            output_base: named.or_else(by_default),
            repo_contents_cache: cache.repo_contents_cache(places),
            vendor_dir: DirectoryFlag::of(self.vendor_dir.as_ref(), places),
            startup: invocation.startup_options().clone(),
            flags: invocation.applied.command.clone(),
        }
    }
}
