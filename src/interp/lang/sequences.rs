//! `range`, and the functions that make a list of any iterable.

use std::fmt;

use allocative::Allocative;
use anyhow::{Context, Result, bail};
use starlark::environment::GlobalsBuilder;
use starlark::values::tuple::{AllocTuple, UnpackTuple};
use starlark::values::{
    Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Value, ValueLike, starlark_value,
};
use starlark::{starlark_module, starlark_simple_value};

use super::limits;

/// The crate's own overflows near the ends of 32 bits, and lets `+=` ask for all memory at once.
#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
struct Range {
    start: i64,
    stop: i64,
    step: i64,
    length: i32,
}

starlark_simple_value!(Range);

impl Range {
    fn new(start: i64, stop: i64, step: i64) -> Result<Self> {
        if step == 0 {
            bail!("the step cannot be 0");
        }
        let span = (i128::from(stop) - i128::from(start)) * i128::from(step.signum());
        let length = span.max(0).unsigned_abs().div_ceil(step.unsigned_abs().into());
        let length = length.try_into().ok().context("the length of a range must fit in 32 bits")?;
        Ok(Self { start, stop, step, length })
    }

    fn item(&self, index: i64) -> i64 {
        self.start.saturating_add(self.step.saturating_mul(index))
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.step {
            1 => write!(f, "range({}, {})", self.start, self.stop),
            step => write!(f, "range({}, {}, {step})", self.start, self.stop),
        }
    }
}

/// An index, or a bound of a slice. `None` is as none.
fn index(value: Option<Value>) -> Result<Option<i64>> {
    let number = |value: Value| value.unpack_i32().context("an index must be an integer of 32 bits");
    value.filter(|value| !value.is_none()).map(|value| number(value).map(i64::from)).transpose()
}

#[starlark_value(type = "range")]
impl<'v> StarlarkValue<'v> for Range {
    fn to_bool(&self) -> bool {
        self.length > 0
    }

    fn length(&self) -> starlark::Result<i32> {
        Ok(self.length)
    }

    fn at(&self, position: Value<'v>, heap: Heap<'v>) -> starlark::Result<Value<'v>> {
        let length = i64::from(self.length);
        let found = index(Some(position))?.filter(|index| (-length..length).contains(index));
        let found = found.with_context(|| format!("{self} has no item {position}"))?;
        Ok(heap.alloc(self.item(found.rem_euclid(length))))
    }

    fn slice(
        &self,
        start: Option<Value<'v>>,
        stop: Option<Value<'v>>,
        stride: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let (length, stride) = (i64::from(self.length), index(stride)?.unwrap_or(1));
        let (low, high) = if stride > 0 { (0, length) } else { (-1, length - 1) };
        let (first, last) = if stride > 0 { (low, high) } else { (high, low) };
        let clamp = |index: i64| (if index < 0 { index + length } else { index }).clamp(low, high);
        let start = index(start)?.map_or(first, clamp);
        let stop = index(stop)?.map_or(last, clamp).clamp(start.min(last), start.max(last));
        Ok(heap.alloc(Self::new(self.item(start), self.item(stop), self.step.saturating_mul(stride))?))
    }

    fn is_in(&self, other: Value<'v>) -> starlark::Result<bool> {
        let offset = other.unpack_i32().map(|number| i64::from(number).saturating_sub(self.start));
        Ok(offset.is_some_and(|offset| {
            offset % self.step == 0 && (0..i64::from(self.length)).contains(&(offset / self.step))
        }))
    }

    fn equals(&self, other: Value<'v>) -> starlark::Result<bool> {
        Ok(other.downcast_ref::<Self>().is_some_and(|other| {
            self.length == other.length
                && (0..self.length.min(2)).all(|index| self.item(index.into()) == other.item(index.into()))
        }))
    }

    fn radd(&self, _: Value<'v>, _: Heap<'v>) -> Option<starlark::Result<Value<'v>>> {
        limits::check_length(self.length.into()).err().map(|error| Err(error.into()))
    }

    unsafe fn iterate(&self, me: Value<'v>, _: Heap<'v>) -> starlark::Result<Value<'v>> {
        Ok(me)
    }

    unsafe fn iter_next(&self, index: usize, heap: Heap<'v>) -> Option<Value<'v>> {
        let index = i32::try_from(index).ok().filter(|index| *index < self.length)?;
        Some(heap.alloc(self.item(index.into())))
    }

    unsafe fn iter_stop(&self) {}
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn range(
        #[starlark(require = pos)] first: i32,
        #[starlark(require = pos)] stop: Option<i32>,
        #[starlark(require = pos, default = 1)] step: i32,
    ) -> anyhow::Result<Range> {
        let (start, stop) = stop.map_or((0, first), |stop| (first, stop));
        Range::new(start.into(), stop.into(), step.into())
    }

    fn list<'v>(
        #[starlark(require = pos)] x: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Vec<Value<'v>>> {
        x.map_or_else(|| Ok(Vec::new()), |iterable| limits::items(iterable, heap))
    }

    fn tuple<'v>(
        #[starlark(require = pos)] x: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let items = x.map(|iterable| limits::items(iterable, heap)).transpose()?;
        Ok(heap.alloc(AllocTuple(items.unwrap_or_default())))
    }

    fn reversed<'v>(
        #[starlark(require = pos)] sequence: Value<'v>,
        heap: Heap<'v>,
    ) -> starlark::Result<Vec<Value<'v>>> {
        Ok(limits::items(sequence, heap)?.into_iter().rev().collect())
    }

    fn enumerate<'v>(
        list: Value<'v>,
        #[starlark(default = 0)] start: i64,
        heap: Heap<'v>,
    ) -> starlark::Result<Vec<(i64, Value<'v>)>> {
        let items = limits::items(list, heap)?.into_iter();
        Ok(items.zip(0..).map(|(item, index)| (start.saturating_add(index), item)).collect())
    }

    fn zip<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Vec<Value<'v>>> {
        let columns = args.items.iter().map(|iterable| iterable.iterate(heap));
        let mut columns = columns.collect::<starlark::Result<Vec<_>>>()?;
        let rows = args.items.iter().filter_map(|iterable| iterable.length().ok()).min().unwrap_or_default();
        limits::check_length(rows.into())?;
        Ok((0..rows).map(|_| heap.alloc(AllocTuple(columns.iter_mut().filter_map(Iterator::next)))).collect())
    }
}
