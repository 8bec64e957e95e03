//! The selected modules with their canonical names, their extensions, and what each can see.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;

use super::registry::RegistryFiles;
use super::resolution::Resolution;
use super::{ModuleKey, Naming};
use crate::digest::Digest;
use crate::interp::module_file::{ModuleFile, Usage, UsageKind};
use crate::interp::{RepoSpec, Symbol};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::release::RepoRuleGroups;

pub(crate) struct ModuleGraph {
    /// The order is breadth-first, so the root is first.
    pub(crate) modules: Vec<Module>,
    positions: HashMap<RepoName, usize>,
    /// The groups are keyed by prefix, in order of first use.
    groups: IndexMap<String, Group>,
    registry_files: RegistryFiles,
    naming: Naming,
}

pub(crate) struct Module {
    key: ModuleKey,
    pub(crate) repo: RepoName,
    pub(crate) file: Arc<ModuleFile>,
    /// These are indexes in [`ModuleGraph::modules`].
    pub(crate) deps: Vec<usize>,
    /// This is the module's repository mapping.
    pub(crate) mapping: IndexMap<String, RepoName>,
    /// No rule makes the root or `bazel_tools`, so they have `None`.
    pub(crate) source: Option<Arc<RepoSpec>>,
}

/// Repositories that see one another: those of an extension, or of a module's `use_repo_rule`.
pub(in crate::workspace) struct Group {
    pub(in crate::workspace) prefix: String,
    pub(in crate::workspace) kind: GroupKind,
    /// The group also sees the apparent names of this repository.
    pub(in crate::workspace) host: RepoName,
    /// The root's `override_repo` and `inject_repo` map these names to other repositories.
    pub(in crate::workspace) replacements: HashMap<String, RepoName>,
    /// Each pair has the index of a module, and that of a usage in its file.
    usages: Vec<(usize, usize)>,
    separator: char,
}

pub(in crate::workspace) enum GroupKind {
    Extension { symbol: Symbol, is_isolated: bool },
    RepoRules,
}

pub(in crate::workspace) enum Owner<'a> {
    Module(&'a Module),
    /// The string is the repository's name within the group.
    Group(&'a Group, &'a str),
}

/// What makes two usages belong to one group.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Extension(Symbol),
    AllRulesOf(usize),
    Usage(usize, usize),
}

impl Module {
    /// Returns the version from a registry. The root, overridden modules and built-in ones have none.
    pub(crate) fn registry_version(&self) -> Option<&str> {
        Some(self.key.version.as_str()).filter(|version| !version.is_empty())
    }

    pub(in crate::workspace) fn key_in_lock_file(&self) -> String {
        if self.repo.is_main() {
            return "<root>".to_owned();
        }
        format!("{}@{}", self.key.name, self.registry_version().unwrap_or("_"))
    }

    pub(crate) fn is_builtin(&self) -> bool {
        matches!(self.repo.as_str(), "bazel_tools" | "local_config_platform")
    }

    pub(in crate::workspace) fn file_label(&self) -> Label {
        Label::top_file(self.repo.clone(), "MODULE.bazel")
    }
}

impl Group {
    pub(in crate::workspace) fn repo(&self, name: &str) -> Result<RepoName> {
        Ok(RepoName::new(&format!("{}{}{name}", self.prefix, self.separator))?)
    }

    pub(in crate::workspace) fn usages<'a>(
        &self,
        graph: &'a ModuleGraph,
    ) -> impl Iterator<Item = (&'a Module, &'a Usage)> {
        self.usages
            .iter()
            .map(|(module, usage)| (&graph.modules[*module], &graph.modules[*module].file.usages[*usage]))
    }
}

impl ModuleGraph {
    pub(super) fn new(root: Arc<ModuleFile>, resolution: Resolution, naming: Naming) -> Result<Self> {
        let mut counts: HashMap<&str, usize> = HashMap::new();
        for module in &resolution.modules {
            *counts.entry(&module.key.name).or_default() += 1;
        }
        let name = |key: &ModuleKey| {
            let has_several_versions = counts[key.name.as_str()] > 1;
            naming.module(&key.name, has_several_versions.then_some(&key.version))
        };
        let repos: Vec<_> =
            resolution.modules.iter().map(|module| name(&module.key)).collect::<Result<_>>()?;

        let mut modules = Vec::new();
        for (selected, repo) in resolution.modules.into_iter().zip(&repos) {
            let file = if repo.is_main() { Arc::clone(&root) } else { selected.file };
            let own_names = [file.repo_name.as_str()]
                .into_iter()
                .filter(|name| !name.is_empty())
                .chain(repo.is_main().then_some(""));
            let mut mapping: IndexMap<_, _> = own_names.map(|name| (name.to_owned(), repo.clone())).collect();
            for (name, position) in &selected.deps {
                mapping.insert(
                    name.clone(),
                    repos.get(*position).context("the stored resolution is damaged")?.clone(),
                );
            }
            let deps = selected.deps.into_values().collect();
            modules.push(Module {
                key: selected.key,
                repo: repo.clone(),
                file,
                deps,
                mapping,
                source: selected.source,
            });
        }
        let positions = repos.into_iter().zip(0..).collect();
        let mut graph = Self {
            modules,
            positions,
            groups: IndexMap::new(),
            registry_files: resolution.registry_files,
            naming,
        };
        graph.form_groups()?;
        graph.apply_replacements()?;
        Ok(graph)
    }

