//! The methods that look for one string in a part of another. The crate's find no empty string
//! past the end, and never finish counting it.

use anyhow::{Context, Result};
use starlark::environment::MethodsBuilder;
use starlark::starlark_module;
use starlark::values::none::NoneOr;
use starlark::values::tuple::UnpackTuple;
use starlark::values::{UnpackValue, Value};
use starlark_syntax::fast_string;

use super::Receiver;
use crate::byte_text::readable;

type Bound = NoneOr<i32>;

#[derive(Clone, Copy)]
enum Side {
    First,
    Last,
}

impl<'v> Receiver<'v> {
    /// The part between two bounds, and where it starts. Bounds that cross leave an empty part.
    fn part(&self, start: Bound, end: Bound) -> (&'v str, usize) {
        let (text, start) = (self.text(), start.into_option());
        match fast_string::convert_str_indices(text, start, end.into_option()) {
            Some(part) => (part.haystack, part.start.0),
            None => {
                let (length, start) = (fast_string::len(text).0, start.unwrap_or_default());
                let distance = start.unsigned_abs() as usize;
                ("", if start < 0 { length.saturating_sub(distance) } else { distance.min(length) })
            }
        }
    }

    fn position(&self, side: Side, wanted: &str, start: Bound, end: Bound) -> Option<usize> {
        let (part, offset) = self.part(start, end);
        let found = match side {
            Side::First => part.find(wanted),
            Side::Last => part.rfind(wanted),
        };
        Some(offset + fast_string::len(&part[..found?]).0)
    }

    fn find(&self, side: Side, wanted: &str, start: Bound, end: Bound) -> Result<i64> {
        Ok(self.position(side, wanted, start, end).map_or(Ok(-1), i64::try_from)?)
    }

    fn index(&self, side: Side, wanted: &str, start: Bound, end: Bound) -> Result<usize> {
        self.position(side, wanted, start, end)
            .with_context(|| format!("the substring {:?} is not found", readable(wanted)))
    }
}

/// Tests a string, or each in a tuple.
fn any_affix(affixes: Value, test: impl Fn(&str) -> bool) -> starlark::Result<bool> {
    match affixes.unpack_str() {
        Some(affix) => Ok(test(affix)),
        None => Ok(UnpackTuple::<&str>::unpack_value_err(affixes)?.into_iter().any(test)),
    }
}

#[starlark_module]
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn count<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: &str,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> anyhow::Result<usize> {
        Ok(this.part(start, end).0.matches(sub).count())
    }

    fn find<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: &str,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> anyhow::Result<i64> {
        this.find(Side::First, sub, start, end)
    }

    fn rfind<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: &str,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> anyhow::Result<i64> {
        this.find(Side::Last, sub, start, end)
    }

    fn index<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: &str,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> anyhow::Result<usize> {
        this.index(Side::First, sub, start, end)
    }

    fn rindex<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: &str,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> anyhow::Result<usize> {
        this.index(Side::Last, sub, start, end)
    }

    fn startswith<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: Value<'v>,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> starlark::Result<bool> {
        any_affix(sub, |prefix| this.part(start, end).0.starts_with(prefix))
    }

    fn endswith<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos)] sub: Value<'v>,
        #[starlark(require = pos, default = NoneOr::None)] start: Bound,
        #[starlark(require = pos, default = NoneOr::None)] end: Bound,
    ) -> starlark::Result<bool> {
        any_affix(sub, |suffix| this.part(start, end).0.ends_with(suffix))
    }
}
