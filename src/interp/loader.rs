//! Loads `.bzl` files, and sums up each for those who would rather not load it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use starlark::environment::{FrozenModule, Globals, Module};
use starlark::eval::ReturnFileLoader;
use starlark::syntax::AstModule;
use starlark::values::OwnedFrozenValue;

use super::definitions::Symbol;
use super::host::Host;
use super::interpreter::Interpreter;
use super::loading::{ApparentName, Loaded, Loading};
use super::rule_api::{self, Extension, ExtensionSchema, RepoRule, RuleSchema};
use super::scope::Scope;
use super::source::{self, FileKind};
use super::{lang, native, traceback};
use crate::byte_text::readable;
use crate::digest::{Digest, Fingerprint};
use crate::failure::reword;
use crate::inputs::{Recorded, Recorder};
use crate::label::{Label, RepoName};
use crate::text;

/// All that is needed of a `.bzl` file to compute keys. It holds for as long as its inputs do.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Code {
    pub(crate) digest: Digest,
    /// They are stored beside it, with the inputs of any conclusion.
    #[serde(skip)]
    pub(crate) inputs: Arc<[Recorded]>,
    /// Bazel's hash of the file and all that it loads. `None` if Bazel has another text for any of them.
    pub(crate) bazel_digest: Option<Digest>,
    /// The apparent names that Bazel notes while it loads these.
    pub(crate) names: BTreeSet<ApparentName>,
    rules: IndexMap<String, Arc<RuleSchema>>,
    /// For each rule that was first given another name, or in another file.
    origins: IndexMap<String, Symbol>,
    extensions: IndexMap<String, Arc<ExtensionSchema>>,
}

impl Code {
    pub(crate) fn rule(&self, symbol: &Symbol) -> Result<&Arc<RuleSchema>> {
        exported(&self.rules, symbol, "repository rule")
    }

    /// Where a rule was defined, which is how Bazel knows it.
    pub(crate) fn origin<'a>(&'a self, rule: &'a Symbol) -> &'a Symbol {
        self.origins.get(&rule.name).unwrap_or(rule)
    }

    pub(crate) fn extension(&self, symbol: &Symbol) -> Result<&Arc<ExtensionSchema>> {
        exported(&self.extensions, symbol, "module extension")
    }
}

fn exported<'a, T>(
    table: &'a IndexMap<String, T>,
    Symbol { file, name }: &Symbol,
    kind: &str,
) -> Result<&'a T> {
    table
        .get(name)
        .with_context(|| format!("{file} has no {kind} named {name}{}", text::suggestion(name, table.keys())))
}

impl Interpreter {
    /// Loads a file to find out what it defines.
    pub(crate) fn code(&self, host: &dyn Host, file: &Label, recorder: &Recorder) -> Result<Code> {
        let loaded = self.load(host, file)?;
        recorder.extend(&loaded.inputs);
        let mut fingerprint = Fingerprint::new("code");
        for Recorded { input, value } in loaded.inputs.iter().filter(|recorded| recorded.shapes_code()) {
            fingerprint.field(serde_json::to_vec(input)?).field(value.0);
        }
        let mut code = Code {
            digest: fingerprint.finish(),
            inputs: loaded.inputs.as_slice().into(),
            bazel_digest: loaded.bazel_digest,
            names: loaded.names.clone(),
            rules: IndexMap::new(),
            origins: IndexMap::new(),
            extensions: IndexMap::new(),
        };
        for (name, value) in globals_of(&loaded.module) {
            if let Some(rule) = RepoRule::from_value(value.value()) {
                if let Some(origin) =
                    rule.symbol().filter(|origin| (&origin.file, &origin.name) != (file, &name))
                {
                    code.origins.insert(name.clone(), origin.clone());
                }
                code.rules.insert(name, Arc::clone(rule.schema()));
            } else if let Some(extension) = Extension::from_value(value.value()) {
                code.extensions.insert(name, Arc::clone(extension.schema()));
            }
        }
        Ok(code)
    }

    pub(super) fn symbol(&self, host: &dyn Host, symbol: &Symbol) -> Result<OwnedFrozenValue> {
        Ok(self.load(host, &symbol.file)?.module.get_any_visibility(&symbol.name)?.0)
    }

