//! What a module file says.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::interp::attributes::Attributes;
use crate::interp::definitions::RepoSpec;
use crate::label::Label;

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
