//! `json.decode`. Unlike `serde_json` it takes bytes that are no UTF-8, and half a surrogate pair.

use anyhow::{Context, Result, bail};
use num_bigint::BigInt;
use serde_json::Value as Json;
use starlark::values::dict::AllocDict;
use starlark::values::list::AllocList;
use starlark::values::{Heap, Value};

use crate::byte_text::widen;
use crate::interp::lang::limits::MAX_VALUE_DEPTH;

/// What `\u00e9` and its kin become.
#[derive(Clone, Copy)]
pub(super) enum Escapes {
    AsUtf8,
    AsCharacters,
}

pub(super) fn decode<'v>(text: &str, escapes: Escapes, heap: Heap<'v>) -> Result<Value<'v>> {
    let mut decoder = Decoder { rest: text, escapes, heap };
    let value = decoder.value(0).and_then(|value| match decoder.peek() {
        None => Ok(value),
        Some(_) => bail!("more follows the value"),
    });
    value.with_context(|| {
        let read = &text[..text.len() - decoder.rest.len()];
        let column = read.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        format!("invalid JSON at line {}, column {column}", read.matches('\n').count() + 1)
    })
}

pub(in crate::interp) fn from_json<'v>(json: &Json, heap: Heap<'v>) -> Result<Value<'v>> {
    decode(&widen(json.to_string().as_bytes()), Escapes::AsUtf8, heap)
}

struct Decoder<'a, 'v> {
    rest: &'a str,
    escapes: Escapes,
    heap: Heap<'v>,
}

impl<'v> Decoder<'_, 'v> {
    /// The next byte that is no space.
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\r', '\n']);
        self.rest.bytes().next()
    }

    fn take(&mut self, word: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(word).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Result<Value<'v>> {
        if depth > MAX_VALUE_DEPTH {
            bail!("it nests more than {MAX_VALUE_DEPTH} deep");
        }
        Ok(match self.peek().context("it ends too soon")? {
            b'"' => self.string()?,
            b'-' | b'0'..=b'9' => self.number()?,
            b'[' => self.heap.alloc(AllocList(self.items("]", |decoder| decoder.value(depth + 1))?)),
            b'{' => self.heap.alloc(AllocDict(self.items("}", |decoder| {
                let name = decoder.string()?;
                if !decoder.take(":") {
                    bail!("a colon must follow the name");
                }
                Ok((name, decoder.value(depth + 1)?))
            })?)),
            _ if self.take("null") => Value::new_none(),
            _ if self.take("true") => Value::new_bool(true),
            _ if self.take("false") => Value::new_bool(false),
            _ => bail!("a value must stand here"),
        })
    }

    /// From the opening bracket to `close`.
    fn items<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.rest = &self.rest[1..];
        let mut items = Vec::new();
        while !self.take(close) {
            if !items.is_empty() && !self.take(",") {
                bail!("a comma or {close} must stand here");
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn number(&mut self) -> Result<Value<'v>> {
        let length = self.rest.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c));
        let (text, rest) = self.rest.split_at(length.unwrap_or(self.rest.len()));
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let has_digits = text.split('.').skip(1).all(|part| part.starts_with(|c: char| c.is_ascii_digit()));
        let value = match unsigned {
            [b'0', b'0'..=b'9', ..] | [b'.' | b'+' | b'-', ..] => None,
            _ if text.contains(['.', 'e', 'E']) => {
                text.parse::<f64>().ok().filter(|_| has_digits).map(|float| self.heap.alloc(float))
            }
            _ => text.parse::<BigInt>().ok().map(|integer| self.heap.alloc(integer)),
        };
        let value = value.with_context(|| format!("{text} is no number"))?;
        self.rest = rest;
        Ok(value)
    }

    fn string(&mut self) -> Result<Value<'v>> {
        if !self.take("\"") {
            bail!("a string must stand here");
        }
        let mut text = String::new();
        loop {
            let end = self.rest.bytes().position(|byte| matches!(byte, b'"' | b'\\' | ..b' '));
            let plain;
            (plain, self.rest) = self.rest.split_at(end.context("the string does not end")?);
            text.push_str(plain);
            let (character, length) = match self.rest.as_bytes() {
                [b'"', ..] => {
                    self.rest = &self.rest[1..];
                    return Ok(self.heap.alloc(text));
                }
                [b'\\', b'u', ..] => {
                    self.unicode_escapes(&mut text)?;
                    continue;
                }
                [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => (char::from(*same), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                [b'\\', ..] => bail!("there is no such escape"),
                _ => bail!("a control character in a string must be escaped"),
            };
            text.push(character);
            self.rest = &self.rest[length..];
        }
    }

    /// Reads all that follow each other, for two may make one character.
    fn unicode_escapes(&mut self, text: &mut String) -> Result<()> {
        let mut units = Vec::new();
        while let Some(after) = self.rest.strip_prefix("\\u") {
            let digits = after.get(..4).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
            units.push(u16::from_str_radix(digits.context("four hex digits must follow \\u")?, 16)?);
            self.rest = &after[4..];
        }
        let characters = String::from_utf16_lossy(&units);
        match self.escapes {
            Escapes::AsUtf8 => text.push_str(&widen(characters.as_bytes())),
            Escapes::AsCharacters => text.push_str(&characters),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use starlark::environment::Module;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn takes_what_serde_json_takes(
            text in r#"(\[|\]|\{"a":|\}|,|"|"é"|\\|\\u00e9|\\n|-|0|1|\.|e|\+|null|true| ){0,7}"#
        ) {
            let is_taken = Module::with_temp_heap(|module| decode(&text, Escapes::AsUtf8, module.heap()).is_ok());
            prop_assert_eq!(is_taken, serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok());
        }
    }
}
