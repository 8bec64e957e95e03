//! The methods of dicts, lists and sets.

use anyhow::anyhow;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::dict::DictRef;
use starlark::values::list::ListRef;
use starlark::values::none::NoneType;
use starlark::values::tuple::UnpackTuple;

use super::Receiver;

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

    /// Applies a method of sets to each of `others` in turn. The result is a new set.
    fn fold(
        &self,
        name: &str,
        others: &[Value<'v>],
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let copy = self.call("union", &[self.0], eval)?;
        others.iter().try_fold(copy, |set, other| super::ReceiverGen(set).call(name, &[*other], eval))
    }

    fn fold_in_place(
        &self,
        name: &str,
        others: &[Value<'v>],
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<NoneType> {
        let result = self.fold(name, others, eval)?;
        self.call("clear", &[], eval)?;
        self.call("update", &[result], eval).map(|_| NoneType)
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
            (Some(_), Some(index @ ..0)) => Some(eval.heap().alloc(index + this.0.length()?)),
            _ => key,
        };
        this.call("pop", &key.into_iter().chain(default).collect::<Vec<_>>(), eval)
    }

    fn union<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        this.fold("union", &others.items, eval)
    }

    fn intersection<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        this.fold("intersection", &others.items, eval)
    }

    fn difference<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        this.fold("difference", &others.items, eval)
    }

    fn isdisjoint<'v>(
        this: &Receiver<'v>,
        other: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<bool> {
        Ok(!this.call("intersection", &[other], eval)?.to_bool())
    }

    fn intersection_update<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<NoneType> {
        this.fold_in_place("intersection", &others.items, eval)
    }

    fn difference_update<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] others: UnpackTuple<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<NoneType> {
        this.fold_in_place("difference", &others.items, eval)
    }

    fn symmetric_difference_update<'v>(
        this: &Receiver<'v>,
        other: Value<'v>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<NoneType> {
        this.fold_in_place("symmetric_difference", &[other], eval)
    }
}
