//! The methods of strings and collections in which Bazel differs from the crate.

mod collections;
mod strings;

use allocative::Allocative;
use anyhow::Result;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_complex_value, starlark_module};

use super::json;
use super::structs::{self, Struct};

/// The methods whose receiver is wrapped. Each is defined in this folder.
pub(in crate::interp) const ADAPTED_METHODS: &[&str] = &[
    "format",
    "get",
    "split",
    "rsplit",
    "replace",
    "strip",
    "lstrip",
    "rstrip",
    "pop",
    "setdefault",
    "elems",
    "lower",
    "upper",
    "capitalize",
    "title",
    "isalnum",
    "isalpha",
    "isdigit",
    "isspace",
    "islower",
    "isupper",
    "union",
    "intersection",
    "difference",
    "isdisjoint",
    "intersection_update",
    "difference_update",
    "symmetric_difference_update",
];

/// Methods that structs had before Bazel 8. Wrapping keeps them out of `dir`.
pub(in crate::interp) const STRUCT_METHODS: &[&str] = &["to_json", "to_proto"];

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
struct ReceiverGen<V: ValueLifetimeless>(V);

starlark_complex_value!(Receiver);
display_as!(ReceiverGen<V>, "<method receiver>");
methods_static!(
    METHODS = |builder| {
        collections::methods(builder);
        strings::methods(builder);
        struct_methods(builder);
    }
);

#[starlark_value(type = "method_receiver")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for ReceiverGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    fn slice(
        &self,
        start: Option<Value<'v>>,
        stop: Option<Value<'v>>,
        stride: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let [start, stop, stride] = [start, stop, stride].map(|bound| bound.filter(|bound| !bound.is_none()));
        self.0.to_value().slice(start, stop, stride, heap)
    }
}

pub(super) fn adapt<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    match value.get_type() {
        "string" | "dict" | "list" | "set" => heap.alloc(ReceiverGen(value)),
        _ => value,
    }
}

pub(super) fn adapt_struct<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    let is_plain = |record: &Struct| record.fields().all(|(name, _)| !STRUCT_METHODS.contains(&name));
    if Struct::from_value(value).is_some_and(is_plain) { heap.alloc(ReceiverGen(value)) } else { value }
}

#[starlark_module]
fn struct_methods(builder: &mut MethodsBuilder) {
    fn to_json<'v>(this: &Receiver<'v>, heap: Heap<'v>) -> anyhow::Result<String> {
        json::encode(this.0, heap)
    }

    fn to_proto<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        structs::proto_text(this.0)
    }
}
