//! Refuses a selected module that was yanked, is not for this release of Bazel, or is not what the root asked for.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::Deserialize;

use super::ModuleKey;
use super::discovery::Discovered;
use super::registry::{Registries, Stability, version_url};
use super::selection::Selection;
use crate::workspace::{CompatibilityCheck, LockfileMode, Resolver, parse_yanked_versions};

pub(super) const ALLOW_YANKED: &str = "BZLMOD_ALLOW_YANKED_VERSIONS";

#[derive(Deserialize)]
struct Metadata {
    #[serde(default)]
    yanked_versions: Option<HashMap<String, String>>,
}

pub(super) fn check(
    resolver: &Resolver,
    registries: &Registries,
    key: &ModuleKey,
    module: &Discovered,
) -> Result<()> {
    let allowed = resolver.settings().allow_yanked_versions.iter();
    if key.is_root()
        && let Some(problem) = allowed.map(|list| parse_yanked_versions(list)).find_map(Result::err)
    {
        bail!("{ALLOW_YANKED}: {problem}");
    }
    for constraint in &module.file.bazel_compatibility {
        check_release(resolver, key, constraint)?;
    }
    if let Some(reason) = yank_refusal(resolver, registries, key, module) {
        bail!("{key} was yanked: {reason}\n  use a newer version, or pass --allow_yanked_versions={key}");
    }
    Ok(())
}

/// Compares what the root module asks for, after its overrides, with what is selected.
pub(super) fn check_direct_deps(
    resolver: &Resolver,
    found: &IndexMap<ModuleKey, Discovered>,
    selection: &Selection,
) -> Result<()> {
    let root = ModuleKey::default();
    let problems = found[&root].edges.iter().filter_map(|edge| {
        let selected = selection[&root].get(edge.repo_name.as_ref()?).filter(|key| **key != edge.target)?;
        Some(format!(
            "the root module asks for {}, but {selected} is selected; raise its bazel_dep",
            edge.target
        ))
    });
    let problems: Vec<_> = problems.collect();
    match resolver.settings().check_direct_dependencies {
        CompatibilityCheck::Error if !problems.is_empty() => {
            bail!("{}\n  or pass --check_direct_dependencies=off", problems.join("\n  "))
        }
        CompatibilityCheck::Warning => {
            for problem in &problems {
                resolver.services().reporter.warn(problem);
            }
        }
        _ => {}
    }
    Ok(())
}

/// Returns the reason why a version was yanked, or `None` if it was not or the user allows it.
pub(super) fn yank_refusal(
    resolver: &Resolver,
    registries: &Registries,
    key: &ModuleKey,
    module: &Discovered,
) -> Option<String> {
    let from_environment =
        resolver.services().environment.variable(ALLOW_YANKED).and_then(|list| list.to_str());
    let lists = resolver.settings().allow_yanked_versions.iter().map(String::as_str).chain(from_environment);
    let is_allowed =
        lists.flat_map(|list| list.split(',')).any(|entry| entry == "all" || entry == key.to_string());
    if is_allowed {
        return None;
    }
    let (registry, _) = module.origin.as_ref()?;
    let is_locked =
        registries.lockfile.registry_file_hashes.contains_key(&version_url(registry, key, "source.json"));
    if is_locked && resolver.settings().lockfile_mode != LockfileMode::Refresh {
        return registries.lockfile.selected_yanked_versions.get(&key.to_string()).cloned();
    }
    let metadata = registries
        .json::<Metadata>(&format!("{registry}/modules/{}/metadata.json", key.name), Stability::Changing);
    let warn = |error| {
        resolver.services().reporter.warn(format_args!("cannot tell whether {key} was yanked: {error:#}"))
    };
    metadata.map_err(warn).ok()??.yanked_versions?.remove(key.version.as_str())
}

fn check_release(resolver: &Resolver, key: &ModuleKey, constraint: &str) -> Result<()> {
    let (sign, version) = constraint.split_at(constraint.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
    let numbers: Option<Vec<u32>> = version.split('.').map(|number| number.parse().ok()).collect();
    let invalid =
        || format!("{key} has the invalid bazel_compatibility {constraint:?}; write one such as >=7.0.0");
    let limit: [u32; 3] = numbers.and_then(|numbers| numbers.try_into().ok()).with_context(invalid)?;
    let release = &resolver.services().release;
    let [lowest, highest] = release.bounds();
    let may_fit = match sign {
        ">=" => highest >= limit,
        ">" => highest > limit,
        "<=" => lowest <= limit,
        "<" => lowest < limit,
        "-" => [lowest, highest] != [limit; 2],
        _ => bail!(invalid()),
    };
    let problem = format!("{key} has bazel_compatibility {constraint}, which Bazel {release} does not meet");
    match resolver.settings().check_bazel_compatibility {
        CompatibilityCheck::Error if !may_fit => {
            bail!("{problem}; name another release in .bazelversion or --bazel_version")
        }
        CompatibilityCheck::Warning if !may_fit => resolver.services().reporter.warn(problem),
        _ => {}
    }
    Ok(())
}
