//! The names of the repositories that Bazel's entries belong to, which Bazel itself does not keep.
//!
//! `ctl/bazel-names` has a line `HASH NAME` for each entry that we added. It is only a hint.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::store::layout::{BazelEntry, Name};
use crate::store::{Store, files};

impl Store {
    /// Counts a tree that was just put in Bazel's contents cache, with its record, against the size limit, and
    /// notes its repository's canonical name. `size` is the bytes that the tree takes on disk.
    pub(crate) fn admit_bazel_entry(&self, tree: &Path, repository: &str, size: u64) {
        let entry = BazelEntry(tree.to_owned());
        // Without its line, the entry is only listed with no name.
        _ = self.note_bazel_name(&entry, repository);
        self.admit(Name::Bazel(entry), size);
    }

    fn note_bazel_name(&self, entry: &BazelEntry, repository: &str) -> io::Result<()> {
        let (path, hash) = (self.bazel_names_file(), entry.folder().file_name().unwrap_or_default());
        let mut file = files::in_folder(&path, || File::options().create(true).append(true).open(&path))?;
        file.write_all(format!("{} {repository}\n", hash.display()).as_bytes())
    }

    fn bazel_names_file(&self) -> PathBuf {
        self.0.layout.control().join("bazel-names")
    }
}
