//! From a canonical name to the call of a rule, and from that to the start of a key.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};

use super::NO_SUCH_REPOSITORY;
use super::Resolver;
use super::modules::{GroupKind, Owner};
use crate::digest::Digest;
use crate::inputs::KeyBuilder;
use crate::interp::{Attributes, Code, Host, RepoSpec, RuleSchema, Symbol};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::text;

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

impl Resolver<'_> {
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
            key.variable(name, &services.environment);
        }
        key
    }
}
