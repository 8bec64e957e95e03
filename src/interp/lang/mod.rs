//! The language as Bazel has it: core functions, and the value types that `.bzl` files use.

mod depset;
mod format;
mod inert;
mod json;
mod label;
mod methods;
mod nesting;
mod provider;
mod repr;
mod structs;

use std::sync::LazyLock;

use anyhow::{Context, bail};
use starlark::environment::{Globals, GlobalsBuilder, LibraryExtension};
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::none::{NoneOr, NoneType};
use starlark::values::tuple::UnpackTuple;
use starlark::values::{Heap, StringValue, Value};

use self::repr::to_str;
use super::scope::Scope;
use super::traceback;
use crate::byte_text::readable;

pub(super) use depset::Depset;
pub(super) use inert::Inert;
pub(super) use json::{encode as to_json_text, from_json};
pub(crate) use label::LabelStyle;
pub(super) use label::{LabelValue, label_from_caller};
pub(super) use methods::{ADAPTED_METHODS, STRUCT_METHODS};
pub(super) use nesting::is_shallow;
pub(super) use structs::{FrozenStruct, Struct};

/// The functions that adapted source calls. Their names must match those in `core_functions`.
pub(super) const ADAPTER: &str = "_bazel_";
pub(super) const STRUCT_ADAPTER: &str = "_bazel_struct_";
pub(super) const OPERATORS: [(&str, &str); 3] =
    [("%", "_bazel_percent_"), ("|", "_bazel_or_"), ("*", "_bazel_times_")];

/// How deep lists and dicts may nest where we walk them.
pub(super) const MAX_VALUE_DEPTH: usize = 500;

/// How long `*` may make a string or a list. The crate ends the process on what it cannot allocate.
const MAX_REPEATED_LENGTH: i64 = 1 << 28;

/// What every kind of file has.
pub(super) fn core_globals() -> GlobalsBuilder {
    GlobalsBuilder::extended_by(&[LibraryExtension::SetType]).with(core_functions)
}

/// What `.bzl` files have besides, apart from the API of repositories.
pub(super) fn library(globals: &mut GlobalsBuilder) {
    depset::functions(globals);
    inert::register(globals);
    label::functions(globals);
    provider::functions(globals);
    structs::functions(globals);
    globals.namespace("json", json::functions);
    globals.namespace("proto", structs::proto_functions);
}

#[starlark_module]
fn core_functions(globals: &mut GlobalsBuilder) {
    fn _bazel_<'v>(
        #[starlark(require = pos)] receiver: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        Ok(methods::adapt(receiver, heap))
    }

    fn _bazel_struct_<'v>(
        #[starlark(require = pos)] receiver: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        Ok(methods::adapt_struct(receiver, heap))
    }

    fn _bazel_percent_<'v>(
        #[starlark(require = pos)] left: Value<'v>,
        #[starlark(require = pos)] right: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        match left.unpack_str() {
            Some(template) => {
                Ok(heap.alloc(format::percent(template, right, heap).map_err(starlark::Error::new_native)?))
            }
            None => left.percent(right, heap),
        }
    }

    fn _bazel_or_<'v>(
        #[starlark(require = pos)] left: Value<'v>,
        #[starlark(require = pos)] right: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        if inert::is_select(right) { Ok(right) } else { left.bit_or(right, heap) }
    }

    fn _bazel_times_<'v>(
        #[starlark(require = pos)] left: Value<'v>,
        #[starlark(require = pos)] right: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let repeated = |items: Value, count: i32| Some(i64::from(items.length().ok()?) * i64::from(count));
        let length = match (left.unpack_i32(), right.unpack_i32()) {
            (None, Some(count)) => repeated(left, count),
            (Some(count), None) => repeated(right, count),
            _ => None,
        };
        if let Some(length) = length.filter(|length| *length > MAX_REPEATED_LENGTH) {
            return Err(anyhow::anyhow!(
                "this repeats to {length} items; the limit is {MAX_REPEATED_LENGTH}"
            )
            .into());
        }
        left.mul(right, heap)
    }

    fn str<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        heap: Heap<'v>,
    ) -> anyhow::Result<StringValue<'v>> {
        StringValue::new(value).map_or_else(|| Ok(heap.alloc_str(&to_str(value)?)), Ok)
    }

    fn r#type<'v>(#[starlark(require = pos)] value: Value<'v>) -> anyhow::Result<&'static str> {
        let is_built_in = value.get_type() == "function" && value.parameters_spec().is_none();
        Ok(if is_built_in { "builtin_function_or_method" } else { value.get_type() })
    }

    fn enumerate<'v>(
        list: Value<'v>,
        #[starlark(default = 0)] start: i64,
        heap: Heap<'v>,
    ) -> starlark::Result<Vec<(i64, Value<'v>)>> {
        Ok(list.iterate(heap)?.zip(0..).map(|(item, index)| (start.saturating_add(index), item)).collect())
    }

    fn sorted<'v>(
        #[starlark(require = pos)] iterable: Value<'v>,
        key: Option<Value<'v>>,
        #[starlark(require = named, default = false)] reverse: bool,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        static STANDARD: LazyLock<Globals> = LazyLock::new(Globals::standard);
        let (_, sorted) =
            STANDARD.iter().find(|(name, _)| *name == "sorted").context("there is no sorted()")?;
        let key = key.filter(|key| !key.is_none()).map(|key| ("key", key));
        let named: Vec<_> = key.into_iter().chain([("reverse", Value::new_bool(reverse))]).collect();
        eval.eval_function(sorted.to_value(), &[iterable], &named)
    }

    fn repr<'v>(#[starlark(require = pos)] value: Value<'v>) -> anyhow::Result<String> {
        repr::repr(value)
    }

    fn print<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(require = named, default = " ")] sep: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        Scope::of(eval)?.print(&traceback::call_site(eval), &joined(args.items, sep)?);
        Ok(NoneType)
    }

    fn fail<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] msg: NoneOr<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] attr: NoneOr<&str>,
        #[starlark(require = named, default = " ")] sep: &str,
        #[starlark(require = named)] stack_trace: Option<bool>,
    ) -> anyhow::Result<NoneType> {
        _ = stack_trace;
        let attribute = attr.into_option().map_or_else(String::new, |name| format!("attribute {name}: "));
        bail!("{attribute}{}", joined(msg.into_option().into_iter().chain(args.items), sep)?)
    }
}

fn joined<'v>(values: impl IntoIterator<Item = Value<'v>>, separator: &str) -> anyhow::Result<String> {
    let parts: Vec<_> = values.into_iter().map(to_str).collect::<Result<_, _>>()?;
    Ok(readable(&parts.join(separator)))
}