    fn load(&self, host: &dyn Host, file: &Label) -> Result<Arc<Loaded>> {
        self.loaded.get(file, || {
            if !file.name().ends_with(".bzl") && !file.name().ends_with(".scl") {
                bail!("cannot load {file}: its name must end in .bzl or .scl");
            }
            let recorder = Recorder::default();
            let loading = Loading::new(file.clone());
            let scope =
                Scope { services: &self.services, host, recorder: &recorder, activities: &[&loading] };
            let bytes = scope.read_source(file, || scope.locate(file))?;
            loading.add_digest(self.is_as_in_bazel(file).then(|| Digest::of(&bytes)));
            let ast = source::parse(&file.to_string(), &bytes, FileKind::Bzl)?;
            let module = evaluate(self, &scope, file, ast, self.bzl_globals(), None)?;
            Ok(Arc::new(loading.finish(module, recorder.inputs())))
        })
    }

    fn is_as_in_bazel(&self, file: &Label) -> bool {
        match file.repo().map(RepoName::as_str) {
            Ok("bazel_tools") => self.services.tools.is_from_bazel(&file.path()),
            // Bazel writes this repository from Java, and a rule of ours stands in for that.
            Ok("local_config_platform") => false,
            _ => true,
        }
    }

    fn bzl_globals(&self) -> &Globals {
        self.bzl_globals.get_or_init(|| {
            let mut globals = lang::core_globals()
                .with(lang::library)
                .with(rule_api::register)
                .with(super::netrc::functions);
            lang::namespace(&mut globals, "native", |members| {
                native::register(members, &self.services.release)
            });
            globals.build()
        })
    }
}

/// Every global of a module that [`evaluate`] made, private and loaded ones too.
fn globals_of(module: &FrozenModule) -> Vec<(String, OwnedFrozenValue)> {
    let names = module.extra_value().and_then(|names| names.to_value().unpack_str()).unwrap_or_default();
    let global = |name: &str| Some((name.to_owned(), module.get_any_visibility(name).ok()?.0));
    names.split(' ').filter_map(global).collect()
}

/// Loads what `ast` loads, then evaluates it. It starts with the globals of `earlier`.
pub(super) fn evaluate(
    interpreter: &Interpreter,
    scope: &Scope,
    file: &Label,
    ast: AstModule,
    globals: &Globals,
    earlier: Option<&FrozenModule>,
) -> Result<FrozenModule> {
    let mut dependencies = Vec::new();
    for load in ast.loads() {
        let loaded = scope
            .resolve(&readable(load.module_id), file)
            .and_then(|label| interpreter.load(scope.host, &label))
            .map_err(|error| {
                reword(format!("{error:#}\n    loaded at {}", traceback::location(&load.span)), error)
            })?;
        scope.recorder.extend(&loaded.inputs);
        if let Some(loading) = scope.activity::<Loading>() {
            loading.add_load(&loaded);
        }
        dependencies.push((load.module_id.to_owned(), loaded));
    }
    let modules: HashMap<_, _> =
        dependencies.iter().map(|(id, loaded)| (id.as_str(), &loaded.module)).collect();
    let loader = ReturnFileLoader { modules: &modules };
    Module::with_temp_heap(|module| {
        for (name, value) in earlier.into_iter().flat_map(globals_of) {
            module.set(
                &name,
                value.owned_value(module.frozen_heap()).unpack_frozen().context("not frozen")?.to_value(),
            );
        }
        let mut eval = scope.evaluator(&module)?;
        eval.set_loader(&loader);
        eval.eval_module(ast, globals).map_err(traceback::render)?;
        drop(eval);
        // A frozen module lists only its public names.
        let names: Vec<_> = module.names_and_visibilities().map(|(name, _)| name.as_str()).collect();
        if let Some(name) = names
            .iter()
            .find(|name| module.get(name).is_some_and(|value| !lang::is_shallow(value, module.heap())))
        {
            bail!("{file}: the value of {name} nests more than {} deep", lang::MAX_VALUE_DEPTH);
        }
        module.set_extra_value(module.heap().alloc(names.join(" ")));
        module.freeze().map_err(|error| traceback::render(error.into()))
    })
}
