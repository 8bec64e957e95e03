//! `provider`. Helper libraries use providers as constructors of checked structs.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering};

use allocative::Allocative;
use anyhow::anyhow;
use starlark::collections::{SmallMap, StarlarkHasher};
use starlark::environment::GlobalsBuilder;
use starlark::eval::{Arguments, Evaluator};
use starlark::values::none::NoneOr;
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, UnpackValue, Value,
    ValueLifetimeless, ValueLike, starlark_value,
};
use starlark::{starlark_complex_value, starlark_module};

use super::structs::Struct;

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
struct ProviderGen<V: ValueLifetimeless> {
    /// A list or dict of the fields allowed, or `None` to allow any.
    fields: V,
    /// A function from the arguments to a dict of fields, or `None`.
    init: V,
    #[freeze(identity)]
    number: u64,
}

starlark_complex_value!(Provider);
display_as!(ProviderGen<V>, "<provider>");

#[starlark_value(type = "Provider")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for ProviderGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let (heap, allowed) = (eval.heap(), self.fields.to_value());
        let fields: SmallMap<&str, Value> = if self.init.to_value().is_none() {
            args.no_positional_args(heap)?;
            args.names_map()?.into_iter().map(|(name, value)| (name.as_str(), value)).collect()
        } else {
            SmallMap::unpack_value_err(self.init.invoke(args, eval)?)?
        };
        for name in fields.keys() {
            if !allowed.is_none() && !allowed.is_in(heap.alloc(*name))? {
                return Err(anyhow!("the provider has no field {name}").into());
            }
        }
        Ok(heap.alloc(Struct::new(fields).of_provider(self.number)))
    }

    fn write_hash(&self, hasher: &mut StarlarkHasher) -> starlark::Result<()> {
        self.number.hash(hasher);
        Ok(())
    }
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn provider<'v>(
        doc: Option<Value<'v>>,
        fields: Option<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] init: NoneOr<Value<'v>>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        static MADE: AtomicU64 = AtomicU64::new(0);
        _ = doc;
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let fields = fields.unwrap_or_else(Value::new_none);
        let raw = heap.alloc(Provider { fields, init: Value::new_none(), number });
        Ok(init.into_option().map_or(raw, |init| heap.alloc((Provider { fields, init, number }, raw))))
    }
}
