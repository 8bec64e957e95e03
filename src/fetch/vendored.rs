//! The trees in `--vendor_dir` that Bazel would use in place of a fetch.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Result, bail};

use super::{Session, bazel_marker};
use crate::interp::VendorFile;
use crate::label::RepoName;
use crate::text;
use crate::workspace::Origin;

pub(crate) const VENDOR_FILE: &str = "VENDOR.bazel";

/// Tells whether Bazel would take the marker at a path as current for a repository.
pub(crate) type MarkerCheck = Box<dyn Fn(&Session, &RepoName, &Path) -> bool + Send + Sync>;

pub(super) struct VendorDirectory {
    root: PathBuf,
    file: OnceLock<VendorFile>,
    /// Without a Bazel whose hashes we know, only pinned trees are used.
    pub(super) marker_check: Option<MarkerCheck>,
}

/// Returns the paths of a repository's tree in a vendor directory, and of the marker that `bazel vendor` leaves.
pub(crate) fn vendored_places(directory: &Path, name: &RepoName) -> (PathBuf, PathBuf) {
    (directory.join(name.as_str()), bazel_marker(directory, name))
}

impl Session {
    /// Evaluates the text of a `VENDOR.bazel`.
    pub(crate) fn read_vendor_file(&self, path: &Path, text: &[u8]) -> Result<VendorFile> {
        self.workspace.interpreter.vendor_file(&self.resolver(), &path.to_string_lossy(), text)
    }
}

impl VendorDirectory {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root, file: OnceLock::new(), marker_check: None }
    }

    /// Returns the vendored tree that Bazel would use for a repository: one that is pinned, or whose marker holds. This
    /// may fetch other repositories, and fails if a pinned tree is missing.
    pub(super) fn tree_of(&self, session: &Session, name: &RepoName) -> Result<Option<PathBuf>> {
        let (file, (tree, marker)) = (self.file(session)?, vendored_places(&self.root, name));
        let is_pinned = file.pinned.contains(name);
        if file.ignored.contains(name) || !is_pinned && !tree.exists() || !is_vendorable(session, name)? {
            return Ok(None);
        }
        if is_pinned && !tree.exists() {
            bail!(
                "{} pins {name}, but there is no {}; vendor it, or remove the pin",
                self.root.join(VENDOR_FILE).display(),
                tree.display()
            );
        }
        let is_current = || self.marker_check.as_ref().is_some_and(|holds| holds(session, name, &marker));
        Ok((is_pinned || is_current()).then_some(tree))
    }

    /// Returns the contents of `VENDOR.bazel`, which is evaluated on first use.
    fn file(&self, session: &Session) -> Result<&VendorFile> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let path = self.root.join(VENDOR_FILE);
        let file = match text::read_bytes(&path, text::MAX_FILE_SIZE) {
            Err(error) if error.kind() == ErrorKind::NotFound => VendorFile::default(),
            bytes => session.read_vendor_file(&path, &bytes?)?,
        };
        Ok(self.file.get_or_init(|| file))
    }
}

/// Whether Bazel takes this repository from a vendor directory. It passes over the others even if they are pinned.
fn is_vendorable(session: &Session, name: &RepoName) -> Result<bool> {
    let recipe = session.recipe(name)?;
    Ok(!recipe.schema.local && !recipe.schema.configure && recipe.definition.origin != Origin::WorkspaceFile)
}
