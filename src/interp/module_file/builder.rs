//! Gathers what the directives of one module say, and checks that it fits together.

use std::cell::{RefCell, RefMut};
use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail};
use starlark::eval::Evaluator;

use super::data::{Dep, Development, ModuleFile, Override, Tag, Usage, UsageKind};
use crate::interp::attributes::AttrValue;
use crate::interp::definitions::check_repo_name;
use crate::interp::scope::{Activity, Scope};
use crate::label::{Label, RepoName};

/// How deep `include`s may nest.
const MAX_INCLUDE_DEPTH: usize = 50;

pub(super) struct Builder {
    pub(super) file: ModuleFile,
    /// `None` for a module from a registry.
    pub(super) repo: Option<RepoName>,
    development: Development,
    /// Whether any directive has been called.
    started: bool,
    /// Where each apparent name was given its meaning.
    repo_names: HashMap<String, String>,
    open_includes: Vec<Label>,
}

impl Activity for RefCell<Builder> {
    /// Those of a module from a registry.
    fn hides_prints(&self) -> bool {
        self.borrow().repo.is_none()
    }
}

impl Builder {
    pub(super) fn new(repo: Option<RepoName>, development: Development) -> Self {
        let file = ModuleFile::default();
        Self {
            file,
            repo,
            development,
            started: false,
            repo_names: HashMap::new(),
            open_includes: Vec::new(),
        }
    }

    /// The builder, for a directive other than `module`.
    pub(super) fn of<'e>(eval: &Evaluator<'_, '_, 'e>) -> Result<RefMut<'e, Self>> {
        Self::enter(eval).map(|(builder, _)| builder)
    }

    /// The builder, and whether this is the first directive.
    pub(super) fn enter<'e>(eval: &Evaluator<'_, '_, 'e>) -> Result<(RefMut<'e, Self>, bool)> {
        let Some(builder) = Scope::of(eval)?.activity::<RefCell<Self>>() else {
            bail!("this can be called only in a module file");
        };
        let mut builder = builder.borrow_mut();
        let is_first = !std::mem::replace(&mut builder.started, true);
        Ok((builder, is_first))
    }

    /// Whether something with this value of `dev_dependency` counts.
    pub(super) fn counts(&self, is_dev: bool) -> bool {
        !is_dev || self.development == Development::Counts
    }

    pub(super) fn claim_repo_name(&mut self, name: &str, location: String) -> Result<()> {
        check_repo_name(name)?;
        if let Some(earlier) = self.repo_names.insert(name.to_owned(), location) {
            bail!("the repository name {name} is already used at {earlier}; give one of them another name");
        }
        Ok(())
    }

    pub(super) fn add_dep(&mut self, dep: Dep, location: String) -> Result<()> {
        if let Some(name) = &dep.repo_name {
            self.claim_repo_name(name, location)?;
        }
        self.file.deps.push(dep);
        Ok(())
    }

    pub(super) fn add_override(&mut self, module: &str, with: Override) -> Result<()> {
        check_module_name(module)?;
        if self.counts(true) && self.file.overrides.insert(module.to_owned(), with).is_some() {
            bail!("the module {module} is overridden twice; keep one of the overrides");
        }
        Ok(())
    }

    /// Spells a label in the module's own repository without that repository's name.
    pub(super) fn local_label(&self, text: &str) -> String {
        let own = text.strip_prefix('@').and_then(|rest| rest.strip_prefix(self.file.repo_name.as_str()));
        match own.filter(|rest| rest.starts_with("//")) {
            Some(local) => local.to_owned(),
            None if text.starts_with(['@', '/']) => text.to_owned(),
            None => format!("//:{}", text.trim_start_matches(':')),
        }
    }

    /// The index of the usage of an extension or rule. An isolated one is always new.
    pub(super) fn usage(&mut self, file: &str, name: &str, kind: UsageKind, location: String) -> usize {
        let file = self.local_label(file);
        let is_same = |usage: &Usage| (&usage.file, usage.name.as_str(), &usage.kind) == (&file, name, &kind);
        let shared =
            self.file.usages.iter().position(is_same).filter(|_| !matches!(kind, UsageKind::Isolated(_)));
        shared.unwrap_or_else(|| {
            self.file.usages.push(Usage {
                file,
                name: name.to_owned(),
                kind,
                location,
                imports: Default::default(),
                tags: Vec::new(),
                has_non_dev_use: false,
                replacements: Default::default(),
            });
            self.file.usages.len() - 1
        })
    }

    pub(super) fn import(
        &mut self,
        usage: usize,
        local: &str,
        exported: &str,
        location: String,
    ) -> Result<()> {
        check_repo_name(exported)?;
        self.claim_repo_name(local, location)?;
        self.file.usages[usage].imports.insert(local.to_owned(), exported.to_owned());
        Ok(())
    }

    /// As if the file ended in a call of `local_repository`.
    pub(super) fn inject(&mut self, name: &str, path: &Path) -> Result<()> {
        const FILE: &str = "@bazel_tools//tools/build_defs/repo:local.bzl";
        let location = format!("--inject_repository={name}");
        let usage = self.usage(FILE, "local_repository", UsageKind::RepoRule, location.clone());
        self.import(usage, name, name, location.clone()).with_context(|| location.clone())?;
        let attributes = [("path".to_owned(), AttrValue::Text(path.into()))].into();
        self.file.usages[usage].tags.push(Tag {
            class: name.to_owned(),
            attributes,
            is_dev: false,
            location,
        });
        Ok(())
    }

    pub(super) fn open_include(&mut self, file: &Label) -> Result<()> {
        if self.open_includes.contains(file) || self.open_includes.len() >= MAX_INCLUDE_DEPTH {
            bail!("{file} includes itself, or includes nest more than {MAX_INCLUDE_DEPTH} deep");
        }
        self.open_includes.push(file.clone());
        Ok(())
    }

    pub(super) fn close_include(&mut self) {
        self.open_includes.pop();
    }

    pub(super) fn finish(mut self) -> Result<ModuleFile> {
        self.file.usages.retain(|usage| usage.kind != UsageKind::RepoRule || !usage.tags.is_empty());
        for usage in &self.file.usages {
            if usage.kind == UsageKind::Isolated(String::new()) {
                bail!("{}: an isolated extension must be assigned to a variable", usage.location);
            }
            for replacement in usage.replacements.values() {
                if !self.repo_names.contains_key(&replacement.with) {
                    bail!(
                        "{}: the root module sees no repository named {}",
                        replacement.location,
                        replacement.with
                    );
                }
            }
        }
        Ok(self.file)
    }
}

pub(super) fn check_module_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if !name.starts_with(|c: char| c.is_ascii_lowercase())
        || !name.ends_with(is_plain)
        || !name.chars().all(|c| is_plain(c) || "._-".contains(c))
    {
        bail!(
            "invalid module name {name:?}: it may hold small letters, digits and . _ -, \
             must start with a letter, and must end with a letter or digit"
        );
    }
    Ok(())
}
