//! The lock file in Bazel's output base, which holds the results of reproducible extensions.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use indexmap::IndexSet;
use serde_json::{Map, Value as Json, json};

use super::{Pin, UsedExtension, factors, usages, values};
use crate::inputs::Input;
use crate::interp::{AttrValue, DirectDeps, ExtensionMetadata};
use crate::release::{LockFormat, NoneAttribute};
use crate::workspace::lockfile::Lockfile;
use crate::workspace::modules::{Group, GroupKind};
use crate::workspace::{BazelRecordedInput, ExtensionRepos, LockfileMode, Resolver};

/// Adds the reproducible `results` to the `current` text of that file. Returns `None` if there is nothing to add.
pub(crate) fn updated_hidden_lock_file(
    resolver: &Resolver,
    current: &str,
    version: u32,
    results: &[Arc<ExtensionRepos>],
) -> Option<String> {
    let format = LockFormat::of(version, &resolver.services().release);
    if !format.is_writable || resolver.settings().lockfile_mode == LockfileMode::Off {
        return None;
    }
    let graph = resolver.bzlmod_graph().ok()??;
    let old = serde_json::from_str::<Lockfile>(current).ok().filter(|old| old.format == version);
    let mut new = Vec::new();
    for result in results.iter().filter(|result| result.metadata.is_reproducible) {
        let group = graph.groups().find(|group| group.prefix == result.provenance.name)?;
        let GroupKind::Extension { symbol, is_isolated: false } = &group.kind else { continue };
        let extension = UsedExtension { resolver, graph: &graph, group, symbol };
        if old.as_ref().is_some_and(|old| matches!(extension.pin_in(old), Ok(Pin::Holds(_)))) {
            continue;
        }
        match new_pin(extension, result, format) {
            Ok((factors, pin)) => new.push((symbol, factors, pin)),
            Err(error) => {
                tracing::debug!(extension = %symbol, %error, "Bazel will run this extension itself")
            }
        }
    }
    if new.is_empty() {
        return None;
    }
    let mut file = old.and_then(|_| serde_json::from_str(current).ok()).unwrap_or_else(|| {
            json!({ "lockFileVersion": version, "registryFileHashes": {}, "selectedYankedVersions": {}, "facts": {} })
        });
    if format.has_facts_versions && file.get("factsVersions").is_none() {
        file["factsVersions"] = json!({});
    }
    for (symbol, factors, pin) in new {
        let id = format!("{}%{}", symbol.file.java_text(), symbol.name);
        // Results for other platforms may be of other code, and Bazel wants all of one extension to agree.
        file["moduleExtensions"][id] = json!({ factors: pin });
    }
    serde_json::to_string_pretty(&file).ok()
}

/// Writes a result as a lock file holds it. Returns the key for its platforms, and the JSON under that key.
fn new_pin(used: UsedExtension, result: &ExtensionRepos, format: LockFormat) -> Result<(String, Json)> {
    let UsedExtension { resolver, graph, group, symbol: extension } = used;
    let code = resolver.code(&extension.file)?;
    let schema = code.extension(extension)?;
    if !result.metadata.facts.is_empty()
        && result.metadata.facts != resolver.workspace.lockfile()?.facts(extension, schema.facts_version)
    {
        bail!("it has new facts, which only a run puts in the workspace's lock file");
    }
    let mut inputs = IndexSet::new();
    let names = code
        .names
        .iter()
        .map(|name| Input::Mapping { from: name.from.clone(), apparent: name.apparent.clone() });
    for input in schema.environ.iter().cloned().map(Input::Env).chain(names) {
        inputs.insert(resolver.current_bazel_input(&input)?);
    }
    for recorded in
        result.provenance.inputs.iter().filter(|recorded| BazelRecordedInput::covers(&recorded.input))
    {
        inputs.insert(resolver.to_bazel_input(recorded).with_context(|| recorded.input.to_string())?);
    }
    let mut pin = json!({
        "bzlTransitiveDigest": BASE64_STANDARD.encode(code.bazel_digest.context("Bazel has other code")?.0),
        "usagesDigest": BASE64_STANDARD.encode(usages::digest(graph, group, format)?.0),
    });
    if format.has_input_lines {
        let spell = |line: &BazelRecordedInput| values::write_text(&line.to_string(), format.result_spelling);
        let lines: Option<Json> = inputs.iter().map(spell).collect();
        pin["recordedInputs"] = lines.context("it is not known how Bazel spells an input")?;
    } else {
        add_tables(&mut pin, &inputs)?;
    }
    let specs = result.repos.keys().map(|name| Ok((name.clone(), spec_json(resolver, group, name, format)?)));
    pin["generatedRepoSpecs"] = specs.collect::<Result<Map<_, _>>>()?.into();
    pin["moduleExtensionMetadata"] = metadata_json(&result.metadata)?;
    Ok((factors(schema, &resolver.services().environment.platform), pin))
}

