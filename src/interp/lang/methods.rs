//! The methods of strings and collections in which Bazel differs from the crate.
//!
//! Strings hold bytes, so only ASCII has case, letters, digits or spaces.

use allocative::Allocative;
use anyhow::{Context, Result, anyhow, bail};
use starlark::collections::SmallMap;
use starlark::environment::{Methods, MethodsBuilder};
use starlark::eval::Evaluator;
use starlark::values::dict::DictRef;
use starlark::values::list::{AllocList, ListRef};
use starlark::values::none::{NoneOr, NoneType};
use starlark::values::tuple::UnpackTuple;
use starlark::values::{
    Coerce, Freeze, Heap, NoSerialize, ProvidesStaticType, StarlarkValue, Trace, Value, ValueLifetimeless,
    ValueLike, starlark_value,
};
use starlark::{methods_static, starlark_complex_value, starlark_module};

use super::structs::{self, Struct};
use super::{format, json};

/// The methods whose receiver is wrapped. Each is defined below.
pub(in crate::interp) const ADAPTED_METHODS: &[&str] = &[
    "format",
    "get",
    "split",
    "rsplit",
    "replace",
    "strip",
    "lstrip",
    "rstrip",
    "pop",
    "setdefault",
    "elems",
    "lower",
    "upper",
    "capitalize",
    "title",
    "isalnum",
    "isalpha",
    "isdigit",
    "isspace",
    "islower",
    "isupper",
    "union",
    "intersection",
    "difference",
    "isdisjoint",
    "intersection_update",
    "difference_update",
    "symmetric_difference_update",
];

/// Methods that structs had before Bazel 8. Wrapping keeps them out of `dir`.
pub(in crate::interp) const STRUCT_METHODS: &[&str] = &["to_json", "to_proto"];

#[derive(Debug, Trace, Coerce, Freeze, ProvidesStaticType, NoSerialize, Allocative)]
#[repr(C)]
struct ReceiverGen<V: ValueLifetimeless>(V);

starlark_complex_value!(Receiver);
display_as!(ReceiverGen<V>, "<method receiver>");
methods_static!(METHODS = methods);

#[starlark_value(type = "method_receiver")]
impl<'v, V: ValueLike<'v>> StarlarkValue<'v> for ReceiverGen<V>
where
    Self: ProvidesStaticType<'v>,
{
    fn get_methods() -> Option<&'static Methods> {
        Some(METHODS.methods())
    }

    fn slice(
        &self,
        start: Option<Value<'v>>,
        stop: Option<Value<'v>>,
        stride: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> starlark::Result<Value<'v>> {
        let [start, stop, stride] = [start, stop, stride].map(|bound| bound.filter(|bound| !bound.is_none()));
        self.0.to_value().slice(start, stop, stride, heap)
    }
}

pub(super) fn adapt<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    match value.get_type() {
        "string" | "dict" | "list" | "set" => heap.alloc(ReceiverGen(value)),
        _ => value,
    }
}

pub(super) fn adapt_struct<'v>(value: Value<'v>, heap: Heap<'v>) -> Value<'v> {
    let is_plain = |record: &Struct| record.fields().all(|(name, _)| !STRUCT_METHODS.contains(&name));
    if Struct::from_value(value).is_some_and(is_plain) { heap.alloc(ReceiverGen(value)) } else { value }
}

impl<'v> Receiver<'v> {
    fn text(&self) -> Result<&'v str> {
        self.0
            .unpack_str()
            .with_context(|| format!("this method is for strings, not a {}", self.0.get_type()))
    }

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
        others.iter().try_fold(copy, |set, other| ReceiverGen(set).call(name, &[*other], eval))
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

    fn all(&self, test: fn(&u8) -> bool) -> Result<bool> {
        self.text().map(|text| !text.is_empty() && text.as_bytes().iter().all(test))
    }

    fn has_only(&self, case: fn(&u8) -> bool) -> Result<bool> {
        let mut letters = self.text()?.bytes().filter(u8::is_ascii_alphabetic).peekable();
        Ok(letters.peek().is_some() && letters.all(|letter| case(&letter)))
    }
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r' | 0x1c..=0x1f)
}

