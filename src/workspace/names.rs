//! Maps apparent repository names to canonical ones.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::legacy::BUILTIN_JAVA;
use super::modules::Owner;
use super::{ModuleGraph, Resolver};
use crate::interp::Host;
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::text;

/// The workspace defines no such name. It holds the name, and any advice.
#[derive(Debug, thiserror::Error)]
#[error("there is no repository {0}")]
pub(crate) struct NoSuchRepository(pub(super) String);

impl Host for Resolver<'_> {
    fn require(&self, repo: &RepoName) -> Result<PathBuf> {
        self.fetcher.require(repo)
    }

    fn lacks(&self, repo: &RepoName) -> bool {
        self.fetcher.lacks(repo)
    }

    fn make_writable(&self, repos: &[RepoName]) -> Result<()> {
        self.fetcher.make_writable(repos)
    }

    fn map(&self, from: &RepoName, apparent: &str) -> Result<LabelRepo> {
        let not_visible = || LabelRepo::NotVisible { apparent: apparent.to_owned(), from: from.clone() };
        Ok(self.lookup(from, apparent)?.map_or_else(not_visible, LabelRepo::Known))
    }
}

impl Resolver<'_> {
    pub(crate) fn bzlmod_graph(&self) -> Result<Option<Arc<ModuleGraph>>> {
        self.workspace.flavor.has_bzlmod.then(|| self.graph()).transpose()
    }

    fn lookup(&self, from: &RepoName, apparent: &str) -> Result<Option<RepoName>> {
        if apparent == "bazel_tools" {
            return Ok(Some(RepoName::bazel_tools()));
        }
        let graph = self.bzlmod_graph()?;
        let in_bzlmod = match graph.as_ref().and_then(|graph| Some((graph, graph.owner(from)?))) {
            Some((_, Owner::Module(module))) => module.mapping.get(apparent).cloned(),
            Some((graph, Owner::Group(group, _))) => match group.replacements.get(apparent) {
                Some(replacement) => Some(replacement.clone()),
                None if self.group_repos(graph, group)?.repos.contains_key(apparent) => {
                    Some(group.repo(apparent)?)
                }
                None => self.lookup(&group.host, apparent)?,
            },
            // Without Bzlmod, Bazel 7 gives its tools the copy that it carries.
            None if from.is_bazel_tools()
                && apparent == "rules_java"
                && self.workspace_file().has_builtin_java() =>
            {
                Some(RepoName::new(BUILTIN_JAVA)?)
            }
            None if from.is_main() || from.is_bazel_tools() => None,
            None => {
                // An overridden repository need not have a definition, or have it yet.
                let spec = self.workspace_file().spec(from.as_str()).ok().flatten();
                let mapped = spec.as_ref().and_then(|spec| spec.repo_mapping.get(apparent));
                return self.lookup(&RepoName::main(), mapped.map_or(apparent, RepoName::as_str));
            }
        };
        let sees_workspace = from.is_main() || graph.is_none();
        if in_bzlmod.is_some() || !sees_workspace || self.workspace.flavor.workspace_file.is_none() {
            return Ok(in_bzlmod);
        }
        let is_main = apparent == self.workspace_file().workspace_name()?.as_deref().unwrap_or("__main__");
        Ok(Some(if is_main { RepoName::main() } else { RepoName::new(apparent)? }))
    }

    pub(super) fn resolve(&self, text: &str, file: &Label) -> Result<Label> {
        WrittenLabel::parse(text)?.resolve(file, |apparent| self.map(file.repo()?, apparent))
    }

    /// Returns the repository that a user means by `@@canonical`, `@apparent`, or either without its `@`s.
    pub(crate) fn canonical_name(&self, given: &str) -> Result<RepoName> {
        let name = given.trim_start_matches('@');
        if name.contains("//") || name.starts_with(':') {
            bail!("{given} is a target; name its repository, as in @foo");
        }
        if given.starts_with("@@") || (given == name && RepoName::has_separator(name)) {
            return Ok(RepoName::new(name)?);
        }
        if let Some(repo) = self.lookup(&RepoName::main(), name)? {
            return Ok(repo);
        }
        let graph = self.bzlmod_graph()?;
        if let Some(module) =
            graph.iter().flat_map(|graph| &graph.modules).find(|module| module.file.name == name)
        {
            bail!(
                "the main repository does not see a repository as @{name}; the module {name} is {}",
                module.repo
            );
        }
        let visible = graph.iter().flat_map(|graph| graph.root().mapping.keys());
        let visible = visible.filter(|name| !name.is_empty()).map(|name| format!("@{name}"));
        let suggestion = text::suggestion(&format!("@{name}"), visible);
        let advice = if suggestion.is_empty() {
            "; add it to MODULE.bazel, or see `repofetch list`"
        } else {
            &suggestion
        };
        bail!(NoSuchRepository(format!("@{name} in this workspace{advice}")))
    }

    /// Tells whether `given`, as `--override_repository` has it, names `repo`.
    pub(crate) fn is_named(&self, repo: &RepoName, given: &str) -> Result<bool> {
        let name = given.trim_start_matches('@');
        if name == repo.as_str() || given.starts_with("@@") || RepoName::has_separator(name) {
            return Ok(name == repo.as_str());
        }
        // Resolution may be waiting for this very repository.
        if let Some((module, _)) = self.override_spec(repo)? {
            let root = self.root_module()?;
            return Ok(root
                .deps
                .iter()
                .any(|dep| dep.name == module && dep.repo_name.as_deref() == Some(name)));
        }
        Ok(self.lookup(&RepoName::main(), name)?.as_ref() == Some(repo))
    }
}
