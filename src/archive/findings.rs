//! What was found while unpacking that limits where the tree may be used.

/// The caller passes these on to the gate.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// The first thing that Bazel would have unpacked otherwise, or refused. It reads well after "the archive has".
    pub(crate) unlike_bazel: Option<String>,
    /// Whether two names became one, as they do on a disk that ignores case.
    pub(crate) lost_to_case: bool,
}

impl Findings {
    pub(super) fn note_unlike_bazel(&mut self, what: impl ToString) {
        self.unlike_bazel.get_or_insert_with(|| what.to_string());
    }
}

/// Bazel opens a file for writing where we replace it, which fails for a read-only one unless it runs as root.
pub(super) fn bazel_can_overwrite(mode: u32) -> bool {
    mode & 0o200 != 0
}
