//! Every repository of a workspace.

use anyhow::Result;
use indexmap::IndexSet;

use super::Resolver;
use super::modules::{Group, GroupKind, Owner};
use crate::interp::Services;
use crate::label::RepoName;
use crate::tasks::parallel_map;

/// Every repository that could be named, and what kept the others from it.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) repos: Vec<RepoName>,
    pub(crate) failures: Vec<anyhow::Error>,
}

impl Resolver<'_> {
    /// What `bazel fetch --all` fetches: every module, all that their extensions define, and `WORKSPACE`.
    pub(crate) fn all_repos(&self, jobs: usize) -> Result<Listing> {
        self.repos_by_prefix(jobs, |_| true)
    }

    /// Like [`Self::all_repos`], but runs only the extensions whose names' common start is wanted.
    pub(crate) fn repos_by_prefix(&self, jobs: usize, is_wanted: impl Fn(&str) -> bool) -> Result<Listing> {
        self.repos_with_groups(jobs, |group| is_wanted(&group.prefix))
    }

    /// Like [`Self::all_repos`], but runs no extension.
    pub(crate) fn declared_repos(&self, jobs: usize) -> Result<Listing> {
        self.repos_with_groups(jobs, |group| matches!(group.kind, GroupKind::RepoRules))
    }

    fn repos_with_groups(&self, jobs: usize, is_wanted: impl Fn(&Group) -> bool) -> Result<Listing> {
        let mut repos = IndexSet::new();
        let mut failures = Vec::new();
        if let Some(graph) = self.bzlmod_graph()? {
            repos.extend(
                graph
                    .modules
                    .iter()
                    .filter(|module| module.source.is_some())
                    .map(|module| module.repo.clone()),
            );
            let groups: Vec<_> = graph
                .groups()
                .filter(|group| is_wanted(group) && can_evaluate(self.services(), group))
                .collect();
            let names = |group: &&Group| -> Result<Vec<RepoName>> {
                let result = self.group_repos(&graph, group)?;
                result
                    .repos
                    .keys()
                    .filter(|name| !group.replacements.contains_key(*name))
                    .map(|name| group.repo(name))
                    .collect()
            };
            for names in parallel_map(&groups, jobs, names)? {
                match names {
                    Ok(names) => repos.extend(names),
                    Err(error) => failures.push(error),
                }
            }
        }
        for chunk in self.workspace_file().users_chunks() {
            match chunk {
                Ok(chunk) => repos.extend(chunk.repos.keys().filter_map(|name| RepoName::new(name).ok())),
                Err(error) => failures.push(error),
            }
        }
        Ok(Listing { repos: repos.into_iter().collect(), failures })
    }

    /// Whether the workspace has a definition for this name.
    pub(crate) fn defines(&self, repo: &RepoName) -> Result<bool> {
        let graph = self.bzlmod_graph()?;
        Ok(match graph.as_ref().and_then(|graph| Some((graph, graph.owner(repo)?))) {
            Some((_, Owner::Module(_))) => true,
            Some((graph, Owner::Group(group, name))) => {
                self.group_repos(graph, group)?.repos.contains_key(name)
            }
            None => self.workspace_file().spec(repo.as_str())?.is_some() || self.definition(repo).is_ok(),
        })
    }
}

/// Nearly every graph has a module that uses Bazel's Android tools, and hardly any build needs them.
fn can_evaluate(services: &Services, group: &Group) -> bool {
    let GroupKind::Extension { symbol, .. } = &group.kind else { return true };
    let is_missing =
        group.host.is_bazel_tools() && matches!(services.tools.file(&symbol.file.path()), Ok(None));
    if is_missing {
        services
            .reporter
            .note(format_args!("leaving out the repositories of {symbol}, which only Bazel has"));
    }
    !is_missing
}
