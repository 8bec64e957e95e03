//! Gathers all that a module extension is given, and checks what it gives back.

mod facts;

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use self::facts::StartingFacts;
use super::modules::{Group, GroupKind};
use super::pins::{Pin, UsedExtension};
use super::{ModuleGraph, Resolver};
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{Key, Provenance};
use crate::interp::module_file::{Tag, Usage};
use crate::interp::{ExtensionMetadata, ExtensionSchema, ModuleView, RepoSpec, Symbol, TagView};
use crate::label::Label;
use crate::{failure, text};

/// One evaluation of an extension, with all that is known before it runs.
pub(crate) struct ExtensionPlan {
    /// The canonical names of the extension's repositories start with this.
    pub(crate) prefix: String,
    pub(crate) symbol: Symbol,
    pub(crate) key: Key,
    pub(crate) modules: Vec<ModuleView>,
    pub(crate) root_has_non_dev_use: bool,
    pub(crate) is_isolated: bool,
    pub(crate) start: StartingFacts,
}

/// What an extension defined, by the names that it gave.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct ExtensionRepos {
    pub(crate) repos: IndexMap<String, Arc<RepoSpec>>,
    pub(crate) metadata: ExtensionMetadata,
    pub(crate) provenance: Provenance,
}

impl Resolver<'_> {
    /// Returns the repositories of a group. An extension is evaluated for that, while `use_repo_rule` calls are only
    /// collected.
    pub(super) fn group_repos(&self, graph: &ModuleGraph, group: &Group) -> Result<Arc<ExtensionRepos>> {
        let subject = match &group.kind {
            GroupKind::Extension { symbol, .. } => format!("the extension {symbol} ({})", group.prefix),
            GroupKind::RepoRules => format!("the repositories of {}", group.prefix),
        };
        self.workspace.extensions.get(&subject, || match &group.kind {
            GroupKind::RepoRules => rule_calls(self, graph, group),
            GroupKind::Extension { symbol, .. } => evaluate(self, graph, group, symbol).map_err(|error| {
                let used_at = group.usages(graph).next().map_or("", |(_, usage)| &usage.location);
                failure::reword(
                    format!("the extension {symbol} failed\n  used at {used_at}\n  {error:#}"),
                    error,
                )
            }),
        })
    }
}

fn rule_calls(resolver: &Resolver, graph: &ModuleGraph, group: &Group) -> Result<Arc<ExtensionRepos>> {
    let mut repos = IndexMap::new();
    for (module, usage) in group.usages(graph) {
        let file =
            resolver.resolve(&usage.file, &module.file_label()).with_context(|| usage.location.clone())?;
        let rule = Symbol { file, name: usage.name.clone() };
        for Tag { class: name, attributes, location, .. } in usage.tags.iter().cloned() {
            let spec = RepoSpec::new(rule.clone(), attributes, location);
            repos.insert(name, Arc::new(spec));
        }
    }
    Ok(Arc::new(ExtensionRepos { repos, ..ExtensionRepos::default() }))
}

fn evaluate(
    resolver: &Resolver,
    graph: &ModuleGraph,
    group: &Group,
    symbol: &Symbol,
) -> Result<Arc<ExtensionRepos>> {
    let result = match (UsedExtension { resolver, graph, group, symbol }).pin()? {
        Pin::Holds(repos) => Arc::new(ExtensionRepos { repos, ..ExtensionRepos::default() }),
        pin => {
            pin.check_before_run(resolver.settings().lockfile_mode)?;
            let plan = plan(resolver, graph, group, symbol)?;
            let result = resolver.fetcher.evaluate(&plan)?;
            plan.start.save_returned(
                resolver.workspace,
                &result.metadata.facts,
                &result.provenance.inputs,
            )?;
            pin.check_after_run(resolver, symbol, &result)?;
            result
        }
    };
    check_usages(graph, group, &result)?;
    Ok(result)
}

