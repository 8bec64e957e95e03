//! Bzlmod: finds every version that anyone asks for, selects among them, and names the result.

mod checks;
mod discovery;
mod graph;
mod naming;
mod registry;
mod selection;
mod source;
mod version;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

pub(super) use self::graph::{Group, GroupKind, Owner};
pub(crate) use self::graph::{Module, ModuleGraph};
use self::naming::Naming;
pub(crate) use self::registry::vendored_registry_file;
use self::registry::{REGISTRY_JOBS, Registries, RegistryFiles};
use self::version::{ModuleKey, Version};
use super::definition::local_repository;
use super::{LockfileMode, Resolver, lockfile};
use crate::best_effort::best_effort;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{FileHasher, Input, Place, Recorder};
use crate::interp::module_file::{Development, ModuleFile, Override};
use crate::interp::{RepoSpec, Symbol};
use crate::label::RepoName;
use crate::release::ToolsDep;
use crate::report::Event;
use crate::tasks::{parallel_map, while_preparing};

const SUBJECT: &str = "module resolution";

/// The selected modules in breadth-first order. The root is first, and its file is left empty.
#[derive(Serialize, Deserialize)]
struct Resolution {
    modules: Vec<Selected>,
    registry_files: RegistryFiles,
}

#[derive(Serialize, Deserialize)]
struct Selected {
    key: ModuleKey,
    file: Arc<ModuleFile>,
    /// From an apparent name to a position among the modules.
    deps: IndexMap<String, usize>,
    source: Option<Arc<RepoSpec>>,
}

