//! Integers and floats, where the crate wraps or rounds and Bazel does not.

use std::cmp::Ordering;

use anyhow::{Context, Result, anyhow, bail};
use num_bigint::BigInt;
use starlark::environment::GlobalsBuilder;
use starlark::starlark_module;
use starlark::values::float::{StarlarkFloat, UnpackFloat};
use starlark::values::{Heap, UnpackValue, Value, ValueLike};

use crate::byte_text::readable;

/// As in Bazel.
const MAX_SHIFT: u32 = 511;

pub(super) fn as_float(value: Value) -> Option<f64> {
    value.downcast_ref::<StarlarkFloat>().map(|float| float.0)
}

fn as_integer(value: Value) -> Option<BigInt> {
    BigInt::unpack_value(value).ok().flatten()
}

/// Exact, and `None` for what is not finite.
fn truncate(float: f64) -> Option<BigInt> {
    format!("{:.0}", float.trunc()).parse().ok()
}

/// An integer as it is, and a float without its fraction.
pub(super) fn to_integer(value: Value) -> Result<BigInt> {
    match as_float(value) {
        Some(float) => truncate(float).with_context(|| format!("{value} is no integer")),
        None => as_integer(value).with_context(|| format!("a {} is no number", value.get_type())),
    }
}

pub(super) fn to_float(value: Value) -> Result<f64> {
    match UnpackFloat::unpack_value(value).ok().flatten() {
        Some(float) if float.0.is_finite() || as_float(value).is_some() => Ok(float.0),
        Some(_) => bail!("the integer is too large for a float"),
        None => bail!("a {} is no number", value.get_type()),
    }
}

/// Refuses an integer that would become infinite beside a float.
pub(super) fn check_operands<'v>(left: Value<'v>, right: Value<'v>) -> Result<()> {
    for (float, other) in [(left, right), (right, left)] {
        if as_float(float).is_some() && other.get_type() == "int" {
            to_float(other)?;
        }
    }
    Ok(())
}

/// The exact order, if one is an integer and the other a float. `nan` is above all.
pub(super) fn compare_mixed(left: Value, right: Value) -> Option<Ordering> {
    let against = |float: f64, other: Value| {
        let integer = as_integer(other)?;
        Some(match truncate(float) {
            Some(whole) => whole.cmp(&integer).then(float.fract().partial_cmp(&0.0)?),
            None => float.partial_cmp(&0.0).unwrap_or(Ordering::Greater),
        })
    };
    match as_float(left) {
        Some(float) => against(float, right),
        None => against(as_float(right)?, left).map(Ordering::reverse),
    }
}

pub(super) fn shift_left<'v>(
    left: Value<'v>,
    right: Value<'v>,
    heap: Heap<'v>,
) -> starlark::Result<Value<'v>> {
    match (as_integer(left), right.unpack_i32().map(u32::try_from)) {
        (Some(integer), Some(Ok(count @ ..=MAX_SHIFT))) => Ok(heap.alloc(integer << count)),
        (Some(_), Some(Ok(count))) => {
            Err(anyhow!("cannot shift by {count}; the limit is {MAX_SHIFT}").into())
        }
        _ => left.left_shift(right, heap),
    }
}

/// Of floats, a remainder of zero has the sign of the dividend.
pub(super) fn remainder<'v>(
    left: Value<'v>,
    right: Value<'v>,
    heap: Heap<'v>,
) -> starlark::Result<Value<'v>> {
    let result = left.percent(right, heap)?;
    Ok(if as_float(result) == Some(0.0) { heap.alloc(0.0_f64.copysign(to_float(left)?)) } else { result })
}

/// With base 0, a prefix names the base.
fn parse_integer(text: &str, base: u32) -> Option<BigInt> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let prefixed = match unsigned.as_bytes() {
        [b'0', b'b' | b'B', ..] => Some(2),
        [b'0', b'o' | b'O', ..] => Some(8),
        [b'0', b'x' | b'X', ..] => Some(16),
        _ => None,
    };
    let (digits, base) = match prefixed {
        Some(prefixed) if base == 0 || base == prefixed => (&unsigned[2..], prefixed),
        _ if base != 0 => (unsigned, base),
        _ if unsigned.len() > 1 && unsigned.starts_with('0') => return None,
        _ => (unsigned, 10),
    };
    let digits = digits.chars().all(|digit| digit.is_digit(base)).then_some(digits)?;
    BigInt::parse_bytes(digits.as_bytes(), base).map(|size| if text.starts_with('-') { -size } else { size })
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn int<'v>(#[starlark(require = pos)] x: Value<'v>, base: Option<u32>) -> anyhow::Result<BigInt> {
        match (x.unpack_str(), base) {
            (Some(text), None | Some(0 | 2..=36)) => {
                let base = base.unwrap_or(10);
                parse_integer(text, base)
                    .with_context(|| format!("{:?} is no integer in base {base}", readable(text)))
            }
            (Some(_), Some(base)) => bail!("the base must be 0, or from 2 to 36, and is {base}"),
            (None, Some(_)) => bail!("only a string can be given with a base"),
            (None, None) => x.unpack_bool().map_or_else(|| to_integer(x), |flag| Ok(u8::from(flag).into())),
        }
    }

    fn float<'v>(#[starlark(require = pos)] x: Option<Value<'v>>) -> anyhow::Result<f64> {
        let Some(x) = x else { return Ok(0.0) };
        let Some(text) = x.unpack_str() else {
            return x.unpack_bool().map_or_else(|| to_float(x), |flag| Ok(u8::from(flag).into()));
        };
        let float = text.trim_start_matches(|character| character <= ' ').parse::<f64>().ok();
        float
            .filter(|float| float.is_finite() || !text.contains(|character: char| character.is_ascii_digit()))
            .with_context(|| format!("{:?} is no float, or is too large for one", readable(text)))
    }
}