    pub(crate) fn root(&self) -> &Module {
        &self.modules[0]
    }

    /// Returns the URL and hash of each registry file that resolution read.
    pub(crate) fn registry_files(&self) -> impl Iterator<Item = (&str, Digest)> {
        self.registry_files.iter().filter_map(|(url, digest)| Some((url.as_str(), (*digest)?)))
    }

    pub(in crate::workspace) fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.values()
    }

    pub(in crate::workspace) fn owner<'a>(&'a self, repo: &'a RepoName) -> Option<Owner<'a>> {
        if let Some(position) = self.positions.get(repo) {
            return Some(Owner::Module(&self.modules[*position]));
        }
        let (prefix, name) = repo.as_str().rsplit_once(self.naming.separator)?;
        Some(Owner::Group(self.groups.get(prefix)?, name))
    }

    /// Puts each usage in its group, and adds what it imports to its module's names.
    fn form_groups(&mut self) -> Result<()> {
        let mut known = HashMap::new();
        for position in 0..self.modules.len() {
            let file = Arc::clone(&self.modules[position].file);
            for (index, usage) in file.usages.iter().enumerate() {
                let (identity, group) =
                    self.group_of(position, index, usage).with_context(|| usage.location.clone())?;
                let slot = *known
                    .entry(identity)
                    .or_insert_with(|| self.groups.insert_full(group.prefix.clone(), group).0);
                let group = &mut self.groups[slot];
                group.usages.push((position, index));
                for (local, exported) in &usage.imports {
                    self.modules[position].mapping.insert(local.clone(), group.repo(exported)?);
                }
            }
        }
        Ok(())
    }

    /// Returns a usage's identity, and the group to add if that is new.
    fn group_of(&self, position: usize, index: usize, usage: &Usage) -> Result<(Identity, Group)> {
        let module = &self.modules[position];
        let own = Identity::Usage(position, index);
        let mut name = usage.name.as_str();
        let mut isolation = None;
        let (identity, host, kind) = if usage.kind == UsageKind::RepoRule {
            if self.naming.repo_rule_groups != RepoRuleGroups::Named {
                name = "_repo_rules";
            }
            let is_shared = self.naming.repo_rule_groups == RepoRuleGroups::One;
            (
                if is_shared { Identity::AllRulesOf(position) } else { own },
                module.repo.clone(),
                GroupKind::RepoRules,
            )
        } else {
            let lookup = |apparent: &str| {
                let not_visible =
                    || LabelRepo::NotVisible { apparent: apparent.to_owned(), from: module.repo.clone() };
                anyhow::Ok(module.mapping.get(apparent).cloned().map_or_else(not_visible, LabelRepo::Known))
            };
            let file = WrittenLabel::parse(&usage.file)?.resolve(&module.file_label(), lookup)?;
            // A file that cannot be seen is an error only for those who want the extension.
            let host = file.repo().unwrap_or(&module.repo).clone();
            let symbol = Symbol { file, name: usage.name.clone() };
            if let UsageKind::Isolated(variable) = &usage.kind {
                isolation = Some((&module.key, variable.as_str()));
            }
            let identity = if isolation.is_some() { own } else { Identity::Extension(symbol.clone()) };
            (identity, host, GroupKind::Extension { symbol, is_isolated: isolation.is_some() })
        };
        let mut prefixes = (1..).map(|number| self.naming.group(&host, name, number, isolation));
        let prefix = prefixes.find(|prefix| !self.groups.contains_key(prefix)).unwrap_or_default();
        let separator = self.naming.separator;
        Ok((
            identity,
            Group { prefix, kind, host, replacements: HashMap::new(), usages: Vec::new(), separator },
        ))
    }

    fn apply_replacements(&mut self) -> Result<()> {
        let root = &self.modules[0];
        let mut replaced = HashMap::new();
        for group in self.groups.values_mut() {
            let usages = group
                .usages
                .iter()
                .filter(|(module, _)| *module == 0)
                .map(|(_, index)| &root.file.usages[*index]);
            for (name, replacement) in usages.flat_map(|usage| &usage.replacements) {
                let with =
                    root.mapping.get(&replacement.with).with_context(|| replacement.location.clone())?;
                replaced.insert(group.repo(name)?, (with.clone(), replacement.location.clone()));
                group.replacements.insert(name.clone(), with.clone());
            }
        }
        if let Some((with, location)) = replaced.values().find(|(with, _)| replaced.contains_key(with)) {
            bail!("{location}: {with} cannot replace another repository, since it is itself replaced");
        }
        for repo in self.modules.iter_mut().flat_map(|module| module.mapping.values_mut()) {
            if let Some((with, _)) = replaced.get(repo) {
                repo.clone_from(with);
            }
        }
        Ok(())
    }
}
