//! What is noted while a `.bzl` file is loaded, and what is kept of it.

use std::cell::RefCell;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use starlark::environment::FrozenModule;

use super::scope::Activity;
use crate::digest::{Digest, Sha256};
use crate::inputs::Recorded;
use crate::label::{Label, RepoName};

pub(super) struct Loaded {
    pub(super) module: FrozenModule,
    /// The file, all that it loads, and the apparent names that these use.
    pub(super) inputs: Vec<Recorded>,
    pub(super) bazel_digest: Option<Digest>,
    pub(super) names: BTreeSet<ApparentName>,
}

/// An apparent name, and the repository that used it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ApparentName {
    pub(crate) from: RepoName,
    pub(crate) apparent: String,
}

/// What Bazel would note of a `.bzl` file while it loads it.
pub(super) struct Loading {
    pub(super) file: Label,
    /// Of the file and of what it has loaded so far. `None` once any of that is not the text that Bazel has.
    digest: RefCell<Option<Sha256>>,
    names: RefCell<BTreeSet<ApparentName>>,
}

impl Activity for Loading {
    fn note_name(&self, from: &RepoName, apparent: &str) {
        self.names.borrow_mut().insert(ApparentName { from: from.clone(), apparent: apparent.to_owned() });
    }
}

impl Loading {
    pub(super) fn new(file: Label) -> Self {
        Self { file, digest: Some(Sha256::default()).into(), names: RefCell::default() }
    }

    pub(super) fn finish(self, module: FrozenModule, inputs: Vec<Recorded>) -> Loaded {
        Loaded {
            module,
            inputs,
            bazel_digest: self.digest.take().map(Sha256::finish),
            names: self.names.take(),
        }
    }

    /// The apparent names in the `load`s and `Label`s so far, those of loaded files included.
    pub(super) fn names(&self) -> BTreeSet<ApparentName> {
        self.names.borrow().clone()
    }

    /// Runs `work`, and forgets the names that it used.
    pub(super) fn unnoted<T>(&self, work: impl FnOnce() -> T) -> T {
        let names = self.names.take();
        let result = work();
        self.names.replace(names);
        result
    }

    pub(super) fn add_digest(&self, digest: Option<Digest>) {
        let mut total = self.digest.borrow_mut();
        match (&mut *total, digest) {
            (Some(total), Some(digest)) => total.update(&digest.0),
            _ => *total = None,
        }
    }

    pub(super) fn add_load(&self, loaded: &Loaded) {
        self.add_digest(loaded.bazel_digest);
        self.names.borrow_mut().extend(loaded.names.iter().cloned());
    }
}
