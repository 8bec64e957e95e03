//! The functions of `MODULE.bazel`, and the evaluation of one file, which `include` is.

use std::sync::LazyLock;

use anyhow::{Context, Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::{Globals, GlobalsBuilder, Module};
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::{NoneOr, NoneType};
use starlark::values::tuple::UnpackTuple;

use super::builder::{Builder, check_module_name};
use super::data::{Dep, Override, Replacement, UsageKind};
use super::proxies::{ExtensionProxy, RuleProxy};
use crate::byte_text::readable;
use crate::interp::attributes;
use crate::interp::attributes::AttrValue;
use crate::interp::definitions::{RepoSpec, Symbol};
use crate::interp::lang;
use crate::interp::scope::Scope;
use crate::interp::source::{self, FileKind};
use crate::interp::traceback::{self, call_site};
use crate::label::{Label, LabelRepo, RepoName, WrittenLabel};
use crate::release::Feature;

type Texts<'v> = UnpackListOrTuple<&'v str>;

static GLOBALS: LazyLock<Globals> =
    LazyLock::new(|| lang::core_globals().with(modules).with(extensions).with(overrides).build());

pub(super) fn evaluate_file(scope: &Scope, file: &Label) -> Result<()> {
    let bytes = scope.read_source(file, || Ok(scope.root_of(file.repo()?)?.join(file.path())))?;
    evaluate(scope, &file.to_string(), &bytes)
}

pub(super) fn evaluate(scope: &Scope, name: &str, bytes: &[u8]) -> Result<()> {
    let ast = source::parse(name, bytes, FileKind::Module)?;
    Module::with_temp_heap(|module| {
        scope.evaluator(&module)?.eval_module(ast, &GLOBALS).map(drop).map_err(traceback::render)
    })
}

fn texts(list: Option<Texts>) -> Vec<String> {
    list.into_iter().flatten().map(readable).collect()
}

#[starlark_module]
fn modules(globals: &mut GlobalsBuilder) {
    fn module<'v>(
        #[starlark(require = named, default = "")] name: &str,
        #[starlark(require = named, default = "")] version: &str,
        #[starlark(require = named, default = 0)] compatibility_level: i32,
        #[starlark(require = named, default = "")] repo_name: &str,
        #[starlark(require = named)] bazel_compatibility: Option<Texts<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let (mut builder, is_first) = Builder::enter(eval)?;
        if !is_first {
            bail!("module() may be called only once, before any other directive");
        }
        if !name.is_empty() {
            check_module_name(name)?;
        }
        let repo_name = if repo_name.is_empty() { name } else { repo_name };
        if !repo_name.is_empty() {
            builder.claim_repo_name(repo_name, call_site(eval))?;
        }
        let file = &mut builder.file;
        (file.name, file.version, file.repo_name) =
            (name.to_owned(), readable(version), repo_name.to_owned());
        (file.compatibility_level, file.bazel_compatibility) =
            (compatibility_level, texts(bazel_compatibility));
        Ok(NoneType)
    }

    fn bazel_dep(
        #[starlark(require = named)] name: &str,
        #[starlark(require = named, default = "")] version: &str,
        #[starlark(require = named, default = -1)] max_compatibility_level: i32,
        #[starlark(require = named, default = NoneOr::Other(""))] repo_name: NoneOr<&str>,
        #[starlark(require = named, default = false)] dev_dependency: bool,
        eval: &mut Evaluator,
    ) -> anyhow::Result<NoneType> {
        check_module_name(name)?;
        let mut builder = Builder::of(eval)?;
        if name == builder.file.name && Scope::of(eval)?.release().has(Feature::NoSelfDependency) {
            bail!("the module {name} cannot depend on itself; remove this bazel_dep");
        }
        let dep = Dep {
            name: name.to_owned(),
            version: readable(version),
            max_compatibility_level: (max_compatibility_level >= 0).then_some(max_compatibility_level),
            repo_name: repo_name
                .into_option()
                .map(|alias| if alias.is_empty() { name } else { alias }.to_owned()),
        };
        if builder.counts(dev_dependency) {
            builder.add_dep(dep, call_site(eval))?;
        }
        Ok(NoneType)
    }

    fn include(
        label: &str,
        #[starlark(require = named, default = false)] dev_dependency: bool,
        eval: &mut Evaluator,
    ) -> anyhow::Result<NoneType> {
        let mut builder = Builder::of(eval)?;
        if !builder.counts(dev_dependency) {
            return Ok(NoneType);
        }
        let repo = builder.repo.clone().context("a module from a registry cannot use include()")?;
        if !label.starts_with("//") || !label.ends_with(".MODULE.bazel") {
            bail!("include() takes a label that starts with // and ends with .MODULE.bazel");
        }
        let scope = Scope::of(eval)?;
        let file = scope.resolve(&readable(label), &Label::top_file(repo, "MODULE.bazel"))?;
        builder.open_include(&file)?;
        drop(builder);
        evaluate_file(scope, &file)?;
        Builder::of(eval)?.close_include();
        Ok(NoneType)
    }

    fn register_toolchains(
        #[starlark(args)] labels: UnpackTuple<&str>,
        #[starlark(require = named)] dev_dependency: Option<bool>,
    ) -> anyhow::Result<NoneType> {
        _ = (labels, dev_dependency);
        Ok(NoneType)
    }

    fn register_execution_platforms(
        #[starlark(args)] labels: UnpackTuple<&str>,
        #[starlark(require = named)] dev_dependency: Option<bool>,
    ) -> anyhow::Result<NoneType> {
        _ = (labels, dev_dependency);
        Ok(NoneType)
    }

    fn flag_alias(name: &str, starlark_flag: &str) -> anyhow::Result<NoneType> {
        _ = (name, starlark_flag);
        Ok(NoneType)
    }
}

