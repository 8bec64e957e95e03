//! The circumstances of one command.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::places::Places;
use super::spelling::Flag;

/// What flags are read against: where the command runs, and what Bazel is told there.
pub(crate) struct Invocation {
    pub(crate) places: Places,
    pub(super) bazel_words: BazelWords,
    /// Those that we heed, wherever they were written.
    pub(super) flags: Vec<Flag>,
}

/// What Bazel is told by its rc files and its command line, as written there. It includes what we ignore.
#[derive(Clone, Debug, Default)]
pub(crate) struct BazelWords {
    /// The startup options, those of rc files first.
    pub(crate) startup: Vec<OsString>,
    /// The command's words in the order in which they apply, with each `--config` expanded. A value may be
    /// a word of its own.
    pub(crate) flags: Vec<OsString>,
}

impl Invocation {
    pub(crate) fn flag_words(&self) -> Vec<OsString> {
        self.flags.iter().map(Flag::word_for_bazel).collect()
    }

    /// `--bazel`, which counts outside a workspace too.
    pub(crate) fn bazel_program(&self) -> Option<PathBuf> {
        program_named(self.flags.iter().rev().find_map(|flag| flag.value_of("bazel"))?, &self.places)
    }
}

/// A path is made absolute, and a bare name stays one.
pub(super) fn program_named(name: &OsStr, places: &Places) -> Option<PathBuf> {
    (!name.is_empty())
        .then(|| if name.as_bytes().contains(&b'/') { places.resolve(name) } else { name.into() })
}
