//! Notices what a run learns about where it is and whose it is, beyond the inputs that it names.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use indexmap::IndexMap;
use memchr::memmem;

use crate::gate::{Evidence, Nondeterminism};
use crate::inputs::{Environment, Input, Place, Recorder};
use crate::interp::host::Services;
use crate::label::RepoName;
use crate::tasks::lock;

/// Fields are read without an evaluator, so the values that have them carry this.
#[derive(Debug)]
pub(super) struct Observer {
    pub(super) environment: Arc<Environment>,
    pub(super) recorder: Recorder,
    cache_root: Option<PathBuf>,
    seen: Mutex<Seen>,
}

#[derive(Debug, Default)]
pub(super) struct Seen {
    pub(super) evidence: Evidence,
    /// As in [`Trace`](super::Trace).
    pub(super) implied: IndexMap<Input, bool>,
    /// The repositories that its links, its files or its programs' arguments lead into.
    pub(super) leads_into: BTreeSet<RepoName>,
    /// Whether a path in the workspace became text, from which any other can be built.
    pub(super) has_spelled_workspace: bool,
    /// Whether an input held the workspace's path. In another checkout, that input still means this one.
    was_told_workspace: bool,
    /// The absolute paths that it gave as text.
    written_paths: BTreeSet<PathBuf>,
}

impl Observer {
    pub(super) fn new(services: &Services) -> Arc<Self> {
        Arc::new(Self {
            environment: Arc::clone(&services.environment),
            recorder: Recorder::default(),
            cache_root: services.cache_root.clone(),
            seen: Mutex::default(),
        })
    }

