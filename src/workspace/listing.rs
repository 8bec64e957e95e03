//! Lists the repositories of a workspace.

use anyhow::Result;
use indexmap::IndexSet;

use super::Resolver;
use super::modules::{Group, GroupKind, Owner};
use crate::interp::Services;
use crate::label::RepoName;
use crate::tasks::parallel_map;

/// The repositories that could be listed, and the errors that kept others off the list.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) repos: Vec<RepoName>,
    pub(crate) failures: Vec<anyhow::Error>,
}

impl Resolver<'_> {
    /// Lists what `bazel fetch --all` fetches: every module, all that their extensions define, and all in `WORKSPACE`.
    pub(crate) fn all_repos(&self, jobs: usize) -> Result<Listing> {
        self.repos_by_prefix(jobs, |_| true)
    }

    /// Works like [`Self::all_repos`], but runs an extension only if the prefix of its canonical names is wanted.
    pub(crate) fn repos_by_prefix(&self, jobs: usize, is_wanted: impl Fn(&str) -> bool) -> Result<Listing> {
        self.repos_with_groups(jobs, |group| is_wanted(&group.prefix))
    }

    /// Works like [`Self::all_repos`], but runs no extension.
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

    /// Tells whether the workspace has a definition for this name.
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

/// Returns false, with a note to the user, for an extension that our `@bazel_tools` lacks. Nearly every graph has a
/// module that uses Bazel's Android tools, and hardly any build needs them.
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
