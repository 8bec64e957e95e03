//! Tells from stat data alone that there is nothing new to prepare.
//!
//! It need not be exact. If it misses a change, Bazel sees that change and fetches for itself.

use std::collections::{BTreeSet, HashSet};
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Launch, Needs};
use crate::byte_text::ByteText;
use crate::config::{DirectoryFlag, Invocation, Options};
use crate::digest::{Digest, Fingerprint};
use crate::fetch::{Repo, Session, Storage};
use crate::inputs::{Place, variables_digest};
use crate::ops::select::LIST_FILE;
use crate::state_file::StateFile;

/// In the output base.
const FILE: &str = "launched.json";

/// After this, entries are renewed and failures are tried again.
const MAX_AGE: Duration = Duration::from_secs(3600);

/// The workspace's files that count even while they are absent.
const TOP_FILES: [&str; 6] =
    [LIST_FILE, "MODULE.bazel", "MODULE.bazel.lock", "WORKSPACE", "WORKSPACE.bazel", "WORKSPACE.bzlmod"];

pub(crate) struct LastRun {
    file: StateFile,
    /// Of the flags, the variables and the release.
    settings: Digest,
    /// Of the targets.
    command: Digest,
    /// Besides those that a session reads.
    files: Vec<PathBuf>,
    bazels_external: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    files: Vec<ByteText>,
    /// A wrapper may give Bazel another output base than the launcher expects.
    bazels_external: Option<ByteText>,
    state: Digest,
    /// The commands that have run in this state, and the lists that have been fetched in it.
    done: BTreeSet<Digest>,
    since: SystemTime,
}

impl LastRun {
    pub(crate) fn of(launch: &Launch, options: &Options, invocation: &Invocation, needs: &Needs) -> Self {
        let mut settings = Fingerprint::new("launch");
        settings.field(env!("CARGO_PKG_VERSION"));
        settings.field(format!("{:?} {:?}", options.resolution.release, options.bazel.output_base));
        let about_starlark = (options.bazel.flags.iter())
            .filter(|flag| ["incompatible_", "experimental_"].iter().any(|start| flag.name.contains(start)));
        for word in invocation.flag_words().into_iter().chain(about_starlark.map(|flag| flag.word())) {
            settings.field(word.as_bytes());
        }
        settings.field(variables_digest(&options.network.env).0);
        let mut files = Vec::from(TOP_FILES.map(|name| options.workspace.join(name)));
        files.push(launch.program.clone());
        files.extend(options.repository_cache.iter().map(|cache| cache.join("contents")));
        if let DirectoryFlag::Path(directory) = &options.bazel.repo_contents_cache {
            files.push(directory.clone());
        }
        Self {
            file: StateFile::at(options.output_base.join(FILE)),
            settings: settings.finish(),
            command: needs.command_digest(),
            files,
            bazels_external: options.bazel.output_base.as_ref().map(|base| base.join("external")),
        }
    }

    pub(crate) fn identity(&self) -> [Digest; 2] {
        [self.settings, self.command]
    }

    /// A worker notes its run as the launcher will look for it, though a wrapper may have changed the command since.
    pub(crate) fn under(self, [settings, command]: [Digest; 2]) -> Self {
        Self { settings, command, ..self }
    }

    /// Whether this very command has run, and nothing has changed since.
    pub(crate) fn still_holds(&self) -> bool {
        self.has_done(self.command)
    }

    pub(super) fn has_done(&self, list: Digest) -> bool {
        self.unchanged().is_some_and(|stored| stored.done.contains(&list))
    }

    fn unchanged(&self) -> Option<Stored> {
        let stored: Stored = self.file.load()?;
        let is_young = stored.since.elapsed().ok()? < MAX_AGE;
        (is_young && stored.state == self.state(&stored.files, stored.bazels_external.as_ref()))
            .then_some(stored)
    }

    /// Notes the command, and the list if a session has fetched one. It only saves time, so a failure is passed over.
    pub(super) fn note(&self, fetched: Option<(&Session, Digest)>) {
        let (since, old_files, mut done) = self
            .unchanged()
            .map_or((SystemTime::now(), Vec::new(), BTreeSet::new()), |old| (old.since, old.files, old.done));
        done.extend([self.command].into_iter().chain(fetched.map(|(_, list)| list)));
        let mut files =
            BTreeSet::from_iter(self.files.iter().cloned().chain(old_files.iter().map(ByteText::to_path)));
        files.extend(fetched.into_iter().flat_map(|(session, _)| editable_files(session)));
        let files: Vec<_> = files.iter().map(|path| ByteText::from(path.as_path())).collect();
        let bazels_external = self.bazels_external.as_deref().map(ByteText::from);
        let state = self.state(&files, bazels_external.as_ref());
        // Saving would make the directory again, had the command been `bazel clean --expunge`.
        if self.file.path().parent().is_some_and(Path::exists) {
            self.file.save(&Stored { state, files, bazels_external, done, since });
        }
    }

    fn state(&self, files: &[ByteText], bazels_external: Option<&ByteText>) -> Digest {
        let mut state = Fingerprint::new("last launch");
        state.field(self.settings.0);
        for file in files {
            state.field(describe(&file.to_path(), |file| (file.ino(), file.size(), file.modified().ok())));
        }
        // Bazel writes there in each command, so only a new directory counts.
        if let Some(external) = bazels_external {
            state.field(describe(&external.to_path(), |directory| {
                (directory.ino(), directory.created().ok())
            }));
        }
        state.finish()
    }
}

/// What the session has read, less the shared trees, in which nothing changes.
fn editable_files(session: &Session) -> Vec<PathBuf> {
    let (repos, extensions) = (session.repos(), session.extensions());
    let made = repos.iter().filter_map(|repo| repo.provenance());
    let made = made.chain(extensions.iter().map(|extension| &extension.result.provenance));
    made.for_each(|made| session.resolver().consult_inputs(&made.inputs));
    let is_shared = |repo: &&Arc<Repo>| match &repo.storage {
        Storage::Unshared(_, reason) => reason.is_shareable(),
        storage => matches!(storage, Storage::Shared(_)),
    };
    let shared: HashSet<_> = repos.iter().filter(is_shared).map(|repo| &repo.name).collect();
    let path = |Place { repo, path }| match repo {
        None => Some(path.to_path()),
        Some(repo) if repo.is_bazel_tools() || shared.contains(&repo) => None,
        Some(repo) => Some(session.environment().repo_path(&repo).join(path.to_path())),
    };
    session.resolver().consulted().into_iter().filter_map(path).collect()
}

fn describe<T: std::fmt::Debug>(path: &Path, facts: impl FnOnce(Metadata) -> T) -> String {
    format!("{:?}", path.metadata().ok().map(facts))
}
