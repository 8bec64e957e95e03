//! `module_ctx.facts`.

use allocative::Allocative;
use anyhow::Context as _;
use serde_json::Value as Json;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::values::{Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, starlark_value};
use starlark::{methods_static, starlark_module, starlark_simple_value};

use crate::byte_text::readable;
use crate::interp::lang::{self};

/// What the lock file keeps for the extension. It can be looked into, but not listed.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(super) struct Facts(#[allocative(skip)] pub(super) serde_json::Map<String, Json>);

starlark_simple_value!(Facts);
display_as!(Facts, "Facts(<opaque>)");
methods_static!(FACTS_METHODS = facts_methods);

impl Facts {
    fn find(&self, key: Value) -> Option<&Json> {
        self.0.get(&readable(key.unpack_str()?))
    }
}

#[starlark_value(type = "Facts")]
impl<'v> StarlarkValue<'v> for Facts {
    fn get_methods() -> Option<&'static Methods> {
        Some(FACTS_METHODS.methods())
    }

    fn at(&self, key: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        Ok(lang::from_json(self.find(key).with_context(|| format!("there is no fact {key}"))?, heap)?)
    }

    fn is_in(&self, key: Value<'v>) -> starlark::Result<bool> {
        Ok(self.find(key).is_some())
    }
}

#[starlark_module]
fn facts_methods(builder: &mut MethodsBuilder) {
    fn get<'v>(
        this: &Facts,
        key: Value<'v>,
        default: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        this.find(key).map_or(Ok(default.unwrap_or_else(Value::new_none)), |fact| lang::from_json(fact, heap))
    }
}
