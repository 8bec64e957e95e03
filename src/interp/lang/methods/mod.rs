//! The methods of strings and collections in which Bazel differs from the crate.

mod collections;
mod searching;
mod strings;

use allocative::Allocative;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_complex_value, starlark_module};

use super::structs::Struct;
use super::{json, proto};

/// The methods whose receiver is wrapped, if it is a string. Each is defined in this directory.
#[rustfmt::skip]
pub(super) const TEXT_METHODS: &[&str] = &[
    "format", "split", "rsplit", "replace", "strip", "lstrip", "rstrip", "elems", "splitlines",
    "lower", "upper", "capitalize", "title",
    "isalnum", "isalpha", "isdigit", "isspace", "islower", "isupper", "istitle",
    "count", "find", "rfind", "index", "rindex", "startswith", "endswith",
];

pub(super) const COLLECTION_METHODS: &[&str] = &["get", "setdefault", "pop", "extend"];

/// Methods that structs had before Bazel 8.
pub(super) const STRUCT_METHODS: &[&str] = &["to_json", "to_proto"];

/// No sequence is this long, so a longer stride takes the same one item. The crate would overflow on it.
const MAX_STRIDE: i32 = 1 << 30;

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
struct ReceiverGen<V: ValueLifetimeless>(V);

starlark_complex_value!(Receiver);
display_as!(ReceiverGen<V>, "<method receiver>");
methods_static!(
    METHODS = |builder| {
        collections::methods(builder);
        searching::methods(builder);
        strings::methods(builder);
        struct_methods(builder);
    }
);

impl<'v> Receiver<'v> {
    /// Only a string is wrapped for the methods that ask.
    fn text(&self) -> &'v str {
        self.0.unpack_str().unwrap_or_default()
    }
}

#[starlark_value(type = "method_receiver")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for ReceiverGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    /// The crate's strings do not take `None` as a bound.
    fn slice(
        &self,
        start: Option<Value<'v>>,
        stop: Option<Value<'v>>,
        stride: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let [start, stop, stride] = [start, stop, stride].map(|bound| bound.filter(|bound| !bound.is_none()));
        let bounded = stride.and_then(Value::unpack_i32).map(|stride| stride.clamp(-MAX_STRIDE, MAX_STRIDE));
        self.0.to_value().slice(start, stop, bounded.map(|stride| heap.alloc(stride)).or(stride), heap)
    }
}

fn wrap_if<'v>(is_wanted: bool, value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    if is_wanted { heap.alloc(ReceiverGen(value)) } else { value }
}

pub(super) fn adapt_text<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    wrap_if(value.unpack_str().is_some(), value, heap)
}

pub(super) fn adapt_collection<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    wrap_if(matches!(value.get_type(), "dict" | "list"), value, heap)
}

pub(super) fn adapt_sequence<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    wrap_if(matches!(value.get_type(), "string" | "list" | "tuple"), value, heap)
}

pub(super) fn adapt_struct<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    let is_plain = |record: &Struct| record.fields().all(|(name, _)| !STRUCT_METHODS.contains(&name));
    wrap_if(Struct::from_value(value).is_some_and(is_plain), value, heap)
}

/// Wraps a value as adapted source would before it names `member`.
pub(super) fn adapt_for<'v>(member: &str, value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    if TEXT_METHODS.contains(&member) {
        adapt_text(value, heap)
    } else if COLLECTION_METHODS.contains(&member) && value.has_attr(member, heap) {
        adapt_collection(value, heap)
    } else if STRUCT_METHODS.contains(&member) {
        adapt_struct(value, heap)
    } else {
        value
    }
}

#[starlark_module]
fn struct_methods(builder: &mut MethodsBuilder) {
    fn to_json<'v>(this: &Receiver<'v>, heap: Heap<'v>) -> anyhow::Result<String> {
        json::encode(this.0, heap)
    }

    fn to_proto<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        proto::text(this.0)
    }
}
