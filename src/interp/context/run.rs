//! One run of a rule or an extension, and what it leaves behind.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use indexmap::IndexMap;
use starlark::eval::Evaluator;

use super::observer::Observer;
use crate::archive::Form;
use crate::download::Download;
use crate::gate::{Evidence, Nondeterminism, Promise};
use crate::git::BuiltinRule;
use crate::inputs::{DownloadRecord, Input, Place, Recorded};
use crate::interp::host::Services;
use crate::interp::scope::{Activity, Scope};
use crate::label::RepoName;
use crate::report::Event;
use crate::tree::Draft;

/// The state of one run of a rule or an extension.
pub(super) struct Run {
    pub(super) job: String,
    /// The directory that it works in.
    pub(super) draft: Arc<Draft>,
    /// How to unpack an archive that has a checksum: sealed, while the tree may yet be shared as it is.
    pub(super) form: Cell<Form>,
    pub(super) has_run_programs: Cell<bool>,
    /// A limit of ours ended a program. Bazel would have let it finish, so the rule must not go on.
    pub(super) exceeded_limit: Cell<Option<std::io::Error>>,
    pub(super) builtin_rule: Option<BuiltinRule>,
    pub(super) observer: Arc<Observer>,
    pub(super) output_base_lock: Arc<File>,
    /// The other repositories that it reached, and where their files really are.
    pub(super) repos: RefCell<IndexMap<RepoName, PathBuf>>,
    pub(super) downloads: RefCell<Vec<DownloadRecord>>,
    pub(super) transfers: RefCell<Vec<Transfer>>,
}

/// A call of `download`.
pub(super) enum Transfer {
    Running { download: Download, output: PathBuf, executable: bool, allow_fail: bool },
    Done(Settled<DownloadRecord>),
}

/// The error is the message of a failure that `allow_fail` forgave.
pub(super) type Settled<T> = Result<T, String>;

/// Where a rule or an extension runs.
pub(crate) struct Site {
    /// The directory that it works in.
    pub(crate) draft: Arc<Draft>,
    /// It stays locked for as long as one of the run's programs may live.
    pub(crate) output_base_lock: Arc<File>,
}

/// All that a run showed, besides its result.
pub(crate) struct Trace {
    pub(crate) evidence: Evidence,
    pub(crate) inputs: Vec<Recorded>,
    /// Inputs that Bazel does not watch, but that must hold for whoever else gets the result. Each has whether it was there.
    pub(crate) implied: IndexMap<Input, bool>,
    pub(crate) downloads: Vec<DownloadRecord>,
    /// The other repositories that were made ready for it.
    pub(crate) reached: Vec<RepoName>,
    /// The names of those that a program could get into from its tree. Some may name no repository.
    pub(crate) leads_into: BTreeSet<RepoName>,
    pub(crate) has_run_programs: bool,
    /// Whether its programs could know where the workspace is.
    pub(crate) has_spelled_workspace: bool,
}

/// A run changed a watched file of the workspace and then failed. Another run would not fail in the same way.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ChangedWorkspace(String);

impl Run {
    pub(super) fn new(job: String, site: Site, form: Form, services: &Services) -> Self {
        Self {
            job,
            draft: site.draft,
            output_base_lock: site.output_base_lock,
            form: Cell::new(form),
            has_run_programs: Cell::new(false),
            exceeded_limit: Cell::new(None),
            builtin_rule: None,
            observer: Observer::new(services),
            repos: RefCell::default(),
            downloads: RefCell::default(),
            transfers: RefCell::default(),
        }
    }

    /// Marks the failure of a run whose programs have changed a file of the workspace that it watches.
    pub(super) fn mark_failure(&self, error: anyhow::Error, services: &Services) -> anyhow::Error {
        let has_changed = |recorded: &Recorded| {
            let Input::File(Place { repo: Some(repo), path }) = recorded.input.without_implied() else {
                return false;
            };
            let value = || services.hasher.file(&services.environment.workspace.join(path.to_path()));
            repo.is_main() && value().is_ok_and(|value| value != recorded.value)
        };
        let inputs = if self.has_run_programs.get() { self.observer.recorder.inputs() } else { Vec::new() };
        match inputs.into_iter().find(has_changed) {
            Some(changed) => {
                ChangedWorkspace(format!("{error:#}\n  Before it failed, it changed the {}", changed.input))
                    .into()
            }
            None => error,
        }
    }

    pub(super) fn trace(&self, promise: Promise) -> Trace {
        let recorder = &self.observer.recorder;
        if let Some(input) = recorder.first_change() {
            self.observer.note_nondeterminism(Nondeterminism::InputChanged(input.to_string()));
        }
        if let Some(cause) = self.builtin_rule.as_ref().and_then(BuiltinRule::nondeterminism) {
            self.observer.note_nondeterminism(Nondeterminism::Other(cause));
        }
        let seen = std::mem::take(&mut *self.observer.seen());
        Trace {
            evidence: Evidence { promise, ..seen.evidence },
            inputs: recorder.inputs(),
            implied: seen.implied,
            downloads: self.downloads.take(),
            reached: self.repos.take().into_keys().collect(),
            leads_into: seen.leads_into,
            has_run_programs: self.has_run_programs.get(),
            has_spelled_workspace: seen.has_spelled_workspace,
        }
    }
}

impl Activity for Run {
    fn note_repo(&self, repo: &RepoName, real: &Path) {
        self.repos.borrow_mut().entry(repo.clone()).or_insert_with(|| real.to_owned());
    }

    fn is_run(&self) -> bool {
        true
    }
}

/// What a method of either context works with.
#[derive(Clone, Copy)]
pub(super) struct Context<'a, 'e> {
    pub(super) scope: &'a Scope<'e>,
    pub(super) run: &'e Run,
}

impl<'a, 'e> Context<'a, 'e> {
    pub(super) fn of(eval: &Evaluator<'_, 'a, 'e>) -> Result<Self> {
        let scope = Scope::of(eval)?;
        let Some(run) = scope.activity::<Run>() else {
            bail!("this can be called only while a rule or an extension runs");
        };
        scope.services().interrupt.check()?;
        Ok(Self { scope, run })
    }

    pub(super) fn services(&self) -> &'e Services {
        self.scope.services()
    }

    pub(super) fn root(&self) -> &'e Path {
        self.run.draft.root()
    }

    pub(super) fn observer(&self) -> &'e Arc<Observer> {
        &self.run.observer
    }

    pub(super) fn status(&self, text: &str) {
        self.services().reporter.send(Event::Status { job: &self.run.job, text });
    }
}
