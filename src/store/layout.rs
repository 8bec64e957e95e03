//! Where things are in a repository cache.

use std::path::{Path, PathBuf};

use crate::digest::{Checksum, Digest};

pub(super) struct Layout {
    root: PathBuf,
}

impl Layout {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root }
    }

    pub(super) fn root(&self) -> &Path {
        &self.root
    }

    pub(super) fn downloads(&self) -> PathBuf {
        self.root.join("content_addressable")
    }

    pub(super) fn download(&self, checksum: &Checksum) -> PathBuf {
        self.downloads().join(checksum.algorithm().name()).join(checksum.hex())
    }

    pub(super) fn names(&self) -> PathBuf {
        self.root.join("ctl/names")
    }

    pub(super) fn name(&self, name: &str) -> PathBuf {
        self.names().join(Digest::of(name).to_string())
    }
}