fn stripped(chars: NoneOr<&str>) -> impl Fn(char) -> bool {
    move |character| match chars {
        NoneOr::Other(chars) => chars.contains(character),
        NoneOr::None => u8::try_from(character).is_ok_and(|byte| is_space(&byte)),
    }
}

/// How many parts a split may give.
fn part_limit(separator: &str, maxsplit: NoneOr<i32>) -> Result<usize> {
    if separator.is_empty() {
        bail!("the separator is empty");
    }
    Ok(maxsplit
        .into_option()
        .and_then(|count| usize::try_from(count).ok())
        .map_or(usize::MAX, |count| count + 1))
}

#[starlark_module]
fn methods(builder: &mut MethodsBuilder) {
    fn format<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(kwargs)] kwargs: SmallMap<&str, Value<'v>>,
    ) -> anyhow::Result<String> {
        format::braces(this.text()?, &args.items, &kwargs)
    }

    fn split<'v>(
        this: &Receiver<'v>,
        sep: &str,
        #[starlark(default = NoneOr::None)] maxsplit: NoneOr<i32>,
    ) -> anyhow::Result<Vec<&'v str>> {
        Ok(this.text()?.splitn(part_limit(sep, maxsplit)?, sep).collect())
    }

    fn rsplit<'v>(
        this: &Receiver<'v>,
        sep: &str,
        #[starlark(default = NoneOr::None)] maxsplit: NoneOr<i32>,
    ) -> anyhow::Result<Vec<&'v str>> {
        let mut parts: Vec<_> = this.text()?.rsplitn(part_limit(sep, maxsplit)?, sep).collect();
        parts.reverse();
        Ok(parts)
    }

    fn replace<'v>(
        this: &Receiver<'v>,
        old: &str,
        new: &str,
        #[starlark(default = -1)] count: i32,
    ) -> anyhow::Result<String> {
        Ok(this.text()?.replacen(old, new, usize::try_from(count).unwrap_or(usize::MAX)))
    }

    fn strip<'v>(
        this: &Receiver<'v>,
        #[starlark(default = NoneOr::None)] chars: NoneOr<&str>,
    ) -> anyhow::Result<&'v str> {
        Ok(this.text()?.trim_matches(stripped(chars)))
    }

    fn lstrip<'v>(
        this: &Receiver<'v>,
        #[starlark(default = NoneOr::None)] chars: NoneOr<&str>,
    ) -> anyhow::Result<&'v str> {
        Ok(this.text()?.trim_start_matches(stripped(chars)))
    }

    fn rstrip<'v>(
        this: &Receiver<'v>,
        #[starlark(default = NoneOr::None)] chars: NoneOr<&str>,
    ) -> anyhow::Result<&'v str> {
        Ok(this.text()?.trim_end_matches(stripped(chars)))
    }

    fn elems<'v>(this: &Receiver<'v>, heap: Heap<'v>) -> anyhow::Result<Value<'v>> {
        Ok(heap.alloc(AllocList(this.text()?.chars())))
    }

    fn lower<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        Ok(this.text()?.to_ascii_lowercase())
    }

    fn upper<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        Ok(this.text()?.to_ascii_uppercase())
    }

    fn capitalize<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        let mut text = this.text()?.to_ascii_lowercase();
        if let Some(first) = text.get_mut(..1) {
            first.make_ascii_uppercase();
        }
        Ok(text)
    }

    fn title<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        let mut in_word = false;
        let recase = |letter: char| {
            let continues = std::mem::replace(&mut in_word, letter.is_alphabetic());
            if continues { letter.to_ascii_lowercase() } else { letter.to_ascii_uppercase() }
        };
        Ok(this.text()?.chars().map(recase).collect())
    }

    fn isalnum<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.all(u8::is_ascii_alphanumeric)
    }

    fn isalpha<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.all(u8::is_ascii_alphabetic)
    }

    fn isdigit<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.all(u8::is_ascii_digit)
    }

    fn isspace<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.all(is_space)
    }

    fn islower<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.has_only(u8::is_ascii_lowercase)
    }

    fn isupper<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.has_only(u8::is_ascii_uppercase)
    }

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

    fn to_json<'v>(this: &Receiver<'v>, heap: Heap<'v>) -> anyhow::Result<String> {
        json::encode(this.0, heap)
    }

    fn to_proto<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        structs::proto_text(this.0)
    }
}
