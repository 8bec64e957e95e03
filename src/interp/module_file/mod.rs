//! Evaluates `MODULE.bazel` to plain data. What does not count outside the root module is left out.

mod builder;
mod directives;
mod proxies;

use std::cell::RefCell;
use std::path::PathBuf;

use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use starlark::environment::Module;

pub(super) use self::builder::Builder;
use super::scope::{Activity, Scope};
use super::source::{self, FileKind};
use super::{Attributes, Host, Interpreter, RepoSpec, lang, traceback};
use crate::inputs::Recorder;
use crate::label::{Label, RepoName};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ModuleFile {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) compatibility_level: i32,
    /// What the module calls itself in labels.
    pub(crate) repo_name: String,
    pub(crate) bazel_compatibility: Vec<String>,
    pub(crate) deps: Vec<Dep>,
    pub(crate) usages: Vec<Usage>,
    pub(crate) overrides: IndexMap<String, Override>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Dep {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) max_compatibility_level: Option<i32>,
    /// `None` raises the version of a module that others use, but does not bring it in.
    pub(crate) repo_name: Option<String>,
}

/// All that one module does with one extension, or with one rule from `use_repo_rule`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// The label of the `.bzl` file, as the module sees it.
    pub(crate) file: String,
    pub(crate) name: String,
    pub(crate) kind: UsageKind,
    pub(crate) location: String,
    /// From the name in the module to the name in the extension.
    pub(crate) imports: IndexMap<String, String>,
    /// For a rule, each is a call, and its class is the repository's name.
    pub(crate) tags: Vec<Tag>,
    pub(crate) has_non_dev_use: bool,
    /// By the name in the extension.
    pub(crate) replacements: IndexMap<String, Replacement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum UsageKind {
    Extension,
    /// With the variable that holds its proxy.
    Isolated(String),
    RepoRule,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tag {
    pub(crate) class: String,
    pub(crate) attributes: Attributes,
    pub(crate) is_dev: bool,
    pub(crate) location: String,
}

/// An `override_repo` or `inject_repo`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Replacement {
    /// An apparent name in the root module.
    pub(crate) with: String,
    /// Whether the extension must define the name, or must not.
    pub(crate) overrides: bool,
    pub(crate) location: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Override {
    /// Empty texts leave the version and the registry as they are.
    Single {
        version: String,
        registry: String,
        patches: Vec<Label>,
        patch_cmds: Vec<String>,
        patch_strip: i32,
    },
    Multiple {
        versions: Vec<String>,
        registry: String,
    },
    /// The module comes from this repository, and from no registry.
    Repo(RepoSpec),
}

/// Whether the root module's dev dependencies and overrides count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Development {
    Counts,
    Ignored,
}

impl Interpreter {
    /// Evaluates the module file at the top of a repository, and records the files that it reads.
    /// `injected` has further local repositories, by name.
    pub(crate) fn module_in_repo(
        &self,
        host: &dyn Host,
        repo: &RepoName,
        development: Development,
        injected: &[(String, PathBuf)],
        recorder: &Recorder,
    ) -> Result<ModuleFile> {
        let builder = RefCell::new(Builder::new(Some(repo.clone()), development));
        let scope = Scope { interpreter: self, host, recorder, activity: Activity::ModuleFile(&builder) };
        evaluate_file(&scope, &Label::top_file(repo.clone(), "MODULE.bazel"))?;
        injected.iter().try_for_each(|(name, path)| builder.borrow_mut().inject(name, path))?;
        builder.into_inner().finish()
    }

    pub(crate) fn module_from_registry(
        &self,
        host: &dyn Host,
        url: &str,
        bytes: &[u8],
    ) -> Result<ModuleFile> {
        let (builder, recorder) =
            (RefCell::new(Builder::new(None, Development::Ignored)), &Recorder::default());
        evaluate(
            &Scope { interpreter: self, host, recorder, activity: Activity::ModuleFile(&builder) },
            url,
            bytes,
        )?;
        builder.into_inner().finish()
    }
}

fn evaluate_file(scope: &Scope, file: &Label) -> Result<()> {
    let bytes = scope.read_source(file, || Ok(scope.root_of(file.repo()?)?.join(file.path())))?;
    evaluate(scope, &file.to_string(), &bytes)
}

fn evaluate(scope: &Scope, name: &str, bytes: &[u8]) -> Result<()> {
    let ast = source::parse(name, bytes, FileKind::Module)?;
    let globals = scope
        .interpreter
        .module_globals
        .get_or_init(|| lang::core_globals().with(directives::register).build());
    Module::with_temp_heap(|module| {
        scope.evaluator(&module)?.eval_module(ast, globals).map(drop).map_err(traceback::render)
    })
}
