//! Marks a folder as a repository.

use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::workspace::{BOUNDARY_FILES, has_boundary};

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
