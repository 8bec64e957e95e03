//! The `json` module.

mod decode;
mod encode;
mod indent;

use starlark::environment::GlobalsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::{Heap, Value};

pub(in crate::interp) use self::decode::from_json;
pub(in crate::interp) use self::encode::encode;
use self::indent::indented;
use crate::interp::scope::Scope;
use crate::release::Feature;

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn encode<'v>(#[starlark(require = pos)] x: Value<'v>, heap: Heap<'v>) -> anyhow::Result<String> {
        self::encode(x, heap)
    }

    fn encode_indent<'v>(
        #[starlark(require = pos)] x: Value<'v>,
        #[starlark(require = named, default = "")] prefix: &str,
        #[starlark(require = named, default = "\t")] indent: &str,
        heap: Heap<'v>,
    ) -> anyhow::Result<String> {
        indented(&self::encode(x, heap)?, prefix, indent)
    }

    fn indent(
        #[starlark(require = pos)] s: &str,
        #[starlark(require = named, default = "")] prefix: &str,
        #[starlark(require = named, default = "\t")] indent: &str,
    ) -> anyhow::Result<String> {
        indented(s, prefix, indent)
    }

    fn decode<'v>(
        #[starlark(require = pos)] x: &str,
        default: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let is_utf8 = Scope::of(eval)?.release().has(Feature::Utf8Strings);
        let escapes = if is_utf8 { decode::Escapes::AsUtf8 } else { decode::Escapes::AsCharacters };
        self::decode::decode(x, escapes, eval.heap()).or_else(|error| default.ok_or(error))
    }
}
