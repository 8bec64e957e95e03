//! The files that mark a directory as a repository.

use std::path::Path;

/// A directory is a repository if it has one of these.
pub(crate) const BOUNDARY_FILES: [&str; 4] = ["MODULE.bazel", "REPO.bazel", "WORKSPACE", "WORKSPACE.bazel"];

pub(crate) fn has_boundary(root: &Path) -> bool {
    BOUNDARY_FILES.iter().any(|name| root.join(name).is_file())
}