fn spec_json(resolver: &Resolver, group: &Group, name: &str, format: LockFormat) -> Result<Json> {
    let mut call = resolver.bazel_call(&group.repo(name)?)?;
    for (attribute, _, default) in call.schema.attributes.declared() {
        let Some(value @ AttrValue::None) = call.attributes.get_mut(attribute) else { continue };
        match format.none_attribute {
            NoneAttribute::Default => value.clone_from(default),
            NoneAttribute::Unknown if *default != AttrValue::None => {
                bail!("it is not known what Bazel keeps for {attribute} = None in {name}")
            }
            NoneAttribute::Unknown | NoneAttribute::Nothing => {}
        }
    }
    // Bazel 8 would want such an attribute converted.
    let has_undeclared = call.attributes.keys().any(|name| !call.schema.attributes.declares(name));
    if has_undeclared && !format.drops_undeclared_attributes {
        bail!("{name} is given an attribute that its rule does not declare");
    }
    call.attributes.retain(|name, _| call.schema.attributes.declares(name));
    let attributes = values::to_json(&call.attributes, format.result_spelling)?;
    Ok(json!({ "repoRuleId": call.rule.to_string(), "attributes": attributes }))
}

fn add_tables(pin: &mut Json, inputs: &IndexSet<BazelRecordedInput>) -> Result<()> {
    let (mut files, mut listings, mut variables, mut names) =
        (Map::new(), Map::new(), Map::new(), Vec::new());
    for line in inputs {
        let key = &line.key;
        let value = Json::from(line.value.clone());
        match key.split_once(':') {
            Some(("FILE", path)) => _ = files.insert(path.to_owned(), value),
            Some(("DIRENTS", path)) => _ = listings.insert(path.to_owned(), value),
            Some(("ENV", name)) => _ = variables.insert(name.to_owned(), value),
            Some(("REPO_MAPPING", name)) => {
                names.extend(name.split_once(',').map(|(from, apparent)| json!([from, apparent, value])))
            }
            _ => bail!("this format cannot hold the input {key}"),
        }
    }
    pin["recordedFileInputs"] = files.into();
    pin["recordedDirentsInputs"] = listings.into();
    pin["envVariables"] = variables.into();
    pin["recordedRepoMappingEntries"] = names.into();
    Ok(())
}

/// Writes an extension's metadata, by which `bazel mod tidy` edits the user's `use_repo` calls.
fn metadata_json(metadata: &ExtensionMetadata) -> Result<Json> {
    let mut json = json!({ "useAllRepos": "NO", "reproducible": true });
    match (&metadata.direct_deps, &metadata.direct_dev_deps) {
        (None, None) => {}
        (Some(DirectDeps::All), Some(DirectDeps::Named(none))) if none.is_empty() => {
            json["useAllRepos"] = "REGULAR".into()
        }
        (Some(DirectDeps::Named(none)), Some(DirectDeps::All)) if none.is_empty() => {
            json["useAllRepos"] = "DEV".into()
        }
        (Some(DirectDeps::Named(deps)), Some(DirectDeps::Named(dev_deps))) => {
            json["explicitRootModuleDirectDeps"] = deps.clone().into();
            json["explicitRootModuleDirectDevDeps"] = dev_deps.clone().into();
        }
        _ => bail!("Bazel refuses its root_module_direct_deps"),
    }
    Ok(json)
}