#[starlark_module]
fn extensions(globals: &mut GlobalsBuilder) {
    fn use_extension(
        extension_bzl_file: &str,
        extension_name: &str,
        #[starlark(require = named, default = false)] dev_dependency: bool,
        #[starlark(require = named, default = false)] isolate: bool,
        eval: &mut Evaluator,
    ) -> anyhow::Result<ExtensionProxy> {
        let mut builder = Builder::of(eval)?;
        let kind = if isolate { UsageKind::Isolated(String::new()) } else { UsageKind::Extension };
        let usage = builder.counts(dev_dependency).then(|| {
            let usage = builder.usage(&readable(extension_bzl_file), extension_name, kind, call_site(eval));
            builder.file.usages[usage].has_non_dev_use |= !dev_dependency;
            usage
        });
        Ok(ExtensionProxy { usage, is_dev: dev_dependency })
    }

    fn use_repo_rule(
        repo_rule_bzl_file: &str,
        repo_rule_name: &str,
        eval: &mut Evaluator,
    ) -> anyhow::Result<RuleProxy> {
        let file = readable(repo_rule_bzl_file);
        Ok(RuleProxy {
            usage: Builder::of(eval)?.usage(&file, repo_rule_name, UsageKind::RepoRule, call_site(eval)),
        })
    }

    fn use_repo<'v>(
        #[starlark(require = pos)] extension_proxy: &ExtensionProxy,
        #[starlark(args)] args: UnpackTuple<&'v str>,
        #[starlark(kwargs)] kwargs: SmallMap<&'v str, &'v str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let mut builder = Builder::of(eval)?;
        if let Some(usage) = extension_proxy.usage {
            for (local, exported) in pairs(args, kwargs) {
                let exported = exported
                    .replace("{name}", &builder.file.name)
                    .replace("{version}", &builder.file.version);
                builder.import(usage, local, &exported, call_site(eval))?;
            }
        }
        Ok(NoneType)
    }

    fn override_repo<'v>(
        #[starlark(require = pos)] extension_proxy: &ExtensionProxy,
        #[starlark(args)] args: UnpackTuple<&'v str>,
        #[starlark(kwargs)] kwargs: SmallMap<&'v str, &'v str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let replacement = |with| Replacement { with, overrides: true, location: call_site(eval) };
        replace(extension_proxy, pairs(args, kwargs), replacement, eval)
    }

    fn inject_repo<'v>(
        #[starlark(require = pos)] extension_proxy: &ExtensionProxy,
        #[starlark(args)] args: UnpackTuple<&'v str>,
        #[starlark(kwargs)] kwargs: SmallMap<&'v str, &'v str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let replacement = |with| Replacement { with, overrides: false, location: call_site(eval) };
        replace(extension_proxy, pairs(args, kwargs), replacement, eval)
    }
}