    pub(super) fn seen(&self) -> MutexGuard<'_, Seen> {
        lock(&self.seen)
    }

    pub(super) fn note_nondeterminism(&self, nondeterminism: Nondeterminism) {
        self.seen().evidence.note(nondeterminism);
    }

    /// Keeps the tree from Bazel, which would make another or fail. `reason` is a clause, such as "Bazel 8 refuses the patch".
    pub(super) fn note_unlike_bazel(&self, reason: String) {
        self.seen().evidence.unlike_bazel.get_or_insert(reason);
    }

    /// `what` reads well after "it read".
    pub(super) fn note_private_input(&self, what: impl FnOnce() -> String) {
        self.seen().evidence.private_input.get_or_insert_with(what);
    }

    pub(super) fn tie_to_workspace(&self) {
        self.recorder.record(Input::WorkspaceRoot, self.environment.workspace_digest());
    }

    pub(super) fn tie_to_output_base(&self) {
        self.recorder.record(Input::OutputBase, self.environment.output_base_digest());
    }

    /// The output base may lie in the workspace, and is no part of it.
    pub(super) fn is_in_workspace(&self, path: &Path) -> bool {
        path.starts_with(&self.environment.workspace) && !path.starts_with(&self.environment.output_base)
    }

    /// The run came from one path to another. Where that is, outside the workspace, depends on the workspace's place.
    pub(super) fn note_step(&self, from: &Path, to: &Path) {
        if self.is_in_workspace(from) && !to.starts_with(&self.environment.workspace) {
            self.tie_to_workspace();
        }
    }

    /// The run, or one of its programs, has `path` as text.
    pub(super) fn note_spelled(&self, path: &Path) {
        if self.is_in_workspace(path) {
            self.seen().has_spelled_workspace = true;
        }
    }

    /// The run was given `text` by a variable, an attribute or a file.
    pub(super) fn scan_for_workspace_path(&self, text: &[u8]) {
        if mentions(text, &self.environment.workspace) {
            self.seen().was_told_workspace = true;
        }
    }

    pub(super) fn note_written_path(&self, path: &Path) {
        if !path.starts_with(&self.environment.output_base) {
            self.seen().written_paths.insert(path.to_owned());
        }
    }

    /// Ties the result to this place, unless a run elsewhere is sure to mean its own counterpart of a watched path
    /// in the workspace, and the very same path outside of it.
    pub(super) fn note_watched(&self, path: &Path) {
        if !path.starts_with(&self.environment.output_base) {
            if self.is_ambiguous_across_checkouts(path) {
                self.tie_to_workspace();
            }
        } else if self.repo_at(path).is_none() {
            self.tie_to_output_base();
        }
    }

    /// Whether a path that the run gave as text could mean another file in another checkout. With the workspace at
    /// `/src/a`, the text `/src/a/x` may be a constant or may have been built from the workspace's path, and the text
    /// `/src/b` may have been built from its parent.
    fn is_ambiguous_across_checkouts(&self, path: &Path) -> bool {
        let (workspace, seen) = (&self.environment.workspace, self.seen());
        let is_ambiguous = if path.starts_with(workspace) {
            !seen.has_spelled_workspace || seen.was_told_workspace
        } else {
            let is_near = path.iter().nth(1) == workspace.iter().nth(1) || path.iter().count() <= 2;
            seen.has_spelled_workspace && is_near
        };
        is_ambiguous && path.ancestors().any(|above| seen.written_paths.contains(above))
    }

    /// The run has asked whether something is at `path`.
    pub(super) fn note_probed(&self, path: &Path, is_there: bool) {
        if let Some(input) = self.file_in_a_repo(path) {
            self.seen().implied.entry(input).or_insert(is_there);
        }
    }

    /// The run has said that `path` is no input, as it does for credentials.
    pub(super) fn note_unwatched(&self, path: &Path) {
        if let Some(input) = self.file_in_a_repo(path) {
            self.seen().implied.shift_remove(&input);
        }
    }

    fn file_in_a_repo(&self, path: &Path) -> Option<Input> {
        let in_workspace = || {
            let below = path.strip_prefix(&self.environment.workspace).ok()?;
            (self.is_in_workspace(path) && !self.is_ambiguous_across_checkouts(path))
                .then(|| (RepoName::main(), below))
        };
        let (repo, below) = self.repo_at(path).or_else(in_workspace)?;
        Some(Input::File(Place { repo: Some(repo), path: below.into() }))
    }

    pub(super) fn note_implied_variable(&self, name: &str) {
        self.seen().implied.insert(Input::Env(name.to_owned()), true);
    }

    /// A built-in rule promises its tree for all, but a command of the user's may read any variable.
    pub(super) fn note_user_command(&self, command: &str) {
        /// The shell sets these itself.
        const ITS_OWN: [&str; 2] = ["PWD", "OLDPWD"];
        if super::plain_command::reads_no_variable(command) {
            // Bash reads the file that this one names before any command.
            return self.note_implied_variable("BASH_ENV");
        }
        self.seen().implied.insert(Input::AllVariables, true);
        // An output base keeps its tree when other variables change, but not when one that the command names does.
        for rest in command.split('$').skip(1) {
            let name =
                rest.trim_start_matches('{').split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next();
            let is_variable =
                |name: &&str| name.starts_with(|c: char| !c.is_ascii_digit()) && !ITS_OWN.contains(name);
            name.filter(is_variable).inspect(|name| self.note_implied_variable(name));
        }
    }

    /// `text` becomes part of the result.
    pub(super) fn note_output(&self, text: &[u8]) {
        if mentions(text, &self.environment.workspace) {
            self.tie_to_workspace();
        }
        if mentions(text, &self.environment.output_base) {
            self.tie_to_output_base();
        }
        if self.cache_root.as_deref().is_some_and(|cache| mentions(text, &cache.join("contents"))) {
            self.seen().evidence.names_the_cache = true;
        }
        self.record_reachable_repos(text);
    }

    /// A program may come to see `text`, and follow the paths in it.
    pub(super) fn record_reachable_repos(&self, text: &[u8]) {
        let name_at = |start: usize| {
            let rest = &text[start..];
            let length = rest.iter().take_while(|byte| RepoName::may_hold(**byte)).count();
            RepoName::new(str::from_utf8(&rest[..length]).ok()?).ok().filter(|name| !name.is_main())
        };
        for lead in ["external/", "../"] {
            let names = memmem::find_iter(text, lead).filter_map(|start| name_at(start + lead.len()));
            self.seen().leads_into.extend(names);
        }
    }

    /// The external repository that `path` lies in, and the rest of the path.
    pub(super) fn repo_at<'p>(&self, path: &'p Path) -> Option<(RepoName, &'p Path)> {
        let mut names = path.strip_prefix(self.environment.external()).ok()?.iter();
        Some((RepoName::new(names.next()?.to_str()?).ok()?, names.as_path()))
    }

    /// Follows every link but those from our output base into the cache, so that no run learns an entry's path.
    pub(super) fn real_path(&self, path: &Path) -> io::Result<PathBuf> {
        // This also rules out a loop.
        let real = fs_err::canonicalize(path)?;
        // In Bazel's output base, such a link leads to a tree of Bazel's, whose path Bazel tells too.
        let hides_cache = !self.environment.is_in_bazels_output_base();
        let Some(cache) = self.cache_root.as_ref().filter(|cache| hides_cache && real.starts_with(cache))
        else {
            return Ok(real);
        };
        let steps = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
        let (external, mut ahead, mut here) = (self.environment.external(), steps(path), PathBuf::new());
        while let Some(step) = ahead.pop() {
            match Path::new(&step).components().next() {
                Some(Component::ParentDir) => _ = here.pop(),
                Some(Component::CurDir) | None => {}
                Some(_) => {
                    here.push(step);
                    if let Ok(target) = std::fs::read_link(&here)
                        && !(here.parent() == Some(&external) && target.starts_with(cache))
                    {
                        here.pop();
                        ahead.extend(steps(&target));
                    }
                }
            }
        }
        Ok(here)
    }
}

fn mentions(text: &[u8], path: &Path) -> bool {
    memmem::find(text, path.as_os_str().as_bytes()).is_some()
}
