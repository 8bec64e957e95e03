//! The repositories that no rule makes: directories that a flag names, vendored trees, and `@bazel_tools`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::Session;
use super::vendored::MarkerCheck;
use crate::label::RepoName;
use crate::workspace::{BOUNDARY_FILES, has_boundary};

impl Session {
    /// The directory that stands in for what a repository's rule would make.
    pub(crate) fn override_of(&self, name: &RepoName) -> Result<Option<PathBuf>> {
        if let Some(directory) = self.flagged_directory(name)? {
            return Ok(Some(directory.to_owned()));
        }
        let vendor = self.vendor.as_ref().filter(|_| !name.is_bazel_tools());
        vendor.map_or(Ok(None), |vendor| vendor.tree_of(self, name))
    }

    /// Lets the trees that `bazel vendor` left serve while their markers hold.
    pub(crate) fn check_vendored_markers(&mut self, check: MarkerCheck) {
        if let Some(vendor) = &mut self.vendor {
            vendor.marker_check = Some(check);
        }
    }

    fn flagged_directory(&self, name: &RepoName) -> Result<Option<&Path>> {
        for (given, directory) in self.overrides.iter().rev() {
            if self.resolver().is_named(name, given)? {
                return Ok(Some(directory.as_path()).filter(|directory| !directory.as_os_str().is_empty()));
            }
        }
        Ok(None)
    }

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
