//! What the interpreter is given from outside.

use std::path::PathBuf;
use std::sync::Arc;

use allocative::Allocative;
use anyhow::Result;

use super::tools::Tools;
use crate::archive;
use crate::download::Downloader;
use crate::git::Git;
use crate::inputs::{Environment, FileHasher};
use crate::interrupt::Interrupt;
use crate::label::{LabelRepo, RepoName};
use crate::release::Release;
use crate::report::Reporter;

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
    pub(crate) reporter: Reporter,
    pub(crate) interrupt: Interrupt,
}

impl Services {
    /// Where the directories of Bazel's install base that `WORKSPACE` uses are unpacked.
    pub(crate) fn embedded_directory(&self) -> PathBuf {
        self.environment.own_output_base.join(format!("repofetch-bazel/{:.16}", self.tools.identity()))
    }
}

/// How `str` spells a label. Rulesets tell from it whether Bzlmod is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Allocative)]
pub(crate) enum LabelStyle {
    /// `@@repo//package:name`.
    Bzlmod,
    /// `@repo//package:name`.
    Workspace,
}

impl LabelStyle {
    pub(crate) fn prefix(self) -> &'static str {
        match self {
            Self::Bzlmod => "@@",
            Self::Workspace => "@",
        }
    }
}
