//! Finds the rule call that defines a repository, resolves its attributes, and starts its cache key.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::modules::{GroupKind, Owner};
use super::{NoSuchRepository, Resolver};
use crate::digest::Digest;
use crate::inputs::KeyBuilder;
use crate::interp::{AttrValue, Attributes, Code, Host, RepoSpec, RuleSchema, Symbol};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::release::{Feature, Release};
use crate::{failure, text};

/// The call of a rule that makes a repository.
pub(crate) struct Definition {
    /// This is the `name` that the call gave.
    pub(crate) original_name: String,
    pub(crate) spec: Arc<RepoSpec>,
    pub(crate) origin: Origin,
    /// Labels in the attributes are relative to this file.
    base: Label,
    /// Those labels use the repository mapping of this repository. A module has none here, since an overridden one is
    /// fetched before any mapping is known.
    mapping_of: Option<RepoName>,
}

/// What defined a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A registry or a module override defined it.
    Module,
    /// An extension or `use_repo_rule` defined it.
    Extension,
    WorkspaceFile,
}

impl Definition {
    /// Returns the attributes, without the `remote_` ones from a registry that the rule of an early release does not
    /// declare.
    fn attributes_for(&self, schema: &RuleSchema) -> Cow<'_, Attributes> {
        let is_undeclared = |name: &String| name.starts_with("remote_") && !schema.attributes.declares(name);
        let mut attributes = Cow::Borrowed(&self.spec.attributes);
        if self.origin == Origin::Module && attributes.keys().any(is_undeclared) {
            attributes.to_mut().retain(|name, _| !is_undeclared(name));
        }
        attributes
    }
}

