//! How values compare, and the functions that order them.

use std::cmp::Ordering;

use anyhow::anyhow;
use starlark::environment::GlobalsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::Value;
use starlark::values::list::ListRef;
use starlark::values::none::NoneOr;
use starlark::values::tuple::{TupleRef, UnpackTuple};

use super::limits::{self, MAX_VALUE_DEPTH};
use super::numbers;

pub(super) fn equals<'v>(left: Value<'v>, right: Value<'v>) -> starlark::Result<bool> {
    numbers::compare_mixed(left, right).map_or_else(|| left.equals(right), |order| Ok(order.is_eq()))
}

pub(super) fn compare<'v>(mut left: Value<'v>, mut right: Value<'v>) -> starlark::Result<Ordering> {
    if let (Some(left), Some(right)) = (left.unpack_i32(), right.unpack_i32()) {
        return Ok(left.cmp(&right));
    }
    'descend: for _ in 0..=MAX_VALUE_DEPTH {
        let lists = || Some((ListRef::from_value(left)?.content(), ListRef::from_value(right)?.content()));
        let tuples = || Some((TupleRef::from_value(left)?.content(), TupleRef::from_value(right)?.content()));
        let Some((lefts, rights)) = lists().or_else(tuples) else {
            return numbers::compare_mixed(left, right).map_or_else(|| left.compare(right), Ok);
        };
        // Items that are equal need have no order.
        for (ours, theirs) in lefts.iter().zip(rights) {
            if !equals(*ours, *theirs)? {
                (left, right) = (*ours, *theirs);
                continue 'descend;
            }
        }
        return Ok(lefts.len().cmp(&rights.len()));
    }
    Err(anyhow!("cannot compare values that nest more than {MAX_VALUE_DEPTH} deep").into())
}

/// An item, after what it is ordered by.
type Keyed<'v> = (Value<'v>, Value<'v>);

fn keyed<'v>(
    items: Vec<Value<'v>>,
    key: NoneOr<Value<'v>>,
    eval: &mut Evaluator<'v, '_, '_>,
) -> starlark::Result<Vec<Keyed<'v>>> {
    let pair =
        |item| Ok((key.into_option().map_or(Ok(item), |key| eval.eval_function(key, &[item], &[]))?, item));
    items.into_iter().map(pair).collect()
}

/// A stable sort. That of the standard library cannot stop at an error, and may panic if it is not told the truth.
fn merge_sort<'v>(
    items: &mut [Keyed<'v>],
    first: Ordering,
    spare: &mut Vec<Keyed<'v>>,
) -> starlark::Result<()> {
    let middle = items.len() / 2;
    if middle == 0 {
        return Ok(());
    }
    merge_sort(&mut items[..middle], first, spare)?;
    merge_sort(&mut items[middle..], first, spare)?;
    spare.clear();
    spare.extend_from_slice(&items[..middle]);
    let (mut written, mut later) = (0, middle);
    for earlier in spare.iter() {
        while later < items.len() && compare(items[later].0, earlier.0)? == first {
            items[written] = items[later];
            (written, later) = (written + 1, later + 1);
        }
        items[written] = *earlier;
        written += 1;
    }
    Ok(())
}

/// The first of the arguments, or of the items of the only one, that no other comes before.
fn extreme<'v>(
    arguments: Vec<Value<'v>>,
    key: NoneOr<Value<'v>>,
    first: Ordering,
    eval: &mut Evaluator<'v, '_, '_>,
) -> starlark::Result<Value<'v>> {
    let items =
        if let [iterable] = arguments[..] { limits::items(iterable, eval.heap())? } else { arguments };
    let mut items = keyed(items, key, eval)?.into_iter();
    let mut best = items.next().ok_or_else(|| anyhow!("there must be at least one item"))?;
    for item in items {
        if compare(item.0, best.0)? == first {
            best = item;
        }
    }
    Ok(best.1)
}

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn sorted<'v>(
        #[starlark(require = pos)] iterable: Value<'v>,
        #[starlark(default = NoneOr::None)] key: NoneOr<Value<'v>>,
        #[starlark(require = named, default = false)] reverse: bool,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Vec<Value<'v>>> {
        let mut items = keyed(limits::items(iterable, eval.heap())?, key, eval)?;
        merge_sort(&mut items, if reverse { Ordering::Greater } else { Ordering::Less }, &mut Vec::new())?;
        Ok(items.into_iter().map(|(_, item)| item).collect())
    }

    fn min<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] key: NoneOr<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        extreme(args.items, key, Ordering::Less, eval)
    }

    fn max<'v>(
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(require = named, default = NoneOr::None)] key: NoneOr<Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> starlark::Result<Value<'v>> {
        extreme(args.items, key, Ordering::Greater, eval)
    }
}
