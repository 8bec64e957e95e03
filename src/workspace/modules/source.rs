//! Turns a registry's `source.json` into a call of a built-in rule.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::Deserialize;

use super::ModuleKey;
use super::discovery::Discovered;
use super::registry::{Registries, Stability, registry_url, version_url};
use crate::digest::{Checksum, Digest};
use crate::interp::module_file::{ModuleFile, Override};
use crate::interp::{AttrValue, RepoSpec, Symbol};
use crate::redact::redact;
use crate::release::Feature;
use crate::workspace::Resolver;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct RegistryConfig {
    mirrors: Vec<String>,
    module_base_path: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct SourceFile {
    r#type: Option<String>,
    url: Option<String>,
    mirror_urls: Option<Vec<String>>,
    integrity: Option<String>,
    archive_type: Option<String>,
    strip_prefix: Option<String>,
    patches: Option<IndexMap<String, String>>,
    /// Some registries have it as a string, which Bazel takes.
    patch_strip: serde_json::Value,
    overlay: Option<IndexMap<String, String>>,
    remote: Option<String>,
    commit: Option<String>,
    tag: Option<String>,
    shallow_since: Option<String>,
    init_submodules: Option<bool>,
    verbose: Option<bool>,
    path: Option<String>,
}

/// The arguments of a rule, in Bazel's order and with the defaults that Bazel spells out, since its hashes cover both.
type Arguments = Vec<(&'static str, Option<AttrValue>)>;

/// One version's directory in a registry.
struct RegistryEntry<'a> {
    registry: &'a str,
    key: &'a ModuleKey,
    module_file: Digest,
    source: SourceFile,
    config: RegistryConfig,
}

/// Returns the rule call that fetches a module, or `None` for the root and `bazel_tools`, which no rule makes.
pub(super) fn source(
    resolver: &Resolver,
    registries: &Registries,
    key: &ModuleKey,
    module: &Discovered,
    root: &ModuleFile,
) -> Result<Option<Arc<RepoSpec>>> {
    let module_override = root.overrides.get(&key.name);
    let Some((registry, module_file)) = &module.origin else {
        return Ok(match module_override {
            Some(Override::Repo(spec)) => Some(Arc::new(spec.clone())),
            _ if key.name == "local_config_platform" => resolver.local_config_platform(),
            _ => None,
        });
    };
    let url = version_url(registry, key, "source.json");
    let location = redact(&url);
    let source = registries
        .json(&url, Stability::Fixed)?
        .with_context(|| format!("{location} is missing or empty"))?;
    let config = registries.config(registry)?;
    let entry = RegistryEntry { registry, key, module_file: *module_file, source, config };
    let call = match entry.source.r#type.as_deref().unwrap_or("archive") {
        "archive" => {
            entry.archive(resolver).map(|arguments| (Symbol::builtin("http.bzl", "http_archive"), arguments))
        }
        "git_repository" => Ok((Symbol::builtin("git.bzl", "git_repository"), entry.git(resolver))),
        "local_path" => {
            entry.local().map(|arguments| (Symbol::builtin("local.bzl", "local_repository"), arguments))
        }
        other => Err(anyhow::anyhow!("the type {other:?} is not archive, git_repository or local_path")),
    };
    let (rule, mut arguments) = call.with_context(|| format!("cannot use {location}"))?;
    if let Some(Override::Single { patches, patch_cmds, patch_strip, .. }) = module_override
        && !(patches.is_empty() && patch_cmds.is_empty() && *patch_strip == 0)
    {
        arguments.extend([
            ("patches", Some(patches.iter().cloned().map(AttrValue::Label).collect())),
            ("patch_cmds", Some(patch_cmds.iter().map(String::as_str).collect())),
            ("patch_args", Some([format!("-p{patch_strip}").as_str()].into_iter().collect())),
        ]);
    }
    let attributes =
        arguments.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
    Ok(Some(Arc::new(RepoSpec::new(rule, attributes, location))))
}

impl Registries<'_> {
    pub(super) fn config(&self, registry: &str) -> Result<RegistryConfig> {
        Ok(self.json(&format!("{registry}/bazel_registry.json"), Stability::Fixed)?.unwrap_or_default())
    }
}

fn text(value: &Option<String>) -> Option<AttrValue> {
    value.as_deref().filter(|text| !text.is_empty()).map(Into::into)
}

fn list(item: &str) -> AttrValue {
    [item].into_iter().collect()
}

fn dict(
    files: &Option<IndexMap<String, String>>,
    entry: impl Fn(&str, &str) -> (AttrValue, AttrValue),
) -> Option<AttrValue> {
    Some(AttrValue::Dict(files.iter().flatten().map(|(name, integrity)| entry(name, integrity)).collect()))
}

