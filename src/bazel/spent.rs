//! A tree that is not reproducible goes to Bazel once. Whoever has run `bazel clean --expunge`, say after
//! installing another compiler, expects such rules to look at the machine again.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use super::NOTES;
use super::output_base::BazelOutputBase;
use crate::config::Options;
use crate::fetch::Session;
use crate::label::RepoName;

/// The repositories that are not reproducible, and that Bazel has had. The list is in our output base.
pub(super) struct Spent {
    path: PathBuf,
    names: BTreeSet<RepoName>,
}

impl Spent {
    pub(super) fn read(session: &Session) -> Self {
        let path = session.services().environment.output_base.join(NOTES).join("spent.json");
        let names = std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok());
        Self { path, names: names.unwrap_or_default() }
    }

    pub(super) fn contains(&self, name: &RepoName) -> bool {
        self.names.contains(name)
    }

    /// Takes note, for each of these, of whether Bazel has had our present tree.
    pub(super) fn update<'a>(mut self, had: impl Iterator<Item = (&'a RepoName, bool)>) -> io::Result<()> {
        let mut has_changed = false;
        for (name, has_had) in had {
            has_changed |= if has_had { self.names.insert(name.clone()) } else { self.names.remove(name) };
        }
        if has_changed { self.write() } else { Ok(()) }
    }

    fn write(&self) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs_err::create_dir_all)?;
        fs_err::write(&self.path, serde_json::to_vec(&self.names)?)
    }
}

/// Has the rules run again whose trees Bazel has had and dropped.
pub(crate) fn forget_spent(session: &Session, options: &Options) {
    let Some(base) = options.bazel.output_base.as_deref().filter(|_| options.bazel.hands_over) else {
        return;
    };
    let (base, mut spent) = (BazelOutputBase::new(base), Spent::read(session));
    let known = spent.names.len();
    spent.names.retain(|name| base.has_marker(name) || session.output_base().remove_marker(name).is_err());
    if spent.names.len() != known {
        // At worst, the rules run once more.
        _ = spent.write();
    }
}
