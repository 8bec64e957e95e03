//! Holds what one run of the program knows apart from its parsed flags.

use std::cell::OnceCell;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::places::Places;
use super::rc::Applied;
use super::spelling::{Flag, last_value};
use super::target::Search;
use super::{BazelFlags, RunBazel, Target};
use crate::interrupt::Interrupt;
use crate::release::Release;

/// The context that gives flags their meaning: the directories, the Bazel in use, and the flags that Bazel gets.
pub(crate) struct Invocation {
    pub(crate) places: Places,
    pub(super) applied: Applied,
    pub(super) search: Search,
    pub(super) configs: Vec<OsString>,
    target: OnceCell<Target>,
}

impl Invocation {
    pub(super) fn new(places: Places, applied: Applied, run_bazel: RunBazel) -> Self {
        let last = |name| last_value(&applied.ours, name);
        let user_root =
            last("output_user_root").filter(|path| !path.is_empty()).map(|path| places.resolve(path));
        let user_root = user_root.or_else(|| places.default_user_root(&Release::default()).ok());
        let search = Search {
            // A malformed version is dropped here, and clap reports it later.
            release: last("bazel_version").and_then(|version| version.to_str()?.parse().ok()),
            program: named_bazel(&applied.ours, &places),
            bypasses_bazelisk: false,
            reads_lock_file: last("lockfile_mode").is_none_or(|mode| !mode.eq_ignore_ascii_case("off")),
            install_base: applied.startup.last("install_base").map(|path| places.resolve(path)),
            startup_options: applied.startup.needed_to_start(),
            state_directory: user_root.map(|root| root.join("repofetch-installations")),
            run_bazel,
            interrupt: Interrupt::default(),
        };
        Self { places, applied, search, configs: Vec::new(), target: OnceCell::new() }
    }

    /// Returns the Bazel and the release in use. The first call looks for them, and later calls give the same answer.
    pub(crate) fn target(&self) -> anyhow::Result<&Target> {
        if let Some(target) = self.target.get() {
            return Ok(target);
        }
        let target = self.search.decide(&self.places)?;
        Ok(self.target.get_or_init(|| target))
    }

    /// Returns the release, or the default if it cannot be determined. That failure is reported only when a workspace
    /// is opened.
    pub(super) fn release(&self) -> Release {
        self.target().map(|target| target.release.clone()).unwrap_or_default()
    }

    /// Returns the interrupt that ends a run of Bazel which [`Self::target`] has started.
    pub(crate) fn interrupt(&self) -> Interrupt {
        self.search.interrupt.clone()
    }

    pub(super) fn startup_options(&self) -> &BazelFlags {
        &self.applied.startup
    }

    /// Returns the flags that we obey, from the command line and the rc files.
    pub(crate) fn flag_words(&self) -> Vec<OsString> {
        self.applied.ours.iter().map(Flag::word_for_bazel).collect()
    }

    /// Returns the `--config` flags of the command line, which a Bazel that we run must get too.
    pub(crate) fn flags_for_bazel(&self) -> Vec<OsString> {
        self.configs.clone()
    }

    /// Returns the program that `--bazel` names. This works outside a workspace too.
    pub(crate) fn bazel_program(&self) -> Option<PathBuf> {
        named_bazel(&self.applied.ours, &self.places)
    }
}

/// Returns the value of `--bazel`. A path is made absolute, and a bare name is left to be looked for on the `PATH`.
fn named_bazel(flags: &[Flag], places: &Places) -> Option<PathBuf> {
    let name = last_value(flags, "bazel").filter(|name| !name.is_empty())?;
    Some(if name.as_bytes().contains(&b'/') { places.resolve(name) } else { name.into() })
}
