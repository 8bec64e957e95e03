//! The binary operators in which Bazel differs from the crate.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::LazyLock;

use allocative::Allocative;
use anyhow::{Context, anyhow};
use starlark::environment::GlobalsBuilder;
use starlark::eval::{Arguments, Evaluator};
use starlark::values::dict::{DictMut, DictRef};
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{starlark_complex_value, starlark_simple_value};

use super::repr::Printing;
use super::set::Set;
use super::{format, inert, limits, numbers, order};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ProvidesStaticType, NoSerialize, Allocative)]
enum Operator {
    Percent,
    Or,
    And,
    Xor,
    Times,
    ShiftLeft,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Equal,
    NotEqual,
    Plus,
    Minus,
    Divide,
    FloorDivide,
}

/// Where an operator is replaced by a call, which is slower.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Replaced {
    Always,
    /// The crate is wrong only where a float meets a large integer.
    BesideFloats,
    OnlyInUpdates,
}

const OPERATORS: [(&str, Operator, Replaced); 16] = [
    ("%", Operator::Percent, Replaced::Always),
    ("|", Operator::Or, Replaced::Always),
    ("&", Operator::And, Replaced::OnlyInUpdates),
    ("^", Operator::Xor, Replaced::OnlyInUpdates),
    ("*", Operator::Times, Replaced::Always),
    ("<<", Operator::ShiftLeft, Replaced::Always),
    ("<", Operator::Less, Replaced::Always),
    ("<=", Operator::LessOrEqual, Replaced::Always),
    (">", Operator::Greater, Replaced::Always),
    (">=", Operator::GreaterOrEqual, Replaced::Always),
    ("==", Operator::Equal, Replaced::BesideFloats),
    ("!=", Operator::NotEqual, Replaced::BesideFloats),
    ("+", Operator::Plus, Replaced::BesideFloats),
    ("-", Operator::Minus, Replaced::BesideFloats),
    ("/", Operator::Divide, Replaced::BesideFloats),
    ("//", Operator::FloorDivide, Replaced::BesideFloats),
];

/// No source text can spell these names.
fn global_name(sign: &str) -> String {
    format!("operator {sign}")
}

/// From a sign to the global that stands in for it.
pub(in crate::interp) fn replacements(file_has_floats: bool) -> &'static HashMap<String, String> {
    static TABLES: LazyLock<[HashMap<String, String>; 2]> = LazyLock::new(|| {
        [Replaced::Always, Replaced::BesideFloats].map(|also| {
            let rows = OPERATORS.iter().filter(|(_, _, when)| [Replaced::Always, also].contains(when));
            rows.map(|(sign, ..)| ((*sign).to_owned(), global_name(sign))).collect()
        })
    });
    &TABLES[usize::from(file_has_floats)]
}

pub(super) fn register(globals: &mut GlobalsBuilder) {
    for (sign, operator, _) in OPERATORS {
        globals.set(&global_name(sign), operator);
    }
}

starlark_simple_value!(Operator);
display_as!(Operator, "<operator>");

#[starlark_value(type = "function")]
impl<'v> StarlarkValue<'v> for Operator {
    fn invoke(
        &self,
        _: Value<'v>,
        args: &Arguments<'v, '_>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        let [left, right] = args.positional(eval.heap())?;
        self.apply(left, right, || Printing::of(eval), eval.heap())
    }
}

