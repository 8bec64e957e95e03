//! The functions that turn values into text.

use anyhow::{Result, bail};
use starlark::environment::GlobalsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::none::{NoneOr, NoneType};
use starlark::values::tuple::UnpackTuple;
use starlark::values::{StringValue, Value};

use super::repr::Printing;
use crate::byte_text::readable;
use crate::interp::scope::Scope;
use crate::interp::traceback;

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn str<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<StringValue<'v>> {
        StringValue::new(value).map_or_else(|| Ok(eval.heap().alloc_str(&Printing::of(eval).str(value)?)), Ok)
    }

    fn repr<'v>(
        #[starlark(require = pos)] value: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<String> {
        Printing::of(eval).repr(value)
    }

    fn print<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(require = named, default = " ")] sep: &str,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        Scope::of(eval)?.print(&traceback::call_site(eval), &joined(args.items, sep, eval)?);
        Ok(NoneType)
    }

    fn fail<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] msg: NoneOr<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] attr: NoneOr<&str>,
        #[starlark(require = named, default = " ")] sep: &str,
        #[starlark(require = named)] stack_trace: Option<bool>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<NoneType> {
        _ = stack_trace;
        let attribute = attr.into_option().map_or_else(String::new, |name| format!("attribute {name}: "));
        bail!("{attribute}{}", joined(msg.into_option().into_iter().chain(args.items), sep, eval)?)
    }
}

fn joined<'v>(
    values: impl IntoIterator<Item = Value<'v>>,
    separator: &str,
    eval: &Evaluator,
) -> Result<String> {
    let printing = Printing::of(eval);
    let parts: Vec<_> = values.into_iter().map(|value| printing.str(value)).collect::<Result<_>>()?;
    Ok(readable(&parts.join(separator)))
}
