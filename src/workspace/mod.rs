//! From the files of a workspace to the definitions of its repositories.
//!
//! Every conclusion is reached once in a run, when it is first wanted, and is kept in the output
//! base's notebook with its inputs. So a repeated run evaluates no Starlark.

mod bazel_inputs;
mod boundary;
mod call;
mod definition;
mod detect;
mod extension;
mod legacy;
mod listing;
mod lockfile;
mod modules;
mod names;
mod notebook;
mod pins;
mod settings;
mod tree_digest;
mod values;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::Result;

pub(crate) use self::bazel_inputs::BazelRecordedInput;
pub(crate) use self::boundary::{BOUNDARY_FILES, has_boundary};
pub(crate) use self::call::BazelCall;
pub(crate) use self::definition::{Definition, Origin};
pub(crate) use self::detect::Flavor;
pub(crate) use self::extension::{ExtensionPlan, ExtensionRepos};
pub(crate) use self::listing::Listing;
pub(crate) use self::lockfile::{lock_file_version, lock_file_writer};
pub(crate) use self::modules::{Module, ModuleGraph, vendored_registry_file};
pub(crate) use self::names::NoSuchRepository;
pub(crate) use self::pins::{as_gson, updated_hidden_lock_file};
pub(crate) use self::settings::{CompatibilityCheck, LockfileMode, Settings, parse_yanked_versions};
use crate::interp::module_file::ModuleFile;
use crate::interp::{Code, Interpreter, Services};
use crate::label::{Label, RepoName};
use crate::store::Store;
use crate::tasks::{Memo, Span};

/// The fetching that resolution depends on. `fetch::Session` provides it.
pub(crate) trait Fetcher: Sync {
    /// Fetches an external repository if need be, and returns the real directory of its files.
    fn require(&self, repo: &RepoName) -> Result<PathBuf>;

    /// Tells whether it is certain that no repository has this name.
    fn lacks(&self, repo: &RepoName) -> bool;

    /// Makes these repositories real directories, so that a program which writes to them cannot change the cache.
    fn make_writable(&self, repos: &[RepoName]) -> Result<()>;

    /// Tells whether the output base has a result of the extension with this prefix, up to date or not.
    fn has_result_of(&self, prefix: &str) -> bool;

    /// Runs an extension, unless its result is stored.
    fn evaluate(&self, plan: &ExtensionPlan) -> Result<Arc<ExtensionRepos>>;
}

pub(crate) struct Workspace {
    pub(crate) interpreter: Interpreter,
    flavor: Flavor,
    settings: Settings,
    store: Option<Store>,
    notebook: notebook::Notebook,
    lockfile: OnceLock<Result<lockfile::Lockfile, String>>,
    hidden_lockfile: OnceLock<Option<lockfile::Lockfile>>,
    root_module: Memo<&'static str, Arc<ModuleFile>>,
    graph: Memo<&'static str, Arc<ModuleGraph>>,
    extensions: Memo<String, Arc<ExtensionRepos>>,
    code: Memo<Label, Arc<Code>>,
    legacy: legacy::State,
}

/// A workspace, with the means to fetch what its questions need.
#[derive(Clone, Copy)]
pub(crate) struct Resolver<'a> {
    workspace: &'a Workspace,
    fetcher: &'a dyn Fetcher,
}

impl Workspace {
    /// Returns the kind and the time span of each step so far, for a profile.
    pub(crate) fn spans(&self) -> Vec<(&'static str, Span)> {
        let graph = self.graph.spans().into_iter().map(|(span, _)| ("modules", span));
        let extensions = self.extensions.spans().into_iter().map(|(span, _)| ("extension", span));
        let loaded = self.interpreter.load_spans().map(|span| ("load", span));
        graph.chain(extensions).chain(loaded).collect()
    }

    pub(crate) fn new(services: Services, flavor: Flavor, settings: Settings, store: Option<Store>) -> Self {
        Self {
            notebook: notebook::Notebook::new(&services),
            interpreter: Interpreter::new(services),
            flavor,
            settings,
            store,
            lockfile: OnceLock::new(),
            hidden_lockfile: OnceLock::new(),
            root_module: Memo::default(),
            graph: Memo::default(),
            extensions: Memo::default(),
            code: Memo::default(),
            legacy: legacy::State::default(),
        }
    }

    pub(crate) fn resolver<'a>(&'a self, fetcher: &'a dyn Fetcher) -> Resolver<'a> {
        Resolver { workspace: self, fetcher }
    }
}

impl<'a> Resolver<'a> {
    /// Tells whether a Bazel was found, and has `WORKSPACE` turned on.
    pub(crate) fn bazel_reads_workspace_files(&self) -> bool {
        let by_default = self.services().release.series().reads_workspace_file;
        self.settings().has_bazel && self.settings().enable_workspace.unwrap_or(by_default)
    }

    fn workspace_file(&self) -> legacy::WorkspaceFile<'a> {
        legacy::WorkspaceFile::new(*self)
    }

    fn interpreter(&self) -> &'a Interpreter {
        &self.workspace.interpreter
    }

    fn services(&self) -> &'a Services {
        &self.workspace.interpreter.services
    }

    fn settings(&self) -> &'a Settings {
        &self.workspace.settings
    }
}
