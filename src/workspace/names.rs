//! What names mean: apparent names to canonical ones, and those to definitions.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use indexmap::IndexSet;

use super::modules::{Group, GroupKind, Owner};
use super::{ModuleGraph, Resolver};
use crate::digest::Digest;
use crate::inputs::KeyBuilder;
use crate::interp::{Attributes, Code, Host, RepoSpec, RuleSchema, Symbol, builtin};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::tasks::parallel_map;
use crate::text;

/// How the error starts for a name that the workspace does not define.
pub(crate) const NO_SUCH_REPOSITORY: &str = "there is no repository";

/// The call of a rule that makes a repository.
pub(crate) struct Definition {
    /// The name in the call.
    pub(crate) original_name: String,
    pub(crate) spec: Arc<RepoSpec>,
    /// The file that labels in its attributes are relative to.
    base: Label,
    /// Whose apparent names they use. An override is needed before any are known.
    sees_as: Option<RepoName>,
}

/// Every repository that could be named, and what kept the others from it.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) repos: Vec<RepoName>,
    pub(crate) failures: Vec<anyhow::Error>,
}

impl Host for Resolver<'_> {
    fn require(&self, repo: &RepoName) -> Result<PathBuf> {
        self.fetcher.require(repo)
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
            None if from.is_main() || from.is_bazel_tools() => None,
            None => {
                // An overridden repository need not have a definition, or have it yet.
                let spec = self.legacy_spec(from.as_str()).ok().flatten();
                let mapped = spec.as_ref().and_then(|spec| spec.repo_mapping.get(apparent));
                return self.lookup(&RepoName::main(), mapped.map_or(apparent, RepoName::as_str));
            }
        };
        let sees_workspace = from.is_main() || graph.is_none();
        if in_bzlmod.is_some() || !sees_workspace || self.workspace.flavor.workspace_file.is_none() {
            return Ok(in_bzlmod);
        }
        let is_main = apparent == self.legacy_name()?.as_deref().unwrap_or("__main__");
        Ok(Some(if is_main { RepoName::main() } else { RepoName::new(apparent)? }))
    }

    pub(super) fn resolve(&self, text: &str, file: &Label) -> Result<Label> {
        WrittenLabel::parse(text)?.resolve(file, |apparent| self.map(file.repo()?, apparent))
    }

    /// The repository that a user means by `@@canonical`, `@apparent`, or either without its `@`s.
    pub(crate) fn canonical_name(&self, given: &str) -> Result<RepoName> {
        let name = given.trim_start_matches('@');
        if name.contains("//") || name.starts_with(':') {
            bail!("{given} is a target; name its repository, as in @foo");
        }
        if given.starts_with("@@") || (given == name && name.contains(['+', '~'])) {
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
        let visible =
            graph.iter().flat_map(|graph| graph.root().mapping.keys()).map(|name| format!("@{name}"));
        let suggestion = text::suggestion(&format!("@{name}"), visible);
        let advice = if suggestion.is_empty() {
            "; add it to MODULE.bazel, or see `repofetch list`"
        } else {
            &suggestion
        };
        bail!("{NO_SUCH_REPOSITORY} @{name} in this workspace{advice}")
    }

    /// Whether `given`, as `--override_repository` has it, names `repo`.
    pub(crate) fn is_named(&self, repo: &RepoName, given: &str) -> Result<bool> {
        let name = given.trim_start_matches('@');
        if name == repo.as_str() || given.starts_with("@@") || name.contains(['+', '~']) {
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

    pub(crate) fn definition(&self, repo: &RepoName) -> Result<Definition> {
        let in_main = |original_name: &str, spec, sees_as| Definition {
            original_name: original_name.to_owned(),
            spec,
            base: Label::top_file(RepoName::main(), "MODULE.bazel"),
            sees_as,
        };
        if let Some((module, spec)) = self.override_spec(repo)? {
            return Ok(in_main(&module, Arc::new(spec), None));
        }
        let graph = self.bzlmod_graph()?;
        match graph.as_ref().and_then(|graph| Some((graph, graph.owner(repo)?))) {
            Some((_, Owner::Module(module))) => {
                let spec = module.source.clone().with_context(|| format!("{repo} is made by no rule"))?;
                return Ok(in_main(&module.file.name, spec, None));
            }
            Some((graph, Owner::Group(group, name))) => {
                let repos = &self.group_repos(graph, group)?.repos;
                let missing =
                    || format!("{NO_SUCH_REPOSITORY} {repo}{}", text::suggestion(name, repos.keys()));
                let base = match &group.kind {
                    GroupKind::Extension { symbol, .. } => symbol.file.clone(),
                    GroupKind::RepoRules => Label::top_file(group.host.clone(), "MODULE.bazel"),
                };
                let spec = Arc::clone(repos.get(name).with_context(missing)?);
                return Ok(Definition {
                    original_name: name.to_owned(),
                    spec,
                    base,
                    sees_as: Some(repo.clone()),
                });
            }
            None => {}
        }
        let spec = self
            .legacy_spec(repo.as_str())
            .map_err(|error| anyhow!("WORKSPACE fails before it defines @{}: {error:#}", repo.as_str()))?;
        match spec
            .or_else(|| self.local_config_platform().filter(|_| repo.as_str() == "local_config_platform"))
        {
            Some(spec) => Ok(in_main(repo.as_str(), spec, Some(RepoName::main()))),
            None => {
                let modules = graph
                    .iter()
                    .flat_map(|graph| &graph.modules)
                    .map(|module| module.repo.as_str().to_owned());
                let legacy = self
                    .legacy_chunks()
                    .flatten()
                    .flat_map(|chunk| chunk.repos.keys().cloned().collect::<Vec<_>>());
                bail!("{NO_SUCH_REPOSITORY} {repo}{}", text::suggestion(repo.as_str(), modules.chain(legacy)))
            }
        }
    }

    /// The attributes of a definition that differ from the defaults, with labels resolved.
    pub(crate) fn attributes(&self, definition: &Definition, schema: &RuleSchema) -> Result<Attributes> {
        let lookup = |apparent: &str| match &definition.sees_as {
            Some(from) => self.map(from, apparent),
            None if apparent.is_empty() || apparent == self.root_module()?.repo_name => {
                Ok(LabelRepo::Known(RepoName::main()))
            }
            None => bail!("an override can use files only of the main repository, not of @{apparent}"),
        };
        schema.attributes.check(&definition.spec.attributes, |text| {
            WrittenLabel::parse(text)?.resolve(&definition.base, lookup)
        })
    }

    /// Starts a key with the parts that repositories and extensions share.
    pub(crate) fn key_builder(
        &self,
        purpose: &str,
        name: &str,
        symbol: &Symbol,
        code: &Code,
        environ: &[String],
    ) -> KeyBuilder {
        let services = self.services();
        let mut key = KeyBuilder::new(purpose);
        key.part("name", Digest::of(name)).part("rule", Digest::of(symbol.to_string()));
        key.part(
            "Bazel release",
            Digest::of(format!("{} {}", services.release, services.label_style.prefix())),
        );
        key.code(&code.digest, &code.inputs);
        for name in environ {
            key.part(&format!("variable {name}"), services.environment.variable_digest(name));
        }
        key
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
}
