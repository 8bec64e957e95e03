//! `depset`. Fetching makes only small ones, so each is flattened when it is made.

use allocative::Allocative;
use anyhow::anyhow;
use starlark::collections::{SmallSet, StarlarkHasher};
use starlark::environment::{GlobalsBuilder, Methods, MethodsBuilder};
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneOr;
use starlark::values::{
    Coerce, Freeze, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_complex_value, starlark_module};

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(in crate::interp) struct DepsetGen<V: ValueLifetimeless> {
    items: Vec<V>,
    #[freeze(identity)]
    order: String,
}

starlark_complex_value!(pub(in crate::interp) Depset);
display_as!(DepsetGen<V>, "depset(...)");
methods_static!(METHODS = methods);

impl<'v> Depset<'v> {
    pub(in crate::interp) fn items(&self) -> &[Value<'v>] {
        &self.items
    }

    /// What follows the items in its `repr`.
    pub(super) fn closing_text(&self) -> String {
        if self.order == "default" { "])".to_owned() } else { format!("], order = {:?})", self.order) }
    }
}

#[starlark_value(type = "depset")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for DepsetGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    fn to_bool(&self) -> bool {
        !self.items.is_empty()
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.items.iter().try_for_each(|item| item.write_hash(hasher))
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    fn to_list<'v>(this: &Depset<'v>) -> anyhow::Result<Vec<Value<'v>>> {
        Ok(this.items.clone())
    }
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn depset<'v>(
        #[starlark(default = NoneOr::None)] direct: NoneOr<UnpackListOrTuple<Value<'v>>>,
        #[starlark(default = "default")] order: &str,
        #[starlark(require = named, default = NoneOr::None)] transitive: NoneOr<
            UnpackListOrTuple<&'v Depset<'v>>,
        >,
    ) -> starlark::Result<Depset<'v>> {
        let direct = direct.into_option().unwrap_or_default().items;
        let transitive = transitive.into_option().unwrap_or_default().items;
        let nested = transitive.iter().flat_map(|depset| depset.items.iter().copied());
        let items = match order {
            "default" | "postorder" => distinct(nested.chain(direct))?,
            "preorder" => distinct(direct.into_iter().chain(nested))?,
            // An item comes after all that depend on it, so its last mention counts.
            "topological" => distinct(direct.into_iter().chain(nested).rev())?.into_iter().rev().collect(),
            other => return Err(anyhow!("unknown order {other:?} for a depset").into()),
        };
        Ok(Depset { items, order: order.to_owned() })
    }
}

fn distinct<'v>(items: impl Iterator<Item = Value<'v>>) -> starlark::Result<Vec<Value<'v>>> {
    let mut seen = SmallSet::new();
    for item in items {
        seen.insert_hashed(item.get_hashed()?);
    }
    Ok(seen.into_iter().collect())
}