impl Operator {
    fn apply<'v>(
        self,
        left: Value<'v>,
        right: Value<'v>,
        printing: impl FnOnce() -> Printing,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let ordered = |test: fn(Ordering) -> bool| Ok(Value::new_bool(test(order::compare(left, right)?)));
        let arithmetic = |operation: fn(Value<'v>, Value<'v>, Heap<'v>) -> starlark::Result<Value<'v>>| {
            numbers::check_operands(left, right)?;
            operation(left, right, heap)
        };
        match self {
            Self::Percent => match left.unpack_str() {
                Some(template) => {
                    let text = format::percent(template, right, printing());
                    Ok(heap.alloc(text.map_err(starlark::Error::new_native)?))
                }
                None => arithmetic(numbers::remainder),
            },
            // The crate does not ask the right operand.
            Self::Or if inert::is_select(right) => Ok(inert::join_select(left, "|", right, heap)?),
            Self::Or => left.bit_or(right, heap),
            Self::And => left.bit_and(right, heap),
            Self::Xor => left.bit_xor(right, heap),
            Self::Times => {
                limits::check_repetition(left, right)?;
                match (left.unpack_str(), right.unpack_i32()) {
                    // The crate appends one copy at a time.
                    (Some(text), Some(count)) => Ok(heap.alloc(text.repeat(count.try_into().unwrap_or(0)))),
                    _ => arithmetic(Value::mul),
                }
            }
            Self::ShiftLeft => numbers::shift_left(left, right, heap),
            Self::Less => ordered(Ordering::is_lt),
            Self::LessOrEqual => ordered(Ordering::is_le),
            Self::Greater => ordered(Ordering::is_gt),
            Self::GreaterOrEqual => ordered(Ordering::is_ge),
            Self::Equal => Ok(Value::new_bool(order::equals(left, right)?)),
            Self::NotEqual => Ok(Value::new_bool(!order::equals(left, right)?)),
            Self::Plus => arithmetic(Value::add),
            Self::Minus => arithmetic(Value::sub),
            Self::Divide => arithmetic(Value::div),
            Self::FloorDivide => arithmetic(Value::floor_div),
        }
    }
}

/// The right side of an augmented assignment. `x |= y` is adapted to `x += Update("|", y)`, for `+`
/// is the one operator that asks its right operand. So the crate still evaluates the target only once.
#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
pub(super) struct UpdateGen<V: ValueLifetimeless> {
    right: V,
    #[trace(static)]
    #[freeze(identity)]
    operator: Operator,
    #[trace(static)]
    #[freeze(identity)]
    #[allocative(skip)]
    printing: Printing,
}

starlark_complex_value!(pub(super) Update);
display_as!(UpdateGen<V>, "<operand>");

impl<'v> Update<'v> {
    pub(super) fn new(sign: &str, right: Value<'v>, printing: Printing) -> anyhow::Result<Self> {
        let (_, operator, _) =
            OPERATORS.iter().find(|(known, ..)| *known == sign).context("there is no such operator")?;
        Ok(Self { right, operator: *operator, printing })
    }

    /// Dicts and sets change in place.
    fn apply(&self, left: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        if self.operator == Operator::Or && DictRef::from_value(left).is_some() {
            let entries = DictRef::from_value(self.right).map(|dict| dict.iter_hashed().collect::<Vec<_>>());
            if let Some(entries) = entries {
                let mut dict = DictMut::from_value(left)?;
                entries.into_iter().for_each(|(key, item)| _ = dict.aref.insert_hashed(key, item));
                return Ok(left);
            }
        }
        let (Some(set), Some(_)) = (Set::from_value(left), Set::from_value(self.right)) else {
            return self.operator.apply(left, self.right, || self.printing, heap);
        };
        match self.operator {
            Operator::Or => set.add_all(&[self.right], heap),
            Operator::And => set.keep_common(&[self.right], heap),
            Operator::Minus => set.remove_all(&[self.right], heap),
            Operator::Xor => set.toggle_all(&[self.right], heap),
            _ => Err(anyhow!("sets take only |=, &=, -= and ^=").into()),
        }?;
        Ok(left)
    }
}

#[starlark_value(type = "operand")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for UpdateGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn radd(&self, left: Value<'v>, heap: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        let update =
            Update { right: self.right.to_value(), operator: self.operator, printing: self.printing };
        Some(update.apply(left, heap))
    }
}
