//! The files that mark a folder as a repository.

use std::path::Path;

use anyhow::{Context, Result, bail};

/// A folder is a repository if it has one of these.
pub(super) const BOUNDARY_FILES: [&str; 4] = ["MODULE.bazel", "REPO.bazel", "WORKSPACE", "WORKSPACE.bazel"];

pub(crate) fn has_boundary(root: &Path) -> bool {
    BOUNDARY_FILES.iter().any(|name| root.join(name).is_file())
}

pub(super) fn add_boundary(root: &Path) -> Result<()> {
    if has_boundary(root) {
        return Ok(());
    }
    if !root.is_dir() {
        bail!("the rule made no folder; it must create at least one file");
    }
    if let Ok(target) = root.read_link() {
        bail!("{} has none of {}; add one, which may be empty", target.display(), BOUNDARY_FILES.join(", "));
    }
    // It may be there as a dangling link, which must not be written through.
    let path = root.join("REPO.bazel");
    _ = std::fs::remove_file(&path);
    fs_err::File::create_new(path).map(drop).context("cannot mark the folder as a repository")
}
