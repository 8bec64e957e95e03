//! Bzlmod: finds every version that anyone asks for, selects among them, and names the result.

mod checks;
mod discovery;
mod graph;
mod naming;
mod registry;
mod resolution;
mod selection;
mod source;
mod version;

use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;

pub(super) use self::graph::{Group, GroupKind, Owner};
pub(crate) use self::graph::{Module, ModuleGraph};
use self::naming::Naming;
pub(crate) use self::registry::vendored_registry_file;
use self::resolution::{SUBJECT, resolution_key, resolve_modules};
use self::version::{ModuleKey, Version};
use super::Resolver;
use super::definition::local_repository;
use crate::best_effort::best_effort;
use crate::digest::Digest;
use crate::inputs::{FileHasher, Input, Place, Recorder};
use crate::interp::module_file::{Development, ModuleFile, Override};
use crate::interp::{RepoSpec, Symbol};
use crate::label::RepoName;
use crate::report::Event;
use crate::tasks::while_preparing;

impl Resolver<'_> {
    pub(crate) fn graph(&self) -> Result<Arc<ModuleGraph>> {
        self.workspace.graph.get(&SUBJECT, || {
            let root = self.root_module()?;
            let resolution = self.load_or_compute(SUBJECT, &resolution_key(self, &root)?, |recorder| {
                self.services().reporter.send(Event::Started { job: SUBJECT });
                let resolution = resolve_modules(self, &root, recorder);
                self.services().reporter.send(Event::Stopped { job: SUBJECT });
                resolution
            })?;
            ModuleGraph::new(root, resolution.value, self.naming()).map(Arc::new)
        })
    }

    /// Resolves the modules without using the saved note, which puts the registries' files back in the cache.
    pub(crate) fn resolve_again(&self) -> Result<()> {
        resolve_modules(self, &self.root_module()?, &Recorder::default()).map(drop)
    }

    /// Returns the root module's file, with `--override_module` applied.
    pub(super) fn root_module(&self) -> Result<Arc<ModuleFile>> {
        self.workspace.root_module.get(&"MODULE.bazel", || {
            let development = if self.settings().ignore_dev_dependency {
                Development::Ignored
            } else {
                Development::Counts
            };
            let injected = &self.settings().injected_repositories;
            let key = Digest::of(format!("{development:?} {injected:?}"));
            let note = self.load_or_compute("MODULE.bazel", &key, |recorder| {
                let main = RepoName::main();
                if !self.services().environment.workspace.join("MODULE.bazel").exists() {
                    recorder.record(Input::File(Place::within(&main, "MODULE.bazel")), FileHasher::absent());
                    return Ok(ModuleFile::default());
                }
                // Nearly every workspace goes on to need `http_archive`.
                let http_rules = Symbol::builtin("http.bzl", "http_archive").file;
                while_preparing(
                    || _ = best_effort("load http.bzl ahead of need", self.code(&http_rules)),
                    || self.interpreter().module_in_repo(self, &main, development, injected, recorder),
                )
            })?;
            let mut root = note.value;
            for (name, path) in &self.settings().module_overrides {
                let spec = local_repository(path, "--override_module");
                root.overrides.insert(name.clone(), Override::Repo(spec));
            }
            Ok(Arc::new(root))
        })
    }

    /// Returns the module's name and its rule call, if `repo` is a module with a non-registry override. This needs no
    /// resolution.
    pub(super) fn override_spec(&self, repo: &RepoName) -> Result<Option<(String, RepoSpec)>> {
        if !self.workspace.flavor.has_bzlmod {
            return Ok(None);
        }
        let root = self.root_module()?;
        let module = repo.without_last_separator();
        Ok(match root.overrides.get(module) {
            Some(Override::Repo(spec)) if self.naming().module(module, None)? == *repo => {
                Some((module.to_owned(), spec.clone()))
            }
            _ => None,
        })
    }

    /// Returns the repository that describes the host, which Bazel had built in before release 9.
    pub(super) fn local_config_platform(&self) -> Option<Arc<RepoSpec>> {
        let rule = Symbol::builtin("host.bzl", "local_config_platform");
        let spec = || Arc::new(RepoSpec::new(rule, IndexMap::new(), "<built-in>".to_owned()));
        (self.services().release.series().has_local_config_platform || !self.workspace.flavor.has_bzlmod)
            .then(spec)
    }

    fn naming(&self) -> Naming {
        Naming::new(self.services().release.series(), self.settings())
    }
}
