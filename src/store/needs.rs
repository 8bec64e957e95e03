//! The lists that the launcher has learnt by itself. They are hints, so a lost one costs only time.

use std::{fs, io};

use super::stamp::Stamp;
use super::{Store, files};
use crate::digest::Digest;

impl Store {
    pub(crate) fn needs(&self, key: &Digest) -> Option<String> {
        fs::read_to_string(self.0.layout.needs().join(key.to_string())).ok()
    }

    pub(crate) fn keep_needs(&self, key: &Digest, list: &str) -> io::Result<()> {
        let directory = self.0.layout.needs();
        let is_expired = |file: fs::Metadata| Stamp::modified(&file).age() > self.limits().ttl_or_default();
        for other in files::names_in(&directory)?.iter().map(|name| directory.join(name)) {
            if fs::symlink_metadata(&other).is_ok_and(is_expired) {
                crate::tree::remove(&other)?;
            }
        }
        files::write_atomically(&directory.join(key.to_string()), list)
    }
}
