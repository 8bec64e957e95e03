//! The methods of dicts and lists.

use anyhow::anyhow;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::dict::DictRef;
use starlark::values::list::ListRef;

use super::Receiver;
use crate::interp::lang::limits;

impl<'v> Receiver<'v> {
    /// Calls the crate's own method.
    fn call(
        &self,
        name: &str,
        arguments: &[Value<'v>],
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        eval.eval_function(self.0.get_attr_error(name, eval.heap())?, arguments, &[])
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn get<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] key: Value<'v>,
        default: Option<Value<'v>>,
    ) -> starlark::Result<Value<'v>> {
        let dict = DictRef::from_value(this.0)
            .ok_or_else(|| anyhow!("a {} has no method get", this.0.get_type()))?;
        Ok(dict.get(key)?.or(default).unwrap_or_else(Value::new_none))
    }

    fn setdefault<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] key: Value<'v>,
        default: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        this.call("setdefault", &[key, default.unwrap_or_else(Value::new_none)], eval)
    }

    fn pop<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] key: Option<Value<'v>>,
        default: Option<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let key = match (ListRef::from_value(this.0), key.and_then(Value::unpack_i32)) {
            (Some(_), Some(index @ ..0)) => Some(eval.heap().alloc(index.saturating_add(this.0.length()?))),
            (Some(_), _) => key.filter(|index| !index.is_none()),
            _ => key,
        };
        this.call("pop", &key.into_iter().chain(default).collect::<Vec<_>>(), eval)
    }

    fn extend<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] items: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        limits::check_length(items.length().unwrap_or_default().into())?;
        this.call("extend", &[items], eval)
    }
}
