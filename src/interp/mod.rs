//! Evaluates Starlark: module files, `WORKSPACE`, `.bzl` files, extensions and repository rules.
//!
//! All that leaves this folder is plain data, which can be stored. Within it, strings hold one
//! byte for each character (see `byte_text`). Other repositories are reached through [`Host`].

/// Gives a Starlark value a fixed text, which its trait demands.
macro_rules! display_as {
    ($name:ident $(<$value:ident>)?, $text:literal) => {
        impl$(<$value: starlark::values::ValueLifetimeless>)? std::fmt::Display for $name$(<$value>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str($text)
            }
        }
    };
}

mod attributes;
mod context;
mod definitions;
mod lang;
mod loader;
pub(crate) mod module_file;
mod native;
mod netrc;
mod rule_api;
mod schema;
mod scope;
mod source;
mod tools;
mod traceback;
mod vendor_file;
mod workspace_file;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use starlark::environment::Globals;

pub(crate) use self::attributes::{AttrValue, Attributes};
pub(crate) use self::context::{DirectDeps, ExtensionMetadata};
pub(crate) use self::context::{
    ExtensionCall, ExtensionOutput, ModuleView, NeedsItsPlatform, RuleCall, Site, TagView, Trace,
};
pub(crate) use self::definitions::{RepoSpec, Symbol};
pub(crate) use self::lang::LabelStyle;
pub(crate) use self::loader::{ApparentName, Code};
pub(crate) use self::rule_api::{ExtensionSchema, RuleSchema};
pub(crate) use self::schema::{Kind, Schema};
pub(crate) use self::tools::{Embedded, Tools};
pub(crate) use self::vendor_file::VendorFile;
pub(crate) use self::workspace_file::{Chunk, ChunkEnd, WorkspaceSource};
use crate::archive;
use crate::download::Downloader;
use crate::git::Git;
use crate::inputs::{Environment, FileHasher};
use crate::interrupt::Interrupt;
use crate::label::{Label, LabelRepo, RepoName};
use crate::release::Release;
use crate::report::Reporter;
use crate::tasks::Memo;

/// What Starlark code may ask about other repositories. Each call may wait for them.
pub(crate) trait Host: Sync {
    /// Makes an external repository ready under `external/`, and says where its files really are.
    fn require(&self, repo: &RepoName) -> Result<PathBuf>;

    /// Whether it is certain that no repository has this name.
    fn lacks(&self, repo: &RepoName) -> bool;

    /// Sees to it that no program gets from these repositories into the cache.
    fn make_writable(&self, repos: &[RepoName]) -> Result<()>;

    /// What an apparent name means in `from`.
    fn map(&self, from: &RepoName, apparent: &str) -> Result<LabelRepo>;
}

/// What the interpreter works with.
pub(crate) struct Services {
    pub(crate) environment: Arc<Environment>,
    pub(crate) release: Release,
    pub(crate) tools: Tools,
    pub(crate) label_style: LabelStyle,
    pub(crate) hasher: FileHasher,
    pub(crate) downloader: Downloader,
    pub(crate) git: Git,
    pub(crate) archive_limits: archive::Limits,
    /// How many bytes of values one evaluation may make.
    pub(crate) max_heap_size: u64,
    /// What the timeout of `execute` is multiplied by.
    pub(crate) timeout_scale: f64,
    pub(crate) cache_root: Option<PathBuf>,
    pub(crate) vendor_dir: Option<PathBuf>,
    pub(crate) reporter: Reporter,
    pub(crate) interrupt: Interrupt,
}

impl Services {
    /// Where the folders of Bazel's install base that `WORKSPACE` uses are unpacked.
    pub(crate) fn embedded_folder(&self) -> PathBuf {
        self.environment.output_base.join(format!("bazel/{:.16}", self.tools.identity()))
    }
}

/// Loads each `.bzl` file once, for all threads. It costs nothing until it evaluates something.
pub(crate) struct Interpreter {
    pub(crate) services: Services,
    bzl_globals: OnceLock<Globals>,
    module_globals: OnceLock<Globals>,
    workspace_globals: OnceLock<Globals>,
    loaded: Memo<Label, Arc<loader::Loaded>>,
}

impl Interpreter {
    pub(crate) fn new(services: Services) -> Self {
        Self {
            services,
            bzl_globals: OnceLock::new(),
            module_globals: OnceLock::new(),
            workspace_globals: OnceLock::new(),
            loaded: Memo::default(),
        }
    }
}