fn plan(resolver: &Resolver, graph: &ModuleGraph, group: &Group, symbol: &Symbol) -> Result<ExtensionPlan> {
    let code = resolver.code(&symbol.file)?;
    let schema = code.extension(symbol)?;
    let mut modules: IndexMap<_, ModuleView> = IndexMap::new();
    for (module, usage) in group.usages(graph) {
        let view = modules.entry(&module.repo).or_insert_with(|| ModuleView {
            name: module.file.name.clone(),
            version: module.file.version.clone(),
            is_root: module.repo.is_main(),
            tags: Vec::new(),
        });
        for tag in &usage.tags {
            let checked = tag_view(resolver, tag, schema, &module.file_label());
            view.tags.push(checked.with_context(|| format!("{}: the tag {}", tag.location, tag.class))?);
        }
    }
    let modules: Vec<_> = modules.into_values().collect();
    let root_has_non_dev_use =
        group.usages(graph).any(|(module, usage)| module.repo.is_main() && usage.has_non_dev_use);
    let tags = tags_digest(&modules, root_has_non_dev_use);
    let key_with = |facts: &[u8]| {
        let mut key = resolver.key_builder("extension", &group.prefix, symbol, &code, &schema.environ);
        key.part("tags", tags).part("facts", Digest::of(facts));
        if schema.os_dependent || schema.arch_dependent {
            key.part("platform", resolver.services().environment.platform.digest());
        }
        key.finish()
    };
    let start =
        StartingFacts::choose(resolver, &group.prefix, symbol, schema.facts_version, key_with(&[]).digest)?;
    Ok(ExtensionPlan {
        prefix: group.prefix.clone(),
        symbol: symbol.clone(),
        key: key_with(&serde_json::to_vec(&start.facts)?),
        modules,
        root_has_non_dev_use,
        is_isolated: matches!(group.kind, GroupKind::Extension { is_isolated: true, .. }),
        start,
    })
}

fn tag_view(resolver: &Resolver, tag: &Tag, schema: &ExtensionSchema, file: &Label) -> Result<TagView> {
    let Some(class) = schema.tag_classes.get(&tag.class) else {
        bail!(
            "the extension has no such tag class{}",
            text::suggestion(&tag.class, schema.tag_classes.keys())
        );
    };
    let attributes = class.with_defaults(&class.check(&tag.attributes, |text| resolver.resolve(text, file))?);
    Ok(TagView { class: tag.class.clone(), attributes, is_dev: tag.is_dev, location: tag.location.clone() })
}

fn tags_digest(modules: &[ModuleView], root_has_non_dev_use: bool) -> Digest {
    let mut fingerprint = Fingerprint::new("tags");
    fingerprint.field([u8::from(root_has_non_dev_use)]);
    for module in modules {
        fingerprint
            .field(&module.name)
            .field(&module.version)
            .field([u8::from(module.is_root)])
            .count(module.tags.len());
        for tag in &module.tags {
            fingerprint.field(&tag.class).field([u8::from(tag.is_dev)]).count(tag.attributes.len());
            for value in tag.attributes.values() {
                value.hash_into(&mut fingerprint);
            }
        }
    }
    fingerprint.finish()
}

/// Checks that the extension defines what modules import or override, and does not define what the root injects.
fn check_usages(graph: &ModuleGraph, group: &Group, result: &ExtensionRepos) -> Result<()> {
    let defines = |name: &String| result.repos.contains_key(name);
    for (_, Usage { imports, replacements, location, .. }) in group.usages(graph) {
        if let Some(name) =
            imports.values().find(|name| !defines(name) && !group.replacements.contains_key(*name))
        {
            let suggestion = text::suggestion(name, result.repos.keys());
            bail!(
                "it defines no repository {name}, which is imported from the usage at {location}{suggestion}"
            );
        }
        for (name, replacement) in replacements {
            match (replacement.overrides, defines(name)) {
                (true, false) => {
                    bail!("{}: it defines no {name} to override; use inject_repo", replacement.location)
                }
                (false, true) => {
                    bail!("{}: it defines {name} itself; use override_repo", replacement.location)
                }
                _ => {}
            }
        }
    }
    Ok(())
}