impl Resolver<'_> {
    pub(crate) fn definition(&self, repo: &RepoName) -> Result<Definition> {
        let in_main = |original_name: &str, spec, mapping_of: Option<RepoName>| Definition {
            original_name: original_name.to_owned(),
            spec,
            origin: if mapping_of.is_some() { Origin::WorkspaceFile } else { Origin::Module },
            base: Label::top_file(RepoName::main(), "MODULE.bazel"),
            mapping_of,
        };
        if let Some((module, spec)) = self.override_spec(repo)? {
            return Ok(in_main(&module, Arc::new(override_call(spec, &self.services().release)), None));
        }
        let graph = self.bzlmod_graph()?;
        match graph.as_ref().and_then(|graph| Some((graph, graph.owner(repo)?))) {
            Some((_, Owner::Module(module))) => {
                let spec = module.source.clone().with_context(|| format!("{repo} is made by no rule"))?;
                return Ok(in_main(&module.file.name, spec, None));
            }
            Some((graph, Owner::Group(group, name))) => {
                let repos = &self.group_repos(graph, group)?.repos;
                let missing = || NoSuchRepository(format!("{repo}{}", text::suggestion(name, repos.keys())));
                let base = match &group.kind {
                    GroupKind::Extension { symbol, .. } => symbol.file.clone(),
                    GroupKind::RepoRules => Label::top_file(group.host.clone(), "MODULE.bazel"),
                };
                let spec = Arc::clone(repos.get(name).ok_or_else(missing)?);
                return Ok(Definition {
                    original_name: name.to_owned(),
                    spec,
                    origin: Origin::Extension,
                    base,
                    mapping_of: Some(repo.clone()),
                });
            }
            None => {}
        }
        let spec = self.workspace_file().spec(repo.as_str()).map_err(|error| {
            failure::reword(format!("WORKSPACE fails before it defines @{}: {error:#}", repo.as_str()), error)
        })?;
        let spec = match spec {
            None if repo.as_str() == "local_config_platform" => self.local_config_platform(),
            spec => spec,
        };
        match spec {
            Some(spec) => {
                let mut definition = in_main(repo.as_str(), spec, Some(RepoName::main()));
                // Bazel's native local rules take their build file's name as a path in the workspace.
                if definition.spec.rule != Symbol::builtin("local.bzl", "new_local_repository") {
                    definition.base = Label::parse_canonical("//external:WORKSPACE")?;
                }
                Ok(definition)
            }
            None => {
                let modules = graph
                    .iter()
                    .flat_map(|graph| &graph.modules)
                    .map(|module| module.repo.as_str().to_owned());
                let legacy = self
                    .workspace_file()
                    .users_chunks()
                    .flatten()
                    .flat_map(|chunk| chunk.repos.keys().cloned().collect::<Vec<_>>());
                bail!(NoSuchRepository(format!(
                    "{repo}{}",
                    text::suggestion(repo.as_str(), modules.chain(legacy))
                )))
            }
        }
    }

    /// Returns the attributes of a definition that differ from the defaults, with labels resolved.
    pub(crate) fn attributes(&self, definition: &Definition, schema: &RuleSchema) -> Result<Attributes> {
        let mut given = definition.attributes_for(schema);
        // No built-in rule reads these, and they would keep calls from different macros from sharing a tree.
        if !definition.spec.rule.file.repo()?.is_bazel_tools() {
            for (name, value) in definition.spec.added_attributes(&definition.original_name) {
                given.to_mut().entry(name).or_insert(value);
            }
        }
        schema.attributes.check(&given, |text| self.resolve_in(definition, text))
    }

    /// Returns all attributes that the call gave, in its order, with labels resolved.
    pub(super) fn given_attributes(
        &self,
        definition: &Definition,
        schema: &RuleSchema,
    ) -> Result<Attributes> {
        schema
            .attributes
            .converted(&definition.attributes_for(schema), |text| self.resolve_in(definition, text))
    }

    fn resolve_in(&self, definition: &Definition, text: &str) -> Result<Label> {
        WrittenLabel::parse(text)?.resolve(&definition.base, |apparent| match &definition.mapping_of {
            Some(from) => self.map(from, apparent),
            None if apparent.is_empty() || apparent == self.root_module()?.repo_name => {
                Ok(LabelRepo::Known(RepoName::main()))
            }
            None => bail!("an override can use files only of the main repository, not of @{apparent}"),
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

/// Builds the call of `local_repository` for a directory. Errors name `location` as the place of the call.
pub(super) fn local_repository(path: &Path, location: &str) -> RepoSpec {
    let attributes = [("path".to_owned(), AttrValue::Text(path.into()))].into();
    RepoSpec::new(Symbol::builtin("local.bzl", "local_repository"), attributes, location.to_owned())
}

/// Turns a module override into the call that `release` makes. Later releases pass its arguments on as they are, but
/// Bazel 7 rewrites them.
fn override_call(mut spec: RepoSpec, release: &Release) -> RepoSpec {
    let attributes = &mut spec.attributes;
    if release.has(Feature::OverridesPassedOn) || spec.rule.name == "local_repository" {
        return spec;
    }
    let strip = attributes.shift_remove("patch_strip").unwrap_or(AttrValue::Int(0));
    attributes
        .entry("patch_args".to_owned())
        .or_insert_with(|| [&*format!("-p{strip}")].into_iter().collect());
    let empty = [
        ("strip_prefix", "".into()),
        ("patches", AttrValue::List(Vec::new())),
        ("patch_cmds", AttrValue::List(Vec::new())),
    ];
    if spec.rule.name == "http_archive" {
        for (name, value) in empty.into_iter().chain([("integrity", "".into())]) {
            attributes.entry(name.to_owned()).or_insert(value);
        }
    } else {
        attributes.retain(|name, value| !empty.contains(&(name.as_str(), value.clone())));
        let submodules =
            attributes.entry("init_submodules".to_owned()).or_insert(AttrValue::Bool(false)).clone();
        attributes.insert("recursive_init_submodules".to_owned(), submodules);
    }
    spec
}