impl RegistryEntry<'_> {
    fn url(&self, file: &str) -> String {
        version_url(self.registry, self.key, file)
    }

    fn patches(&self) -> (&'static str, Option<AttrValue>) {
        let patch = |name: &str, integrity: &str| {
            (self.url(&format!("patches/{name}")).as_str().into(), integrity.into())
        };
        ("remote_patches", dict(&self.source.patches, patch))
    }

    fn patch_strip(&self) -> (&'static str, Option<AttrValue>) {
        let strip = &self.source.patch_strip;
        let strip = strip.as_i64().or_else(|| strip.as_str()?.parse().ok());
        ("remote_patch_strip", Some(AttrValue::Int(strip.unwrap_or_default())))
    }

    fn module_file(&self) -> Arguments {
        let integrity = Checksum::from(self.module_file).to_string();
        vec![
            ("remote_module_file_urls", Some(list(&self.url("MODULE.bazel")))),
            ("remote_module_file_integrity", Some(integrity.as_str().into())),
        ]
    }

    fn archive(&self, resolver: &Resolver) -> Result<Arguments> {
        let source = &self.source;
        let (Some(url), Some(_)) = (&source.url, &source.integrity) else {
            bail!("an archive needs url and integrity")
        };
        let bare = url.split_once("://").map_or(url.as_str(), |(_, rest)| rest).trim_start_matches('/');
        let mirrors =
            self.flag_mirrors(resolver).into_iter().chain(self.config.mirrors.iter().map(String::as_str));
        let mirrored = mirrors.map(|mirror| format!("{}/{bare}", mirror.strip_suffix('/').unwrap_or(mirror)));
        let urls: Vec<_> =
            mirrored.chain([url.clone()]).chain(source.mirror_urls.iter().flatten().cloned()).collect();
        let mut arguments = vec![
            ("urls", Some(urls.iter().map(String::as_str).collect())),
            ("integrity", text(&source.integrity)),
            ("strip_prefix", text(&source.strip_prefix).or(Some("".into()))),
            self.patches(),
            (
                "remote_file_urls",
                dict(&source.overlay, |name, _| (name.into(), list(&self.url(&format!("overlay/{name}"))))),
            ),
            (
                "remote_file_integrity",
                dict(&source.overlay, |name, integrity| (name.into(), integrity.into())),
            ),
        ];
        arguments.extend(self.module_file());
        arguments.extend([self.patch_strip(), ("type", text(&source.archive_type))]);
        Ok(arguments)
    }

    /// Returns the last `--module_mirrors` for this registry, or else the last for any.
    fn flag_mirrors<'a>(&self, resolver: &Resolver<'a>) -> Vec<&'a str> {
        let flags = resolver.settings().module_mirrors.iter().rev();
        let mut own = flags.clone().filter_map(|flag| flag.split_once('='));
        let own =
            own.find(|(registry, _)| registry_url(resolver, registry) == self.registry).map(|(_, list)| list);
        let list = own.or_else(|| flags.map(String::as_str).find(|flag| !flag.contains('=')));
        list.unwrap_or_default().split(',').filter(|mirror| !mirror.is_empty()).collect()
    }

    fn git(&self, resolver: &Resolver) -> Arguments {
        let source = &self.source;
        let flag = |value: Option<bool>| Some(AttrValue::Bool(value.unwrap_or_default()));
        let mut arguments = vec![
            ("remote", text(&source.remote)),
            ("commit", text(&source.commit)),
            ("shallow_since", text(&source.shallow_since)),
            ("tag", text(&source.tag)),
            ("init_submodules", flag(source.init_submodules)),
            ("recursive_init_submodules", flag(source.init_submodules)),
            ("verbose", flag(source.verbose)),
            ("strip_prefix", text(&source.strip_prefix)),
        ];
        arguments.extend(self.module_file());
        if source.patches.is_some() && resolver.services().release.has(Feature::PatchedGitSources) {
            arguments.extend([self.patches(), self.patch_strip()]);
        }
        arguments
    }

    fn local(&self) -> Result<Arguments> {
        let mut path = Path::new(&self.config.module_base_path)
            .join(self.source.path.as_ref().context("it has no path")?);
        if path.is_relative() {
            let registry = url::Url::parse(self.registry).ok().filter(|url| url.scheme() == "file");
            let directory = registry.and_then(|url| url.to_file_path().ok());
            path = directory
                .context("a relative path needs a file:// registry, or an absolute module_base_path")?
                .join(path);
        }
        Ok(vec![("path", Some(AttrValue::Text(path.as_path().into())))])
    }
}
