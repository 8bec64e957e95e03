//! Runs the implementation of a rule or an extension, with `repository_ctx` or `module_ctx`.

mod archives;
mod downloads;
mod execute;
mod extension;
mod facts;
mod files;
mod git;
mod metadata;
mod observer;
mod os;
mod path;
mod process;
mod repository;
mod tags;
mod watchdog;
mod watching;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use indexmap::IndexMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::values::Value;

pub(crate) use self::execute::NeedsItsPlatform;
pub(crate) use self::extension::{ExtensionCall, ExtensionOutput};
pub(crate) use self::metadata::{DirectDeps, ExtensionMetadata};
use self::observer::Observer;
pub(crate) use self::repository::RuleCall;
pub(crate) use self::tags::{ModuleView, TagView};
use super::scope::{Activity, Scope};
use super::{Services, traceback};
use crate::archive::Form;
use crate::gate::{Accident, Evidence, Promise};
use crate::git::BuiltinRule;
use crate::inputs::{DownloadRecord, Input, Recorded};
use crate::label::RepoName;
use crate::report::Event;
use crate::tree::Draft;

/// The state of one run of a rule or an extension.
pub(super) struct Run {
    job: String,
    /// The folder that it works in.
    draft: Arc<Draft>,
    /// How to unpack an archive that has a checksum: sealed, while the tree may yet be shared as it is.
    form: Cell<Form>,
    has_run_programs: Cell<bool>,
    builtin_rule: Option<BuiltinRule>,
    observer: Arc<Observer>,
    output_base_lock: Arc<File>,
    /// The other repositories that it reached, and where their files really are.
    repos: RefCell<IndexMap<RepoName, PathBuf>>,
    downloads: RefCell<Vec<DownloadRecord>>,
    transfers: RefCell<Vec<downloads::Transfer>>,
}

/// Where a rule or an extension runs.
pub(crate) struct Site {
    /// The folder that it works in.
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

impl Run {
    fn new(job: String, site: Site, form: Form, services: &Services) -> Self {
        Self {
            job,
            draft: site.draft,
            output_base_lock: site.output_base_lock,
            form: Cell::new(form),
            has_run_programs: Cell::new(false),
            builtin_rule: None,
            observer: Observer::new(services),
            repos: RefCell::default(),
            downloads: RefCell::default(),
            transfers: RefCell::default(),
        }
    }

    pub(super) fn note_repo(&self, repo: &RepoName, real: PathBuf) {
        self.repos.borrow_mut().entry(repo.clone()).or_insert(real);
    }

    fn trace(&self, promise: Promise) -> Trace {
        let recorder = &self.observer.recorder;
        if let Some(input) = recorder.first_change() {
            self.observer.note_accident(Accident::InputChanged(input.to_string()));
        }
        if let Some(accident) = git::accident(self.builtin_rule.as_ref()) {
            self.observer.note_accident(accident);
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

/// What a method of either context works with.
#[derive(Clone, Copy)]
struct Context<'a, 'e> {
    scope: &'a Scope<'e>,
    run: &'e Run,
}

impl<'a, 'e> Context<'a, 'e> {
    fn of(eval: &Evaluator<'_, 'a, 'e>) -> Result<Self> {
        let scope = Scope::of(eval)?;
        let (Activity::Rule(run) | Activity::Extension(run, _)) = scope.activity else {
            bail!("this can be called only while a rule or an extension runs");
        };
        scope.services().interrupt.check()?;
        Ok(Self { scope, run })
    }

    fn services(&self) -> &'e Services {
        self.scope.services()
    }

    fn root(&self) -> &'e Path {
        self.run.draft.root()
    }

    fn observer(&self) -> &'e Arc<Observer> {
        &self.run.observer
    }

    fn status(&self, text: &str) {
        self.services().reporter.send(Event::Status { job: &self.run.job, text });
    }
}

/// The methods that both contexts have.
fn shared_methods(builder: &mut MethodsBuilder) {
    archives::methods(builder);
    downloads::methods(builder);
    execute::methods(builder);
    files::shared_methods(builder);
    watching::methods(builder);
}

/// Calls an implementation, and then completes the downloads that it did not wait for.
fn call<'v>(
    implementation: Value<'v>,
    context: Value<'v>,
    eval: &mut Evaluator<'v, '_, '_>,
) -> Result<Value<'v>> {
    let result = eval.eval_function(implementation, &[context], &[]).map_err(traceback::render)?;
    Context::of(eval)?.finish_transfers()?;
    Ok(result)
}
