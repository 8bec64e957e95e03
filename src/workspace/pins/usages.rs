//! Bazel's hash of how the modules use an extension.

use anyhow::Result;
use serde_json::{Map, Value as Json, json};

use super::values;
use crate::digest::Digest;
use crate::interp::module_file::{Tag, Usage};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::release::{LockFormat, Spelling};
use crate::workspace::modules::Group;
use crate::workspace::{Module, ModuleGraph};

pub(super) fn digest(graph: &ModuleGraph, group: &Group, format: LockFormat) -> Result<Digest> {
    let mut usages = Map::new();
    let mut modules = Vec::new();
    let mut overrides = Map::new();
    for (module, usage) in group.usages(graph) {
        let key = module.key_in_lock_file();
        modules.push(json!({ "name": module.file.name, "version": module.file.version, "key": key }));
        usages.insert(key, usage_json(module, usage, format.tag_spelling)?);
        for name in usage.replacements.keys() {
            overrides.insert(name.clone(), group.replacements.get(name).map(RepoName::as_str).into());
        }
    }
    Ok(hash(&json!({
        "extensionUsages": usages,
        "extensionUniqueName": group.prefix,
        "abridgedModules": modules,
        "repoMappings": {},
        "repoOverrides": overrides,
    })))
}

fn hash(usages: &Json) -> Digest {
    Digest::of(Vec::from_iter(as_gson(usages).encode_utf16().flat_map(u16::to_le_bytes)))
}

/// Writes compact JSON exactly as Gson, Bazel's library, does.
pub(crate) fn as_gson(value: &Json) -> String {
    value.to_string().replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029")
}

fn usage_json(module: &Module, usage: &Usage, spelling: Spelling) -> Result<Json> {
    let tag = |tag: &Tag| {
        Ok(json!({
            "tagName": tag.class,
            "attributeValues": values::to_json(&tag.attributes, spelling)?,
            "devDependency": tag.is_dev,
            "location": { "file": "<builtin>", "line": 0, "column": 0 },
        }))
    };
    Ok(json!({
        "extensionBzlFile": apparent_label(&usage.file, &module.file.repo_name)?,
        "extensionName": usage.name,
        "proxies": [],
        "tags": usage.tags.iter().map(tag).collect::<Result<Json>>()?,
        "repoOverrides": {},
    }))
}

/// Spells a label in full, with the apparent name of its repository.
fn apparent_label(text: &str, own_name: &str) -> Result<String> {
    let own = RepoName::new(own_name)?;
    let keep = |name: &str| {
        anyhow::Ok(LabelRepo::Known(if name.is_empty() { own.clone() } else { RepoName::new(name)? }))
    };
    let label = WrittenLabel::parse(text)?.resolve(&Label::top_file(own.clone(), "MODULE.bazel"), keep)?;
    Ok(label.to_string().split_off(1))
}
