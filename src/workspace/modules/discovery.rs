//! Finds the module file of every version that anyone asks for, a level of the graph at a time.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;

use super::registry::{REGISTRY_JOBS, Registries, Stability, registry_url, version_url};
use super::{ModuleKey, Version};
use crate::digest::Digest;
use crate::inputs::{Input, Place, Recorder};
use crate::interp::module_file::{Dep, Development, ModuleFile, Override};
use crate::label::{Label, RepoName};
use crate::patch;
use crate::redact::redact;
use crate::release::ToolsDep;
use crate::tasks::parallel_map;
use crate::text;
use crate::workspace::Resolver;

pub(super) struct Discovered {
    pub(super) file: Arc<ModuleFile>,
    /// The root's overrides are applied to these, and the built-in modules come last.
    pub(super) edges: Vec<Edge>,
    /// This is the registry that has the module, and the hash of its module file there.
    pub(super) origin: Option<(String, Digest)>,
}

#[derive(Clone)]
pub(super) struct Edge {
    /// An edge without a repository name raises the version of a module that others use, but does not bring it in.
    pub(super) repo_name: Option<String>,
    pub(super) target: ModuleKey,
    pub(super) max_compatibility_level: Option<i32>,
}

struct Discovery<'a> {
    resolver: &'a Resolver<'a>,
    registries: &'a Registries<'a>,
    root: &'a Arc<ModuleFile>,
    tools_deps: &'a [ToolsDep],
}

pub(super) fn discover(
    resolver: &Resolver,
    registries: &Registries,
    root: &Arc<ModuleFile>,
    tools_deps: &[ToolsDep],
    recorder: &Recorder,
) -> Result<IndexMap<ModuleKey, Discovered>> {
    let discovery = Discovery { resolver, registries, root, tools_deps };
    let mut found = IndexMap::from([(ModuleKey::default(), discovery.with_edges(Arc::clone(root), None)?)]);
    // This maps each module to the first one that depended on it, for error messages.
    let mut first_dependents = IndexMap::new();
    loop {
        let names: HashSet<_> = found.keys().map(|key| &key.name).collect();
        let known = first_dependents.len();
        for (dependent, edge) in
            found.iter().flat_map(|(key, module)| module.edges.iter().map(move |edge| (key, edge)))
        {
            if !found.contains_key(&edge.target)
                && (edge.repo_name.is_some() || names.contains(&edge.target.name))
            {
                first_dependents.entry(edge.target.clone()).or_insert_with(|| dependent.clone());
            }
        }
        let level: Vec<_> = first_dependents.keys().skip(known).collect();
        if level.is_empty() {
            return Ok(found);
        }
        let results = parallel_map(&level, REGISTRY_JOBS, |key| {
            let recorder = Recorder::default();
            (discovery.module(key, &recorder), recorder.inputs())
        })?;
        for (key, (module, inputs)) in level.into_iter().zip(results) {
            recorder.extend(&inputs);
            let chain = std::iter::successors(first_dependents.get(key), |dependent| {
                first_dependents.get(*dependent)
            });
            let context = || {
                format!(
                    "cannot use {key}{}",
                    chain.map(|dependent| format!(", needed by {dependent}")).collect::<String>()
                )
            };
            found.insert(key.clone(), module.with_context(context)?);
        }
    }
}

