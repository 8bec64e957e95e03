//! A test's folder, which goes with all that is in it and any Bazel server that runs there.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::bazel::end_bazel_servers;

pub struct Scratch {
    /// Without links, as the binary reports paths.
    pub path: PathBuf,
    _folder: TempDir,
}

impl Scratch {
    pub fn new(prefix: &str) -> Self {
        let folder = TempDir::with_prefix(prefix).unwrap();
        Self { path: folder.path().canonicalize().unwrap(), _folder: folder }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        end_bazel_servers(&self.path);
        // Read-only folders would outlast the test.
        let _ = Command::new("chmod").arg("-R").arg("u+rwX").arg(&self.path).output();
    }
}
