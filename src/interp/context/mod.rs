//! Runs the implementation of a rule or an extension, with `repository_ctx` or `module_ctx`.

mod archives;
mod downloads;
mod execute;
mod extension;
mod facts;
mod files;
mod os;
mod path;
mod process;
mod repository;
mod tags;
mod watching;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use indexmap::IndexMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::values::Value;

pub(crate) use self::execute::NEEDS_ITS_PLATFORM;
pub(crate) use self::extension::ExtensionCall;
pub(crate) use self::repository::{RuleCall, RuleOutput, Sharing};
pub(crate) use self::tags::{ModuleView, TagView};
use super::scope::{Activity, Scope};
use super::{Services, traceback};
use crate::archive::Form;
use crate::inputs::DownloadRecord;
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
    /// Whether it wrote text that holds a path into the cache, where entries come and go.
    names_the_cache: Cell<bool>,
    /// The other repositories that it reached, and where their files really are.
    repos: RefCell<IndexMap<RepoName, PathBuf>>,
    downloads: RefCell<Vec<DownloadRecord>>,
    transfers: RefCell<Vec<downloads::Transfer>>,
}

impl Run {
    fn new(job: String, draft: Arc<Draft>, form: Form) -> Self {
        Self {
            job,
            draft,
            form: Cell::new(form),
            has_run_programs: Cell::new(false),
            names_the_cache: Cell::new(false),
            repos: RefCell::default(),
            downloads: RefCell::default(),
            transfers: RefCell::default(),
        }
    }

    pub(super) fn note_repo(&self, repo: &RepoName, real: PathBuf) {
        self.repos.borrow_mut().entry(repo.clone()).or_insert(real);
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
