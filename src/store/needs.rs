//! The lists of needed repositories that the launcher has learnt by itself. They are hints, so losing one costs only
//! time.

use std::{fs, io};

use super::stamp::Stamp;
use super::{Store, files};
use crate::digest::Digest;

impl Store {
    /// Returns the text of the list of needed repositories that the launcher stored under `key`, if there is one.
    pub(crate) fn needs(&self, key: &Digest) -> Option<String> {
        fs::read_to_string(self.0.layout.needs().join(key.to_string())).ok()
    }

    /// Stores a list of needed repositories under `key`, in place of any earlier one. It also removes the lists that
    /// have not changed within the cache's time to live.
    pub(crate) fn save_needs(&self, key: &Digest, list: &str) -> io::Result<()> {
        let directory = self.0.layout.needs();
        let is_expired = |file: fs::Metadata| Stamp::last_use(&file).age() > self.limits().ttl_or_default();
        for other in files::names_in(&directory)?.iter().map(|name| directory.join(name)) {
            if fs::symlink_metadata(&other).is_ok_and(is_expired) {
                crate::tree::remove(&other)?;
            }
        }
        files::write_atomically(&directory.join(key.to_string()), list)
    }
}
