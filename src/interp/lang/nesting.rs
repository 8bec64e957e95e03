//! Finds values that nest too deeply to be frozen, which the crate does by recursion.

use std::collections::HashSet;

use starlark::values::dict::DictRef;
use starlark::values::list::ListRef;
use starlark::values::tuple::TupleRef;
use starlark::values::{Value, ValueIdentity};

use super::{MAX_VALUE_DEPTH, Struct};

pub(in crate::interp) fn is_shallow(value: Value) -> bool {
    fits(value, MAX_VALUE_DEPTH, &mut HashSet::new())
}

fn fits<'v>(value: Value<'v>, room: usize, seen: &mut HashSet<ValueIdentity<'v>>) -> bool {
    if value.unpack_frozen().is_some() || value.unpack_str().is_some() || !seen.insert(value.identity()) {
        return true;
    }
    let mut inner = |item| room > 0 && fits(item, room - 1, seen);
    if let Some(items) = ListRef::from_value(value)
        .map(ListRef::content)
        .or_else(|| Some(TupleRef::from_value(value)?.content()))
    {
        items.iter().copied().all(inner)
    } else if let Some(dict) = DictRef::from_value(value) {
        dict.iter().all(|(key, item)| inner(key) && inner(item))
    } else {
        Struct::from_value(value).is_none_or(|record| record.fields().all(|(_, item)| inner(item)))
    }
}