impl Resolver<'_> {
    pub(crate) fn graph(&self) -> Result<Arc<ModuleGraph>> {
        self.workspace.graph.get(&SUBJECT, || {
            let root = self.root_module()?;
            let resolution = self.conclude(SUBJECT, &self.resolution_key(&root)?, |recorder| {
                self.services().reporter.send(Event::Started { job: SUBJECT });
                let resolution = self.resolve_modules(&root, recorder);
                self.services().reporter.send(Event::Stopped { job: SUBJECT });
                resolution
            })?;
            ModuleGraph::new(root, resolution.value, self.naming()).map(Arc::new)
        })
    }

    /// Reads the registries' files as if nothing had been concluded, which puts them back in the cache.
    pub(crate) fn resolve_again(&self) -> Result<()> {
        self.resolve_modules(&self.root_module()?, &Recorder::default()).map(drop)
    }

    /// With `--override_module` applied.
    pub(super) fn root_module(&self) -> Result<Arc<ModuleFile>> {
        self.workspace.root_module.get(&"MODULE.bazel", || {
            let development = if self.settings().ignore_dev_dependency {
                Development::Ignored
            } else {
                Development::Counts
            };
            let injected = &self.settings().injected_repositories;
            let key = Digest::of(format!("{development:?} {injected:?}"));
            let note = self.conclude("MODULE.bazel", &key, |recorder| {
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

    /// The module that the root takes from `repo` in place of a registry. This needs no resolution.
    pub(super) fn override_spec(&self, repo: &RepoName) -> Result<Option<(String, RepoSpec)>> {
        if !self.workspace.flavor.has_bzlmod {
            return Ok(None);
        }
        let (root, naming) = (self.root_module()?, self.naming());
        let module = repo.without_last_separator();
        Ok(match root.overrides.get(module) {
            Some(Override::Repo(spec)) if naming.module(module, None)? == *repo => {
                Some((module.to_owned(), spec.clone()))
            }
            _ => None,
        })
    }

    /// The repository that describes the host, which Bazel had built in before release 9.
    pub(super) fn local_config_platform(&self) -> Option<Arc<RepoSpec>> {
        let rule = Symbol::builtin("host.bzl", "local_config_platform");
        let spec = || Arc::new(RepoSpec::new(rule, IndexMap::new(), "<built-in>".to_owned()));
        (self.services().release.series().has_local_config_platform || !self.workspace.flavor.has_bzlmod)
            .then(spec)
    }

    fn naming(&self) -> Naming {
        Naming::new(self.services().release.series(), self.settings())
    }

    /// Covers what resolution uses of the root module, so that an edited tag does not repeat it.
    fn resolution_key(&self, root: &ModuleFile) -> Result<Digest> {
        let (mut key, settings) = (Fingerprint::new("resolution"), self.settings());
        key.field(serde_json::to_vec(&(
            &root.name,
            &root.version,
            &root.deps,
            &root.overrides,
            &root.bazel_compatibility,
        ))?);
        key.field(serde_json::to_vec(&(
            self.registry_urls(),
            &settings.module_mirrors,
            &settings.allow_yanked_versions,
        ))?);
        key.field([
            settings.lockfile_mode as u8,
            settings.check_bazel_compatibility as u8,
            settings.check_direct_dependencies as u8,
            settings.plus_in_repo_names.into(),
        ]);
        key.field(self.services().environment.variable_digest(checks::ALLOW_YANKED).0);
        if settings.lockfile_mode == LockfileMode::Refresh {
            key.field(fastrand::u128(..).to_le_bytes());
        }
        Ok(key.finish())
    }

    fn select_modules(
        &self,
        registries: &Registries,
        root: &Arc<ModuleFile>,
        recorder: &Recorder,
    ) -> Result<(IndexMap<ModuleKey, discovery::Found>, selection::Selection)> {
        let release = &self.services().release;
        let mut left_out = release.tools_deps();
        let mut tools_deps = if release.is_named() { std::mem::take(&mut left_out) } else { Vec::new() };
        loop {
            let found = discovery::discover(self, registries, root, &tools_deps, recorder)?;
            let selection = selection::select(&found, &root.overrides, release.levels())?;
            // Many modules ask for a yanked zlib, and count on `@bazel_tools` to raise it. So even
            // where that brings in no modules, it raises a version that would be refused.
            let raises = |dep: &mut ToolsDep| {
                let is_lower = |key: &&ModuleKey| {
                    key.name == dep.name && dep.version.parse().is_ok_and(|version| key.version < version)
                };
                selection
                    .keys()
                    .filter(is_lower)
                    .any(|key| checks::yank_refusal(self, registries, key, &found[key]).is_some())
            };
            let known = tools_deps.len();
            tools_deps.extend(left_out.extract_if(.., raises).map(|dep| ToolsDep { repo_name: None, ..dep }));
            if tools_deps.len() == known {
                return Ok((found, selection));
            }
        }
    }

    fn resolve_modules(&self, root: &Arc<ModuleFile>, recorder: &Recorder) -> Result<Resolution> {
        let lock = Input::File(Place::within(&RepoName::main(), lockfile::FILE_NAME));
        recorder.record(lock.clone(), self.value_of(&lock)?);
        let earlier =
            self.workspace.notebook.last::<Resolution>(SUBJECT).map(|note| note.value.registry_files);
        let registries = Registries::new(*self, earlier.unwrap_or_default(), recorder)?;
        let (found, selection) = self.select_modules(&registries, root, recorder)?;
        checks::check_direct_deps(self, &found, &selection)?;
        let mut sources = Vec::new();
        let origins: BTreeSet<_> =
            selection.keys().filter_map(|key| Some(found[key].origin.as_ref()?.0.as_str())).collect();
        let of_modules = selection.keys().flat_map(|key| [Lookup::Yanked(key), Lookup::Source(key)]);
        let lookups: Vec<_> = origins.into_iter().map(Lookup::Config).chain(of_modules).collect();
        let results = parallel_map(&lookups, REGISTRY_JOBS, |lookup| match *lookup {
            Lookup::Config(registry) => registries.config(registry).map(|_| None),
            Lookup::Yanked(key) => checks::check(self, &registries, key, &found[key]).map(|()| None),
            Lookup::Source(key) => source::source(self, &registries, key, &found[key], root).map(Some),
        })?;
        for result in results {
            sources.extend(result?);
        }
        let selected = |((key, deps), source): ((&ModuleKey, &IndexMap<String, ModuleKey>), _)| Selected {
            key: key.clone(),
            file: if key.is_root() { Arc::default() } else { Arc::clone(&found[key].file) },
            deps: deps
                .iter()
                .filter_map(|(name, dep)| Some((name.clone(), selection.get_index_of(dep)?)))
                .collect(),
            source,
        };
        Ok(Resolution {
            modules: selection.iter().zip(sources).map(selected).collect(),
            registry_files: registries.into_files(),
        })
    }
}

/// What there is to find out once modules are selected. All of it is asked for side by side.
enum Lookup<'a> {
    Config(&'a str),
    Yanked(&'a ModuleKey),
    Source(&'a ModuleKey),
}
