//! What is known of the user's Bazel from flags and rc files: where it keeps things, and what it is told.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use md5::{Digest, Md5};

use super::bazelisk::Bazelisk;
use super::flags::{CacheFlags, FolderFlag};
use super::invocation::{BazelWords, Invocation, program_named};

#[derive(Clone, clap::Args)]
#[command(rename_all = "snake_case", next_help_heading = "Bazel")]
pub(super) struct BazelFlags {
    /// The Bazel that will use the result [default: Bazelisk's choice, or else the one on the PATH]
    #[arg(long, value_name = "PROGRAM")]
    bazel: Option<OsString>,
    /// Give Bazel only downloads, and no trees
    #[arg(long)]
    nohand_over: bool,
    /// Bazel's output base [default: as Bazel finds it]
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    bazel_output_base: Option<OsString>,
    /// The folder in which Bazel looks for vendored repositories
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    vendor_dir: Option<OsString>,
}

#[derive(Clone, Debug)]
pub(crate) struct BazelOptions {
    /// `--bazel`: an absolute path, or a bare name to look for on the `PATH`.
    pub(crate) program: Option<PathBuf>,
    pub(crate) bazelisk: Bazelisk,
    pub(crate) hands_over: bool,
    /// `None` if no flag names it and there is no home folder. It need not exist, and its links are not followed.
    pub(crate) output_base: Option<PathBuf>,
    pub(crate) repo_contents_cache: FolderFlag,
    pub(crate) vendor_dir: FolderFlag,
    pub(crate) words: BazelWords,
}

impl BazelFlags {
    pub(super) fn options(
        self,
        invocation: &Invocation,
        workspace: &Path,
        cache: &CacheFlags,
        bazelisk: Bazelisk,
    ) -> BazelOptions {
        let places = &invocation.places;
        let given = |value: Option<OsString>| value.filter(|value| !value.is_empty());
        let user_root = cache.user_root(places).ok();
        let user_root = user_root.as_deref();
        let by_default =
            || Some(user_root?.join(faster_hex::hex_string(&Md5::digest(workspace.as_os_str().as_bytes()))));
        BazelOptions {
            program: self.bazel.and_then(|name| program_named(&name, places)),
            bazelisk,
            hands_over: !self.nohand_over,
            output_base: given(self.bazel_output_base).map(|path| places.resolve(path)).or_else(by_default),
            repo_contents_cache: cache.repo_contents_cache(places),
            vendor_dir: FolderFlag::of(self.vendor_dir.as_ref(), places),
            words: invocation.bazel_words.clone(),
        }
    }
}
