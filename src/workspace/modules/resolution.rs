//! Runs the steps of module resolution in order: discovery, selection, the checks, and the look-up of sources.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::registry::{REGISTRY_JOBS, Registries, RegistryFiles, registry_urls};
use super::{ModuleKey, checks, discovery, selection, source};
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{Input, Place, Recorder};
use crate::interp::RepoSpec;
use crate::interp::module_file::ModuleFile;
use crate::label::RepoName;
use crate::release::ToolsDep;
use crate::tasks::parallel_map;
use crate::workspace::{LockfileMode, Resolver, lockfile};

/// The resolution has this name in the notebook and in progress reports.
pub(super) const SUBJECT: &str = "module resolution";

/// The selected modules in breadth-first order. The root is first, and its file is left empty.
#[derive(Serialize, Deserialize)]
pub(super) struct Resolution {
    pub(super) modules: Vec<Selected>,
    pub(super) registry_files: RegistryFiles,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Selected {
    pub(super) key: ModuleKey,
    pub(super) file: Arc<ModuleFile>,
    /// This maps an apparent name to an index in `Resolution::modules`.
    pub(super) deps: IndexMap<String, usize>,
    pub(super) source: Option<Arc<RepoSpec>>,
}

/// Hashes the settings and the parts of the root module that resolution uses. Tags are left out, so that editing one
/// does not repeat it.
pub(super) fn resolution_key(resolver: &Resolver, root: &ModuleFile) -> Result<Digest> {
    let settings = resolver.settings();
    let mut key = Fingerprint::new("resolution");
    key.field(serde_json::to_vec(&(
        &root.name,
        &root.version,
        &root.deps,
        &root.overrides,
        &root.bazel_compatibility,
    ))?);
    key.field(serde_json::to_vec(&(
        registry_urls(resolver),
        &settings.module_mirrors,
        &settings.allow_yanked_versions,
    ))?);
    key.field([
        settings.lockfile_mode as u8,
        settings.check_bazel_compatibility as u8,
        settings.check_direct_dependencies as u8,
        settings.plus_in_repo_names.into(),
    ]);
    key.field(resolver.services().environment.variable_digest(checks::ALLOW_YANKED).0);
    if settings.lockfile_mode == LockfileMode::Refresh {
        key.field(fastrand::u128(..).to_le_bytes());
    }
    Ok(key.finish())
}

fn select_modules(
    resolver: &Resolver,
    registries: &Registries,
    root: &Arc<ModuleFile>,
    recorder: &Recorder,
) -> Result<(IndexMap<ModuleKey, discovery::Discovered>, selection::Selection)> {
    let release = &resolver.services().release;
    let mut left_out = release.tools_deps();
    let mut tools_deps = if release.is_named() { std::mem::take(&mut left_out) } else { Vec::new() };
    loop {
        let found = discovery::discover(resolver, registries, root, &tools_deps, recorder)?;
        let selection = selection::select(&found, &root.overrides, release.levels())?;
        // Many modules ask for a yanked zlib, and count on `@bazel_tools` to raise its version. So even when
        // `@bazel_tools` brings in no modules, it raises a version that would be refused.
        let raises = |dep: &mut ToolsDep| {
            let is_lower = |key: &&ModuleKey| {
                key.name == dep.name && dep.version.parse().is_ok_and(|version| key.version < version)
            };
            selection
                .keys()
                .filter(is_lower)
                .any(|key| checks::yank_refusal(resolver, registries, key, &found[key]).is_some())
        };
        let known = tools_deps.len();
        tools_deps.extend(left_out.extract_if(.., raises).map(|dep| ToolsDep { repo_name: None, ..dep }));
        if tools_deps.len() == known {
            return Ok((found, selection));
        }
    }
}

pub(super) fn resolve_modules(
    resolver: &Resolver,
    root: &Arc<ModuleFile>,
    recorder: &Recorder,
) -> Result<Resolution> {
    let lock = Input::File(Place::within(&RepoName::main(), lockfile::FILE_NAME));
    recorder.record(lock.clone(), resolver.value_of(&lock)?);
    let earlier =
        resolver.workspace.notebook.last::<Resolution>(SUBJECT).map(|note| note.value.registry_files);
    let registries = Registries::new(*resolver, earlier.unwrap_or_default(), recorder)?;
    let (found, selection) = select_modules(resolver, &registries, root, recorder)?;
    checks::check_direct_deps(resolver, &found, &selection)?;
    let mut sources = Vec::new();
    let origins: BTreeSet<_> =
        selection.keys().filter_map(|key| Some(found[key].origin.as_ref()?.0.as_str())).collect();
    let of_modules = selection.keys().flat_map(|key| [Lookup::Yanked(key), Lookup::Source(key)]);
    let lookups: Vec<_> = origins.into_iter().map(Lookup::Config).chain(of_modules).collect();
    let results = parallel_map(&lookups, REGISTRY_JOBS, |lookup| match *lookup {
        Lookup::Config(registry) => registries.config(registry).map(|_| None),
        Lookup::Yanked(key) => checks::check(resolver, &registries, key, &found[key]).map(|()| None),
        Lookup::Source(key) => source::source(resolver, &registries, key, &found[key], root).map(Some),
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

/// One question for a registry after selection. All of them are asked in parallel.
enum Lookup<'a> {
    Config(&'a str),
    Yanked(&'a ModuleKey),
    Source(&'a ModuleKey),
}
