//! `hasattr`, `getattr`, `dir` and `type`, with which rulesets find out what their Bazel has.
//!
//! These see only the members of the release that is emulated. Code that names a member outright
//! gets it in any release.

use starlark::environment::GlobalsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::{Value, ValueLike};

use super::inert::Inert;
use super::methods;
use super::structs::Struct;
use crate::interp::scope::Scope;

fn type_name(value: Value) -> &'static str {
    match value.get_type() {
        "function" if value.parameters_spec().is_none() => "builtin_function_or_method",
        "struct" => Struct::from_value(value).map_or("struct", Struct::type_name),
        other => value.downcast_ref::<Inert>().map_or(other, Inert::type_name),
    }
}

/// The name under which `release` lists the members of a value.
fn owner(value: Value<'_>) -> &str {
    match (Struct::from_value(value), value.downcast_ref::<Inert>()) {
        (Some(record), _) => record.owner(),
        (_, Some(inert)) => inert.name(),
        _ => value.get_type(),
    }
}

fn has<'v>(value: Value<'v>, name: &str, eval: &Evaluator<'v, '_, '_>) -> anyhow::Result<bool> {
    let (release, owner, heap) = (Scope::of(eval)?.release(), owner(value), eval.heap());
    Ok(match (release.has_member(owner, name), value.downcast_ref::<Inert>()) {
        // Bazel has it only under the flag that an isolated extension needs.
        _ if (owner, name) == ("module_ctx", "is_isolated") && release.is_named() => {
            value.get_attr(name, heap).is_ok_and(|flag| flag.is_some_and(Value::to_bool))
        }
        (Some(true), _) => true,
        (Some(false), _) => owner == "struct" && value.has_attr(name, heap),
        (None, Some(inert)) => inert.may_have_any_member(release),
        (None, None) => value.has_attr(name, heap),
    })
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn r#type<'v>(#[starlark(require = pos)] value: Value<'v>) -> anyhow::Result<&'static str> {
        Ok(type_name(value))
    }

    fn hasattr<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        #[starlark(require = pos)] name: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<bool> {
        has(value, name, eval)
    }

    fn getattr<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        #[starlark(require = pos)] name: &str,
        #[starlark(require = pos)] default: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        match default {
            Some(default) if !has(value, name, eval)? => Ok(default),
            _ => methods::adapt_for(name, value, eval.heap()).get_attr_error(name, eval.heap()),
        }
    }

    fn dir<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Vec<String>> {
        let mut names = value.dir_attr();
        names.extend(Scope::of(eval)?.release().members(owner(value)).map(str::to_owned));
        names.sort_unstable();
        names.dedup();
        names.retain(|name| has(value, name, eval).unwrap_or_default());
        Ok(names)
    }
}