/// A positional name stands for `name = "name"`.
fn pairs<'v>(args: UnpackTuple<&'v str>, kwargs: SmallMap<&'v str, &'v str>) -> Vec<(&'v str, &'v str)> {
    args.into_iter().map(|name| (name, name)).chain(kwargs).collect()
}

fn replace(
    proxy: &ExtensionProxy,
    pairs: Vec<(&str, &str)>,
    replacement: impl Fn(String) -> Replacement,
    eval: &Evaluator,
) -> Result<NoneType> {
    let mut builder = Builder::of(eval)?;
    let Some(usage) = proxy.usage.filter(|_| builder.counts(true)) else { return Ok(NoneType) };
    for (name, with) in pairs {
        let replacements = &mut builder.file.usages[usage].replacements;
        if let Some(earlier) = replacements.insert(name.to_owned(), replacement(with.to_owned())) {
            bail!("the extension's repository {name} is already replaced at {}", earlier.location);
        }
    }
    Ok(NoneType)
}

#[starlark_module]
fn overrides(globals: &mut GlobalsBuilder) {
    fn single_version_override<'v>(
        #[starlark(require = named)] module_name: &str,
        #[starlark(require = named, default = "")] version: &str,
        #[starlark(require = named, default = "")] registry: &str,
        #[starlark(require = named)] patches: Option<Texts<'v>>,
        #[starlark(require = named)] patch_cmds: Option<Texts<'v>>,
        #[starlark(require = named, default = 0)] patch_strip: i32,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        let mut builder = Builder::of(eval)?;
        if builder.counts(true) {
            let patches =
                texts(patches).iter().map(|text| patch_label(text, &builder)).collect::<Result<_>>()?;
            let (version, registry, patch_cmds) = (readable(version), readable(registry), texts(patch_cmds));
            builder.add_override(
                module_name,
                Override::Single { version, registry, patches, patch_cmds, patch_strip },
            )?;
        }
        Ok(NoneType)
    }

    fn multiple_version_override<'v>(
        #[starlark(require = named)] module_name: &str,
        #[starlark(require = named)] versions: UnpackListOrTuple<&'v str>,
        #[starlark(require = named, default = "")] registry: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        if versions.items.len() < 2 {
            bail!("multiple_version_override needs at least two versions");
        }
        let with = Override::Multiple { versions: texts(Some(versions)), registry: readable(registry) };
        Builder::of(eval)?.add_override(module_name, with).map(|()| NoneType)
    }

    fn archive_override<'v>(
        #[starlark(require = named)] module_name: &str,
        #[starlark(kwargs)] kwargs: SmallMap<&str, Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        override_with_repo(module_name, Symbol::builtin("http.bzl", "http_archive"), kwargs, eval)
    }

    fn git_override<'v>(
        #[starlark(require = named)] module_name: &str,
        #[starlark(kwargs)] kwargs: SmallMap<&str, Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        override_with_repo(module_name, Symbol::builtin("git.bzl", "git_repository"), kwargs, eval)
    }

    fn local_path_override<'v>(
        #[starlark(require = named)] module_name: &str,
        #[starlark(require = named)] path: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        override_with_repo(
            module_name,
            Symbol::builtin("local.bzl", "local_repository"),
            [("path", path)],
            eval,
        )
    }
}

/// Overrides are needed before any other module is known, so their labels can name none.
fn patch_label(text: &str, builder: &Builder) -> Result<Label> {
    let base = Label::top_file(RepoName::main(), "MODULE.bazel");
    WrittenLabel::parse(&builder.local_label(text))?.resolve(&base, |apparent| match apparent {
        "" => Ok(LabelRepo::Known(RepoName::main())),
        _ => bail!("the patch {text} of an override must be in the main repository"),
    })
}

fn override_with_repo<'a, 'v>(
    module: &str,
    rule: Symbol,
    arguments: impl IntoIterator<Item = (&'a str, Value<'v>)>,
    eval: &Evaluator<'v, '_, '_>,
) -> Result<NoneType> {
    let mut attributes = attributes::from_arguments(arguments, eval.heap())?;
    if let Some(urls @ AttrValue::Text(_)) = attributes.get_mut("urls") {
        *urls = AttrValue::List(vec![urls.clone()]);
    }
    let spec = RepoSpec::new(rule, attributes, call_site(eval));
    Builder::of(eval)?.add_override(module, Override::Repo(spec)).map(|()| NoneType)
}
