//! Marks a directory as a repository.

use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::workspace::{BOUNDARY_FILES, has_boundary};

/// Adds an empty `REPO.bazel` to a tree that has no boundary file, and a `WORKSPACE` too if asked, as a Bazel that
/// reads those does. It fails if there is no directory, or if the tree that lacks the file is a link.
pub(super) fn add_boundary(root: &Path, with_workspace_file: bool) -> Result<()> {
    if has_boundary(root) {
        return Ok(());
    }
    if !root.is_dir() {
        bail!("the rule made no directory; it must create at least one file");
    }
    if let Ok(target) = root.read_link() {
        bail!("{} has none of {}; add one, which may be empty", target.display(), BOUNDARY_FILES.join(", "));
    }
    for name in ["REPO.bazel"].into_iter().chain(with_workspace_file.then_some("WORKSPACE")) {
        // It may be there as a dangling link, which must not be written through.
        _ = std::fs::remove_file(root.join(name));
        fs_err::File::create_new(root.join(name)).context("cannot mark the directory as a repository")?;
    }
    Ok(())
}
