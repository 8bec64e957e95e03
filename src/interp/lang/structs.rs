//! `struct`, which is also what providers make, and its text as a protocol buffer.

use std::hash::Hash;

use allocative::Allocative;
use anyhow::{Result, anyhow, bail};
use starlark::collections::{SmallMap, StarlarkHasher};
use starlark::environment::GlobalsBuilder;
use starlark::values::dict::DictRef;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, UnpackValue, Value,
    ValueLifetimeless, ValueLike, starlark_value,
};
use starlark::{starlark_complex_value, starlark_module};

use super::MAX_VALUE_DEPTH;
use super::repr::write_repr;

/// The fields are sorted by name, as Bazel lists and prints them.
#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(in crate::interp) struct StructGen<V: ValueLifetimeless> {
    #[freeze(identity)]
    names: Vec<String>,
    values: Vec<V>,
}

starlark_complex_value!(pub(in crate::interp) Struct);
display_as!(StructGen<V>, "struct(...)");

impl<V: ValueLifetimeless + Copy> StructGen<V> {
    pub(in crate::interp) fn new<'a>(fields: impl IntoIterator<Item = (&'a str, V)>) -> Self {
        let mut fields: Vec<_> = fields.into_iter().collect();
        fields.sort_unstable_by_key(|(name, _)| *name);
        let (names, values) = fields.into_iter().map(|(name, value)| (name.to_owned(), value)).unzip();
        Self { names, values }
    }

    pub(in crate::interp) fn fields(&self) -> impl Iterator<Item = (&str, V)> {
        self.names.iter().map(String::as_str).zip(self.values.iter().copied())
    }

    fn field(&self, name: &str) -> Option<V> {
        self.names.binary_search_by(|known| known.as_str().cmp(name)).ok().map(|index| self.values[index])
    }
}

#[starlark_value(type = "struct")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for StructGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn get_attr(&self, name: &str, _: Heap<'v>) -> Option<Value<'v>> {
        self.field(name).map(ValueLike::to_value)
    }

    fn dir_attr(&self) -> Vec<String> {
        self.names.clone()
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        let Some(other) = Struct::from_value(other).filter(|other| other.names == self.names) else {
            return Ok(false);
        };
        self.values
            .iter()
            .zip(&other.values)
            .try_fold(true, |same, (ours, theirs)| Ok(same && ours.equals(*theirs)?))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.names.hash(hasher);
        self.values.iter().try_for_each(|value| value.write_hash(hasher))
    }

    fn add(&self, other: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        let other = Struct::from_value(other)?;
        if let Some(name) = other.names.iter().find(|name| self.field(name).is_some()) {
            return Some(Err(anyhow!("cannot add structs that both have the field {name}").into()));
        }
        let ours = self.fields().map(|(name, value)| (name, value.to_value()));
        Some(Ok(heap.alloc(Struct::new(ours.chain(other.fields())))))
    }
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn r#struct<'v>(#[starlark(kwargs)] fields: SmallMap<&str, Value<'v>>) -> anyhow::Result<Struct<'v>> {
        Ok(Struct::new(fields))
    }
}

#[starlark_module]
pub(super) fn proto_functions(globals: &mut GlobalsBuilder) {
    fn encode_text<'v>(#[starlark(require = pos)] message: Value<'v>) -> anyhow::Result<String> {
        proto_text(message)
    }
}

pub(super) fn proto_text(message: Value) -> Result<String> {
    let Some(message) = Struct::from_value(message) else {
        bail!("a protocol message must be a struct, not a {}", message.get_type());
    };
    let mut out = String::new();
    message.fields().try_for_each(|(name, value)| write_proto_field(&mut out, name, value, 0))?;
    Ok(out)
}

fn write_proto_field<'v>(out: &mut String, name: &str, value: Value<'v>, depth: usize) -> Result<()> {
    if depth > MAX_VALUE_DEPTH {
        bail!("the message nests more than {MAX_VALUE_DEPTH} deep");
    }
    let indent = "  ".repeat(depth);
    let message = |out: &mut String, fields: &mut dyn Iterator<Item = (&str, Value<'v>)>| {
        out.extend([indent.as_str(), name, " {\n"]);
        for (name, value) in fields {
            write_proto_field(out, name, value, depth + 1)?;
        }
        out.extend([indent.as_str(), "}\n"]);
        Ok(())
    };
    if let Some(record) = Struct::from_value(value) {
        return message(out, &mut record.fields());
    }
    if let Some(dict) = DictRef::from_value(value) {
        return dict
            .iter()
            .try_for_each(|(key, item)| message(out, &mut [("key", key), ("value", item)].into_iter()));
    }
    if let Some(list) = UnpackListOrTuple::<Value>::unpack_value_opt(value) {
        if list.items.iter().any(|item| matches!(item.get_type(), "list" | "tuple" | "dict")) {
            bail!("the repeated field {name} may not hold lists or dicts");
        }
        return list.items.into_iter().try_for_each(|item| write_proto_field(out, name, item, depth));
    }
    match value.get_type() {
        "NoneType" => return Ok(()),
        "bool" => out.extend([indent.as_str(), name, if value.to_bool() { ": true" } else { ": false" }]),
        "string" | "int" | "float" => {
            out.extend([indent.as_str(), name, ": "]);
            write_repr(out, value)?;
        }
        other => bail!("the field {name} is a {other}, which a protocol message cannot hold"),
    }
    out.push('\n');
    Ok(())
}
