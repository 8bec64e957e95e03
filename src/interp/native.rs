//! The `native` module. The members that concern repositories are also the globals of `WORKSPACE`.

use anyhow::{Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::GlobalsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::dict::AllocDict;
use starlark::values::none::NoneType;
use starlark::values::tuple::{AllocTuple, UnpackTuple};
use starlark::values::{Heap, Value};

use super::attributes;
use super::attributes::{AttrValue, Attributes};
use super::definitions::{self, Definitions, Symbol};
use super::lang::Inert;
use super::scope::Scope;
use crate::byte_text::widen;
use crate::release::{self, Release};

/// Has the members of every release. Those that only `BUILD` files can call do nothing.
pub(super) fn register(members: &mut GlobalsBuilder, release: &Release) {
    for name in release::members_in_any("native") {
        members.set(name, Inert::new(name));
    }
    workspace_functions(members);
    members.set("bazel_version", release.to_string());
}

#[starlark_module]
pub(super) fn workspace_functions(globals: &mut GlobalsBuilder) {
    fn existing_rule<'v>(name: &str, eval: &mut Evaluator<'v, '_, '_>) -> anyhow::Result<Value<'v>> {
        let Some(definitions) = Definitions::of_workspace(Scope::of(eval)?) else {
            return Ok(Value::new_none());
        };
        Ok(definitions
            .borrow()
            .existing
            .get(name)
            .map_or_else(Value::new_none, |rule| describe(rule, eval.heap())))
    }

    fn existing_rules<'v>(eval: &mut Evaluator<'v, '_, '_>) -> anyhow::Result<Value<'v>> {
        let heap = eval.heap();
        let Some(definitions) = Definitions::of_workspace(Scope::of(eval)?) else {
            return Ok(heap.alloc(AllocDict::EMPTY));
        };
        let definitions = definitions.borrow();
        Ok(heap.alloc(AllocDict(
            definitions.existing.iter().map(|(name, rule)| (name.as_str(), describe(rule, heap))),
        )))
    }

    fn local_repository<'v>(
        #[starlark(kwargs)] kwargs: SmallMap<&str, Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        define_local("local_repository", kwargs, eval)
    }

    fn new_local_repository<'v>(
        #[starlark(kwargs)] kwargs: SmallMap<&str, Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        define_local("new_local_repository", kwargs, eval)
    }

    fn bind<'v>(
        name: &str,
        actual: Option<Value<'v>>,
        #[starlark(kwargs)] kwargs: Value<'v>,
    ) -> anyhow::Result<NoneType> {
        _ = (name, actual, kwargs);
        Ok(NoneType)
    }

    fn register_toolchains<'v>(#[starlark(args)] labels: UnpackTuple<Value<'v>>) -> anyhow::Result<NoneType> {
        _ = labels;
        Ok(NoneType)
    }

    fn register_execution_platforms<'v>(
        #[starlark(args)] labels: UnpackTuple<Value<'v>>,
    ) -> anyhow::Result<NoneType> {
        _ = labels;
        Ok(NoneType)
    }
}

fn define_local<'v>(
    rule: &str,
    arguments: SmallMap<&str, Value<'v>>,
    eval: &Evaluator<'v, '_, '_>,
) -> Result<NoneType> {
    if Definitions::of_workspace(Scope::of(eval)?).is_none() {
        bail!("native.{rule} is for WORKSPACE; load it from @bazel_tools//tools/build_defs/repo:local.bzl");
    }
    let mut attributes = attributes::from_arguments(arguments, eval.heap())?;
    attributes.retain(|name, _| !name.starts_with("workspace_file"));
    definitions::define(Symbol::builtin("local.bzl", rule), None, attributes, eval).map(|()| NoneType)
}

fn describe<'v>(rule: &Attributes, heap: Heap<'v>) -> Value<'v> {
    let set = rule.iter().filter(|(name, value)| !name.starts_with('_') && **value != AttrValue::None);
    heap.alloc(AllocDict(set.map(|(name, value)| (name.as_str(), describe_value(value, heap)))))
}

/// Here Bazel gives lists as tuples, and labels as text.
fn describe_value<'v>(value: &AttrValue, heap: Heap<'v>) -> Value<'v> {
    let inner = |item| describe_value(item, heap);
    match value {
        AttrValue::None => Value::new_none(),
        AttrValue::Bool(flag) => Value::new_bool(*flag),
        AttrValue::Int(number) => heap.alloc(*number),
        AttrValue::Text(text) => heap.alloc(text.as_wide()),
        AttrValue::Label(label) => heap.alloc(&*widen(label.java_text().as_bytes())),
        AttrValue::List(items) => heap.alloc(AllocTuple(items.iter().map(inner))),
        AttrValue::Dict(entries) => {
            heap.alloc(AllocDict(entries.iter().map(|(key, item)| (inner(key), inner(item)))))
        }
    }
}
