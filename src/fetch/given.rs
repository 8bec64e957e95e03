//! The repositories that no rule makes: folders that a flag names, and `@bazel_tools`.

use std::path::Path;

use anyhow::{Result, bail};

use super::Session;
use super::boundary::add_boundary;
use crate::interp::builtin;
use crate::label::RepoName;
use crate::report::Outcome;
use crate::workspace::{BOUNDARY_FILES, has_boundary};

impl Session {
    pub(crate) fn override_of(&self, name: &RepoName) -> Result<Option<&Path>> {
        for (given, folder) in self.overrides.iter().rev() {
            if self.resolver().is_named(name, given)? {
                return Ok(Some(folder.as_path()).filter(|folder| !folder.as_os_str().is_empty()));
            }
        }
        Ok(None)
    }

    pub(super) fn link_override(&self, name: &RepoName, folder: &Path) -> Result<()> {
        if !has_boundary(folder) {
            bail!(
                "cannot override {name} with {}: it must be a folder with one of {}",
                folder.display(),
                BOUNDARY_FILES.join(", ")
            );
        }
        Ok(self.output_base.link(name, folder)?)
    }

    /// Rules and programs may want the built-in files on disk.
    pub(super) fn write_bazel_tools(&self, name: &RepoName) -> Result<Outcome> {
        let root = self.output_base.tree(name);
        let is_there = |(file, contents): &(&str, &[u8])| {
            std::fs::read(root.join(file)).is_ok_and(|bytes| bytes == *contents)
        };
        if !root.is_symlink() && builtin::FILES.iter().all(is_there) {
            return Ok(Outcome::UpToDate);
        }
        let old = self.output_base.set_aside(name)?;
        for (file, contents) in builtin::FILES {
            fs_err::write(crate::tree::writable_path(&root, &root.join(file))?, contents)?;
        }
        add_boundary(&root)?;
        old.discard();
        Ok(Outcome::Fetched)
    }
}
