//! The layout of Bazel's output base: `external/<name>/` is a tree, and `external/@<name>.marker` its record.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::server::Server;
use crate::fetch::bazel_marker;
use crate::label::RepoName;
use crate::tree;

/// Bazel makes these without fetching anything.
const BUILT_IN: [&str; 3] = ["_main", "bazel_tools", "local_config_platform"];

#[derive(Clone, Debug)]
pub(crate) struct BazelOutputBase {
    root: PathBuf,
}

impl BazelOutputBase {
    pub(crate) fn new(root: &Path) -> Self {
        Self { root: tree::without_links(root) }
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn external(&self) -> PathBuf {
        self.root.join("external")
    }

    pub(crate) fn tree(&self, name: &RepoName) -> PathBuf {
        self.external().join(name.as_str())
    }

    pub(crate) fn marker(&self, name: &RepoName) -> PathBuf {
        bazel_marker(&self.external(), name)
    }

    /// Returns the path of the file that a client keeps locked until it has sent its command to the server.
    pub(super) fn lock(&self) -> PathBuf {
        self.root.join("lock")
    }

    /// Returns the path of the lock file in which Bazel pins the results of reproducible extensions.
    pub(super) fn hidden_lock_file(&self) -> PathBuf {
        self.root.join("MODULE.bazel.lock")
    }

    /// Returns the path of the link to the install base, which the client makes once it has unpacked that.
    pub(super) fn install_link(&self) -> PathBuf {
        self.root.join("install")
    }

    pub(super) fn server_file(&self, name: &str) -> PathBuf {
        self.root.join("server").join(name)
    }

    pub(crate) fn has_server(&self) -> bool {
        Server::of(self).is_some()
    }

    /// Returns when the output base was made. Where the file system does not tell, the time of its oldest member
    /// serves.
    pub(crate) fn first_use(&self) -> Option<SystemTime> {
        self.root.metadata().ok()?.created().ok().or_else(|| {
            self.root
                .read_dir()
                .ok()?
                .filter_map(|member| member.ok()?.metadata().ok()?.modified().ok())
                .min()
        })
    }

    /// Whether there is a tree, a link or a marker for this repository, whether or not it is up to date.
    pub(super) fn is_occupied(&self, name: &RepoName) -> bool {
        [self.tree(name), self.marker(name)].iter().any(|path| path.symlink_metadata().is_ok())
    }

    /// Whether a repository of this name has to be fetched, as all but the main one and the built-in ones do.
    pub(crate) fn is_made_by_a_rule(name: &RepoName) -> bool {
        !name.is_main() && !BUILT_IN.contains(&name.as_str())
    }

    /// Lists the finished repositories, sorted and without the built-in ones. Each has a marker, or is a link to
    /// somewhere other than the workspace, such as the contents cache.
    pub(crate) fn repositories(&self, workspace: &Path) -> io::Result<Vec<RepoName>> {
        self.list(|name, path| {
            path.read_link().is_ok_and(|target| target != workspace) || self.marker(name).exists()
        })
    }

    /// Lists the repositories that are directories and not links, sorted and without the built-in ones. A hit in
    /// Bazel's remote contents cache leaves such a directory, and no marker.
    pub(crate) fn directories(&self) -> io::Result<Vec<RepoName>> {
        self.list(|_, path| path.symlink_metadata().is_ok_and(|found| found.is_dir()))
    }

    /// Lists the repositories under `external` that Bazel fetches and that `counts` accepts, sorted.
    fn list(&self, counts: impl Fn(&RepoName, &Path) -> bool) -> io::Result<Vec<RepoName>> {
        let members = match fs_err::read_dir(self.external()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other?,
        };
        let mut names = Vec::new();
        for member in members {
            let member = member?;
            let Some(name) = member.file_name().to_str().and_then(|name| RepoName::new(name).ok()) else {
                continue;
            };
            if Self::is_made_by_a_rule(&name) && counts(&name, &member.path()) {
                names.push(name);
            }
        }
        names.sort();
        Ok(names)
    }
}
