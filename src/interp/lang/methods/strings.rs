//! The methods of strings. These hold bytes, so only ASCII has case, letters or digits.

use anyhow::{Result, bail};
use starlark::collections::SmallMap;
use starlark::environment::MethodsBuilder;
use starlark::eval::Evaluator;
use starlark::starlark_module;
use starlark::values::list::AllocList;
use starlark::values::none::NoneOr;
use starlark::values::tuple::UnpackTuple;
use starlark::values::{Heap, Value};

use super::Receiver;
use crate::interp::lang::format;
use crate::interp::lang::repr::Printing;
use crate::interp::scope::Scope;
use crate::release::Feature;

impl Receiver<'_> {
    fn all(&self, test: fn(&u8) -> bool) -> Result<bool> {
        Ok(!self.text().is_empty() && self.text().as_bytes().iter().all(test))
    }

    fn has_only(&self, case: fn(&u8) -> bool) -> Result<bool> {
        let mut letters = self.text().bytes().filter(u8::is_ascii_alphabetic).peekable();
        Ok(letters.peek().is_some() && letters.all(|letter| case(&letter)))
    }
}

/// Which characters `strip` takes off.
fn stripped<'a>(chars: NoneOr<&'a str>, eval: &Evaluator) -> Result<impl Fn(char) -> bool + use<'a>> {
    const SPACES: &str = " \t\n\x0b\x0c\r\x1c\x1d\x1e\x1f";
    const LATIN_1_SPACES: &str = " \t\n\x0b\x0c\r\x1c\x1d\x1e\x1f\u{85}\u{a0}";
    let chars = match chars {
        NoneOr::Other(chars) => chars,
        NoneOr::None if Scope::of(eval)?.release().has(Feature::Utf8Strings) => SPACES,
        NoneOr::None => LATIN_1_SPACES,
    };
    Ok(move |character| chars.contains(character))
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
pub(super) fn methods(builder: &mut MethodsBuilder) {
    fn splitlines<'v>(
        this: &Receiver<'v>,
        #[starlark(require = pos, default = false)] keepends: bool,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<Value<'v>> {
        let (mut rest, mut lines) = (this.text(), Vec::new());
        // Some releases stop at the byte 0x85, which is part of many characters in UTF-8, and drop the rest.
        if !Scope::of(eval)?.release().has(Feature::WholeLines) {
            rest = rest.split('\u{85}').next().unwrap_or_default();
        }
        while !rest.is_empty() {
            let end = rest.find(['\n', '\r']).unwrap_or(rest.len());
            let next = rest.len().min(end + if rest[end..].starts_with("\r\n") { 2 } else { 1 });
            lines.push(&rest[..if keepends { next } else { end }]);
            rest = &rest[next..];
        }
        Ok(eval.heap().alloc(AllocList(lines)))
    }

    fn format<'v>(
        this: &Receiver<'v>,
        #[starlark(args)] args: UnpackTuple<Value<'v>>,
        #[starlark(kwargs)] kwargs: SmallMap<&str, Value<'v>>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<String> {
        format::braces(this.text(), &args.items, &kwargs, Printing::of(eval))
    }

    fn split<'v>(
        this: &Receiver<'v>,
        sep: &str,
        #[starlark(default = NoneOr::None)] maxsplit: NoneOr<i32>,
    ) -> anyhow::Result<Vec<&'v str>> {
        Ok(this.text().splitn(part_limit(sep, maxsplit)?, sep).collect())
    }

    fn rsplit<'v>(
        this: &Receiver<'v>,
        sep: &str,
        #[starlark(default = NoneOr::None)] maxsplit: NoneOr<i32>,
    ) -> anyhow::Result<Vec<&'v str>> {
        let mut parts: Vec<_> = this.text().rsplitn(part_limit(sep, maxsplit)?, sep).collect();
        parts.reverse();
        Ok(parts)
    }

    fn replace<'v>(
        this: &Receiver<'v>,
        old: &str,
        new: &str,
        #[starlark(default = -1)] count: i32,
    ) -> anyhow::Result<String> {
        Ok(this.text().replacen(old, new, usize::try_from(count).unwrap_or(usize::MAX)))
    }

    fn strip<'v>(
        this: &Receiver<'v>,
        #[starlark(default = NoneOr::None)] chars: NoneOr<&str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<&'v str> {
        Ok(this.text().trim_matches(stripped(chars, eval)?))
    }

    fn lstrip<'v>(
        this: &Receiver<'v>,
        #[starlark(default = NoneOr::None)] chars: NoneOr<&str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<&'v str> {
        Ok(this.text().trim_start_matches(stripped(chars, eval)?))
    }

    fn rstrip<'v>(
        this: &Receiver<'v>,
        #[starlark(default = NoneOr::None)] chars: NoneOr<&str>,
        eval: &mut Evaluator<'v, '_, '_>,
    ) -> anyhow::Result<&'v str> {
        Ok(this.text().trim_end_matches(stripped(chars, eval)?))
    }

    fn elems<'v>(this: &Receiver<'v>, heap: Heap<'v>) -> anyhow::Result<Value<'v>> {
        Ok(heap.alloc(AllocList(this.text().chars())))
    }

    fn lower<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        Ok(this.text().to_ascii_lowercase())
    }

    fn upper<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        Ok(this.text().to_ascii_uppercase())
    }

    fn capitalize<'v>(this: &Receiver<'v>) -> anyhow::Result<String> {
        let mut text = this.text().to_ascii_lowercase();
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
        Ok(this.text().chars().map(recase).collect())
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
        let is_space = |character| matches!(character, ' ' | '\t'..='\r' | '\u{85}' | '\u{a0}');
        Ok(!this.text().is_empty() && this.text().chars().all(is_space))
    }

    fn istitle<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        let words = this.text().as_bytes().split(|byte| !byte.is_ascii_alphabetic());
        let mut words = words.filter_map(<[u8]>::split_first).peekable();
        Ok(words.peek().is_some()
            && words
                .all(|(first, rest)| first.is_ascii_uppercase() && rest.iter().all(u8::is_ascii_lowercase)))
    }

    fn islower<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.has_only(u8::is_ascii_lowercase)
    }

    fn isupper<'v>(this: &Receiver<'v>) -> anyhow::Result<bool> {
        this.has_only(u8::is_ascii_uppercase)
    }
}
