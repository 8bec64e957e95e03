//! The repositories that no rule makes: directories that a flag names, vendored trees, and `@bazel_tools`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::Session;
use super::vendored::MarkerCheck;
use crate::label::RepoName;
use crate::workspace::{BOUNDARY_FILES, has_boundary};

impl Session {
    /// Returns the directory that stands in for a repository: one that a flag names, or else a vendored tree. Checking
    /// a vendored tree may fetch other repositories, and fails if a pinned one is missing.
    pub(crate) fn override_of(&self, name: &RepoName) -> Result<Option<PathBuf>> {
        if let Some(directory) = self.flagged_directory(name)? {
            return Ok(Some(directory.to_owned()));
        }
        match &self.vendor {
            Some(vendor) if !name.is_bazel_tools() => vendor.tree_of(self, name),
            _ => Ok(None),
        }
    }

    /// Lets the trees that `bazel vendor` left serve while `check` says that their markers hold.
    pub(crate) fn set_vendored_marker_check(&mut self, check: MarkerCheck) {
        if let Some(vendor) = &mut self.vendor {
            vendor.marker_check = Some(check);
        }
    }

    /// Returns the directory of the last `--override_repository` for this name. An empty value cancels the override.
    fn flagged_directory(&self, name: &RepoName) -> Result<Option<&Path>> {
        for (given, directory) in self.overrides.iter().rev() {
            if self.resolver().is_named(name, given)? {
                return Ok(if directory.as_os_str().is_empty() { None } else { Some(directory) });
            }
        }
        Ok(None)
    }

    /// Makes a repository a link to `directory`, which must have a boundary file.
    pub(super) fn link_override(&self, name: &RepoName, directory: &Path) -> Result<()> {
        if !has_boundary(directory) {
            bail!(
                "cannot override {name} with {}: it must be a directory with one of {}",
                directory.display(),
                BOUNDARY_FILES.join(", ")
            );
        }
        self.destination.link(self, name, directory)
    }
}
