//! `depset`. Fetching makes only small ones, so each is flattened when it is made.

use allocative::Allocative;
use anyhow::anyhow;
use starlark::collections::{SmallSet, StarlarkHasher};
use starlark::environment::{GlobalsBuilder, Methods, MethodsBuilder};
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::none::NoneOr;
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_complex_value, starlark_module};

use super::limits;

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(in crate::interp) struct DepsetGen<V: ValueLifetimeless> {
    /// As Bazel walks them, also within another depset. A topological one lists them backwards.
    walked: Vec<V>,
    #[freeze(identity)]
    order: String,
}

starlark_complex_value!(pub(in crate::interp) Depset);
display_as!(DepsetGen<V>, "depset(...)");
methods_static!(METHODS = methods);

impl<'v> Depset<'v> {
    pub(in crate::interp) fn items(&self) -> impl Iterator<Item = Value<'v>> {
        let mut items = self.walked.clone();
        if self.order == "topological" {
            items.reverse();
        }
        items.into_iter()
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
        !self.walked.is_empty()
    }

    /// Bazel has one empty depset of each order, and any other is equal only to itself.
    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        let is_same = |other: &Depset| other.walked.is_empty() && other.order == self.order;
        Ok(self.walked.is_empty() && Depset::from_value(other).is_some_and(is_same))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.walked.iter().try_for_each(|item| item.write_hash(hasher))
    }
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    fn to_list<'v>(this: &Depset<'v>) -> anyhow::Result<Vec<Value<'v>>> {
        Ok(this.items().collect())
    }
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn depset<'v>(
        #[starlark(default = NoneOr::None)] direct: NoneOr<Value<'v>>,
        #[starlark(default = "default")] order: &str,
        #[starlark(require = named, default = NoneOr::None)] transitive: NoneOr<
            UnpackListOrTuple<&'v Depset<'v>>,
        >,
        heap: Heap<'v>,
    ) -> starlark::Result<Depset<'v>> {
        let direct = match direct.into_option() {
            None => Vec::new(),
            Some(items) if matches!(items.get_type(), "list" | "tuple" | "range") => {
                distinct(limits::items(items, heap)?.into_iter())?
            }
            Some(other) => return Err(anyhow!("a depset takes a list, not a {}", other.get_type()).into()),
        };
        let mut seen = SmallSet::new();
        let mut transitive = transitive.into_option().unwrap_or_default().items;
        transitive.retain(|depset| !depset.walked.is_empty() && seen.insert(std::ptr::from_ref(*depset)));
        let fits = |inner: &str| inner == order || inner == "default" || order == "default";
        if let Some(inner) = transitive.iter().find(|inner| !fits(&inner.order)) {
            return Err(anyhow!("a {order} depset cannot hold a {} one", inner.order).into());
        }
        let nested = transitive.iter().map(|depset| depset.walked.iter().copied());
        let walked = match order {
            "default" | "postorder" => distinct(nested.flatten().chain(direct))?,
            "preorder" => distinct(direct.into_iter().chain(nested.flatten()))?,
            "topological" => distinct(nested.rev().flatten().chain(direct.into_iter().rev()))?,
            other => return Err(anyhow!("unknown order {other:?} for a depset").into()),
        };
        Ok(Depset { walked, order: order.to_owned() })
    }
}

fn distinct<'v>(items: impl Iterator<Item = Value<'v>>) -> starlark::Result<Vec<Value<'v>>> {
    let mut seen = SmallSet::new();
    for item in items {
        seen.insert_hashed(item.get_hashed()?);
    }
    Ok(seen.into_iter().collect())
}
