//! The lists that the launcher has learnt by itself. They are hints, so a lost one costs only time.

use std::io::{self, Write};
use std::path::PathBuf;

use super::Store;
use crate::digest::Digest;

impl Store {
    fn needs_directory(&self) -> PathBuf {
        self.root().join("ctl/needs")
    }

    pub(crate) fn needs(&self, key: &Digest) -> Option<String> {
        std::fs::read_to_string(self.needs_directory().join(key.to_string())).ok()
    }

    /// Replaces a list in one step, and removes those that have not changed for the cache's time to live.
    pub(crate) fn keep_needs(&self, key: &Digest, list: &str) -> io::Result<()> {
        let directory = self.needs_directory();
        fs_err::create_dir_all(&directory)?;
        for other in fs_err::read_dir(&directory)?.flatten() {
            let age = other.metadata().ok().and_then(|found| found.modified().ok()?.elapsed().ok());
            if age.is_some_and(|age| age > self.limits().ttl_or_default()) {
                crate::tree::remove(&other.path())?;
            }
        }
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let mut file = tempfile::Builder::new().permissions(permissions).tempfile_in(&directory)?;
        file.write_all(list.as_bytes())?;
        file.persist(directory.join(key.to_string()))?;
        Ok(())
    }
}
