//! `struct`, which is also what providers make.

use std::hash::Hash;

use allocative::Allocative;
use anyhow::anyhow;
use starlark::collections::{SmallMap, StarlarkHasher};
use starlark::environment::GlobalsBuilder;
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{starlark_complex_value, starlark_module};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Allocative)]
enum Maker {
    Struct,
    /// With a number that no other provider has.
    Provider(u64),
    /// In Bazel it is a value of this type, or this global. It is equal only to itself.
    Host(&'static str),
}

/// The fields are sorted by name, as Bazel lists and prints them.
#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(in crate::interp) struct StructGen<V: ValueLifetimeless> {
    #[freeze(identity)]
    names: Vec<String>,
    values: Vec<V>,
    #[trace(static)]
    #[freeze(identity)]
    maker: Maker,
}

starlark_complex_value!(pub(in crate::interp) Struct);
display_as!(StructGen<V>, "struct(...)");

impl<V: ValueLifetimeless + Copy> StructGen<V> {
    pub(in crate::interp) fn new<'a>(fields: impl IntoIterator<Item = (&'a str, V)>) -> Self {
        let mut fields: Vec<_> = fields.into_iter().collect();
        fields.sort_unstable_by_key(|(name, _)| *name);
        let (names, values) = fields.into_iter().map(|(name, value)| (name.to_owned(), value)).unzip();
        Self { names, values, maker: Maker::Struct }
    }

    /// Makes it stand for a value of one of Bazel's own types.
    pub(in crate::interp) fn of_type(self, name: &'static str) -> Self {
        Self { maker: Maker::Host(name), ..self }
    }

    pub(super) fn of_provider(self, provider: u64) -> Self {
        Self { maker: Maker::Provider(provider), ..self }
    }

    /// The name under which its members are listed for each release.
    pub(super) fn owner(&self) -> &'static str {
        if let Maker::Host(name) = self.maker { name } else { "struct" }
    }

    pub(super) fn type_name(&self) -> &'static str {
        if self.owner() == "native" { "struct" } else { self.owner() }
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
        let is_alike = |other: &&Struct| {
            !matches!(self.maker, Maker::Host(_)) && (other.maker, &other.names) == (self.maker, &self.names)
        };
        let Some(other) = Struct::from_value(other).filter(is_alike) else {
            return Ok(false);
        };
        self.values
            .iter()
            .zip(&other.values)
            .try_fold(true, |same, (ours, theirs)| Ok(same && ours.equals(*theirs)?))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.names.hash(hasher);
        let counts =
            |value: &&V| !matches!(self.maker, Maker::Host(_)) || value.to_value().unpack_str().is_some();
        self.values.iter().filter(counts).try_for_each(|value| value.write_hash(hasher))
    }

    fn add(&self, other: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        let other = Struct::from_value(other)?;
        if let Some(name) = other.names.iter().find(|name| self.field(name).is_some()) {
            return Some(Err(anyhow!("cannot add structs that both have the field {name}").into()));
        }
        let ours = self.fields().map(|(name, value)| (name, value.to_value()));
        Some(Ok(heap.alloc(Struct { maker: self.maker, ..Struct::new(ours.chain(other.fields())) })))
    }
}

/// Defines a global that holds what `fill` defines.
pub(in crate::interp) fn namespace(
    globals: &mut GlobalsBuilder,
    name: &'static str,
    fill: impl FnOnce(&mut GlobalsBuilder),
) {
    let members = GlobalsBuilder::new().with(fill).build();
    globals.frozen_heap().add_reference(members.heap());
    globals.set(name, FrozenStruct::new(members.iter()).of_type(name));
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn r#struct<'v>(#[starlark(kwargs)] fields: SmallMap<&str, Value<'v>>) -> anyhow::Result<Struct<'v>> {
        Ok(Struct::new(fields))
    }
}
