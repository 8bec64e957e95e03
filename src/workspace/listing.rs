//! Every repository of a workspace.

use anyhow::Result;
use indexmap::IndexSet;

use super::Resolver;
use super::modules::{Group, GroupKind};
use crate::interp::builtin;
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
        let (mut repos, mut failures) = (IndexSet::new(), Vec::new());
        if let Some(graph) = self.bzlmod_graph()? {
            repos.extend(
                graph
                    .modules
                    .iter()
                    .filter(|module| module.source.is_some())
                    .map(|module| module.repo.clone()),
            );
            let groups: Vec<_> = graph.groups().filter(|group| self.can_evaluate(group)).collect();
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
                names.map_or_else(|error| failures.push(error), |names| repos.extend(names));
            }
        }
        for chunk in self.legacy_chunks() {
            match chunk {
                Ok(chunk) => repos.extend(chunk.repos.keys().filter_map(|name| RepoName::new(name).ok())),
                Err(error) => failures.push(error),
            }
        }
        Ok(Listing { repos: repos.into_iter().collect(), failures })
    }

    /// Nearly every graph has a module that uses Bazel's Android tools, and hardly any build needs them.
    fn can_evaluate(&self, group: &Group) -> bool {
        let GroupKind::Extension { symbol, .. } = &group.kind else { return true };
        let is_lacking = group.host.is_bazel_tools() && builtin::file(&symbol.file.path()).is_none();
        if is_lacking {
            self.services()
                .reporter
                .note(format_args!("leaving out the repositories of {symbol}, which only Bazel has"));
        }
        !is_lacking
    }
}
