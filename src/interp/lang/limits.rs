//! Refuses values that are too long or too deep. The crate ends the process on what it cannot
//! allocate, and freezes by recursion.

use std::collections::HashSet;

use anyhow::{Result, bail};
use starlark::values::dict::DictRef;
use starlark::values::list::ListRef;
use starlark::values::tuple::TupleRef;
use starlark::values::{Heap, Value, ValueIdentity};

/// How deep lists and dicts may nest where we walk them.
pub(in crate::interp) const MAX_VALUE_DEPTH: usize = 500;

/// How long one operation may make a string or a list.
const MAX_LENGTH: i64 = 1 << 28;

pub(super) fn check_length(length: i64) -> Result<()> {
    if length > MAX_LENGTH {
        bail!("this would make {length} items; the limit is {MAX_LENGTH}");
    }
    Ok(())
}

/// Checks the operands of `*`.
pub(super) fn check_repetition<'v>(left: Value<'v>, right: Value<'v>) -> Result<()> {
    match (left.unpack_i32(), right.unpack_i32(), left, right) {
        (None, Some(count), items, _) | (Some(count), None, _, items) => {
            check_length(i64::from(items.length().unwrap_or_default()) * i64::from(count))
        }
        _ => Ok(()),
    }
}

/// The items of any iterable. A range can have more than fit in memory.
pub(in crate::interp) fn items<'v>(iterable: Value<'v>, heap: Heap<'v>) -> starlark::Result<Vec<Value<'v>>> {
    let items = iterable.iterate(heap)?;
    check_length(iterable.length().unwrap_or_default().into())?;
    Ok(items.collect())
}

pub(in crate::interp) fn is_shallow<'v>(value: Value<'v>, heap: Heap<'v>) -> bool {
    fits(value, MAX_VALUE_DEPTH, &mut HashSet::new(), heap)
}

fn fits<'v>(value: Value<'v>, depth: usize, seen: &mut HashSet<ValueIdentity<'v>>, heap: Heap<'v>) -> bool {
    if value.unpack_frozen().is_some() || value.unpack_str().is_some() || !seen.insert(value.identity()) {
        return true;
    }
    let mut inner = |item| depth > 0 && fits(item, depth - 1, seen, heap);
    let sequence = ListRef::from_value(value).map(ListRef::content);
    if let Some(items) = sequence.or_else(|| Some(TupleRef::from_value(value)?.content())) {
        items.iter().copied().all(inner)
    } else if let Some(dict) = DictRef::from_value(value) {
        dict.iter().all(|(key, item)| inner(key) && inner(item))
    } else if value.get_type() == "struct" {
        value.dir_attr().iter().filter_map(|name| value.get_attr(name, heap).ok()?).all(inner)
    } else {
        true
    }
}