impl Discovery<'_> {
    fn module(&self, key: &ModuleKey, recorder: &Recorder) -> Result<Discovered> {
        let resolver = self.resolver;
        let module_override = self.root.overrides.get(&key.name);
        let in_repo = |repo: &RepoName| {
            resolver.interpreter().module_in_repo(resolver, repo, Development::Ignored, &[], recorder)
        };
        let (file, origin) = if let Some(Override::Repo(_)) = module_override {
            (in_repo(&resolver.naming().module(&key.name, None)?)?, None)
        } else if key.name == "bazel_tools" && resolver.services().tools.bazel().is_some() {
            (in_repo(&RepoName::bazel_tools())?, None)
        } else if let Some(file) = self.builtin(&key.name) {
            (file, None)
        } else if key.version.is_empty() {
            bail!("its bazel_dep has no version; give one, or override the module");
        } else {
            let (file, origin) = self.in_registry(key, module_override, recorder)?;
            if file.version.parse::<Version>()? != key.version {
                bail!("its module file declares the version {:?}", file.version);
            }
            (file, Some(origin))
        };
        if file.name != key.name {
            bail!("its module file declares the name {:?}", file.name);
        }
        self.with_edges(Arc::new(file), origin)
    }

    fn in_registry(
        &self,
        key: &ModuleKey,
        module_override: Option<&Override>,
        recorder: &Recorder,
    ) -> Result<(ModuleFile, (String, Digest))> {
        let registries = match module_override {
            Some(Override::Single { registry, .. } | Override::Multiple { registry, .. })
                if !registry.is_empty() =>
            {
                &vec![registry_url(self.resolver, registry)]
            }
            _ => &self.registries.urls,
        };
        for registry in registries {
            let url = version_url(registry, key, "MODULE.bazel");
            let Some(mut bytes) = self.registries.file(&url, Stability::Fixed)? else { continue };
            let origin = (registry.clone(), Digest::of(&bytes));
            if let Some(Override::Single { patches, patch_strip, .. }) = module_override {
                bytes = patches
                    .iter()
                    .try_fold(bytes, |bytes, patch| self.patched(&bytes, patch, *patch_strip, recorder))?;
            }
            return Ok((
                self.resolver.interpreter().module_from_registry(self.resolver, &redact(&url), &bytes)?,
                origin,
            ));
        }
        bail!(
            "it is in none of the registries {}; check its name and version",
            redact(&registries.join(", "))
        )
    }

    /// Applies an override's patch to a module file, since it may change the dependencies. A patch from another
    /// repository is skipped, as that cannot be fetched yet.
    fn patched(&self, module: &[u8], patch: &Label, strip: i32, recorder: &Recorder) -> Result<Vec<u8>> {
        if !patch.repo()?.is_main() {
            return Ok(module.to_vec());
        }
        let services = self.resolver.services();
        let bytes =
            text::read_bytes(&services.environment.workspace.join(patch.path()), text::MAX_FILE_SIZE)?;
        recorder.record(Input::File(Place::within(&RepoName::main(), &patch.path())), Digest::of(&bytes));
        let options = patch::Options::new(strip.try_into().unwrap_or_default(), &services.release);
        patch::apply_to_file(&bytes, &options, "MODULE.bazel", module)
            .with_context(|| format!("cannot apply {patch}"))
    }

    fn builtin_names(&self) -> impl Iterator<Item = &'static str> {
        ["bazel_tools"]
            .into_iter()
            .chain(self.resolver.local_config_platform().map(|_| "local_config_platform"))
    }

    fn builtin(&self, name: &str) -> Option<ModuleFile> {
        if self.builtin_names().all(|builtin| builtin != name) {
            return None;
        }
        let deps = self.tools_deps.iter();
        let deps = deps.filter(|dep| name == "bazel_tools" || dep.name == "platforms").map(|dep| Dep {
            name: dep.name.to_owned(),
            version: dep.version.to_owned(),
            max_compatibility_level: None,
            repo_name: dep.repo_name.map(str::to_owned),
        });
        Some(ModuleFile {
            name: name.to_owned(),
            repo_name: name.to_owned(),
            deps: deps.collect(),
            ..ModuleFile::default()
        })
    }

    fn with_edges(&self, file: Arc<ModuleFile>, origin: Option<(String, Digest)>) -> Result<Discovered> {
        let edge = |dep: &Dep| {
            let target = self.target(dep).with_context(|| format!("in the bazel_dep on {}", dep.name))?;
            Ok(Edge {
                repo_name: dep.repo_name.clone(),
                target,
                max_compatibility_level: dep.max_compatibility_level,
            })
        };
        let mut edges: Vec<_> = file.deps.iter().map(edge).collect::<Result<_>>()?;
        for name in self
            .builtin_names()
            .filter(|name| *name != file.name && file.deps.iter().all(|dep| dep.name != *name))
        {
            let target =
                if name == self.root.name { ModuleKey::default() } else { ModuleKey::unversioned(name) };
            edges.push(Edge { repo_name: Some(name.to_owned()), target, max_compatibility_level: None });
        }
        Ok(Discovered { file, edges, origin })
    }

    fn target(&self, dep: &Dep) -> Result<ModuleKey> {
        let version = match self.root.overrides.get(&dep.name) {
            _ if dep.name == self.root.name => return Ok(ModuleKey::default()),
            _ if self.builtin_names().any(|name| name == dep.name) => "",
            Some(Override::Repo(_)) => "",
            Some(Override::Single { version, .. }) if !version.is_empty() => version,
            _ => &dep.version,
        };
        Ok(ModuleKey { name: dep.name.clone(), version: version.parse()? })
    }
}
