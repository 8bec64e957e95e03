//! The `json` module, with Bazel's output: keys sorted, bytes passed through.

use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail};
use num_bigint::BigInt;
use serde_json::Value as Json;
use starlark::environment::GlobalsBuilder;
use starlark::starlark_module;
use starlark::values::dict::{AllocDict, DictRef};
use starlark::values::float::StarlarkFloat;
use starlark::values::list::AllocList;
use starlark::values::{Heap, Value, ValueLike};

use super::repr::write_repr;
use super::{MAX_VALUE_DEPTH, Struct};
use crate::byte_text::{narrow, widen};

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn encode<'v>(#[starlark(require = pos)] x: Value<'v>, heap: Heap<'v>) -> anyhow::Result<String> {
        self::encode(x, heap)
    }

    fn encode_indent<'v>(
        #[starlark(require = pos)] x: Value<'v>,
        #[starlark(require = named, default = "")] prefix: &str,
        #[starlark(require = named, default = "\t")] indent: &str,
        heap: Heap<'v>,
    ) -> anyhow::Result<String> {
        Ok(indented(&self::encode(x, heap)?, prefix, indent))
    }

    fn indent(
        #[starlark(require = pos)] s: &str,
        #[starlark(require = named, default = "")] prefix: &str,
        #[starlark(require = named, default = "\t")] indent: &str,
    ) -> anyhow::Result<String> {
        parse(s)?;
        Ok(indented(s, prefix, indent))
    }

    fn decode<'v>(
        #[starlark(require = pos)] x: &str,
        default: Option<Value<'v>>,
        heap: Heap<'v>,
    ) -> anyhow::Result<Value<'v>> {
        parse(x).map(|json| from_json(&json, heap)).or_else(|error| default.ok_or(error))
    }
}

/// `serde_json` refuses nesting past 128 levels, which bounds the recursion of `from_json`.
fn parse(wide: &str) -> Result<Json> {
    serde_json::from_str(&String::from_utf8_lossy(&narrow(wide))).context("invalid JSON")
}

pub(in crate::interp) fn from_json<'v>(json: &Json, heap: Heap<'v>) -> Value<'v> {
    let text = |text: &str| heap.alloc(&*widen(text.as_bytes()));
    match json {
        Json::Null => Value::new_none(),
        Json::Bool(flag) => Value::new_bool(*flag),
        Json::Number(number) => {
            let digits = number.to_string();
            let float = || heap.alloc(digits.parse().unwrap_or(f64::INFINITY));
            digits.parse::<BigInt>().map_or_else(|_| float(), |integer| heap.alloc(integer))
        }
        Json::String(string) => text(string),
        Json::Array(items) => heap.alloc(AllocList(items.iter().map(|item| from_json(item, heap)))),
        Json::Object(fields) => {
            heap.alloc(AllocDict(fields.iter().map(|(name, item)| (text(name), from_json(item, heap)))))
        }
    }
}

pub(in crate::interp) fn encode<'v>(value: Value<'v>, heap: Heap<'v>) -> Result<String> {
    let mut encoder = Encoder { out: String::new(), heap };
    encoder.value(value, 0)?;
    Ok(encoder.out)
}

struct Encoder<'v> {
    out: String,
    heap: Heap<'v>,
}

impl<'v> Encoder<'v> {
    fn value(&mut self, value: Value<'v>, depth: usize) -> Result<()> {
        if depth > MAX_VALUE_DEPTH {
            bail!(
                "cannot encode a value that holds itself, or nests more than {MAX_VALUE_DEPTH} deep, as JSON"
            );
        }
        if let Some(text) = value.unpack_str() {
            self.string(text);
        } else if let Some(dict) = DictRef::from_value(value) {
            let name =
                |key: Value<'v>| key.unpack_str().context("JSON takes only strings as the keys of a dict");
            self.object(
                dict.iter().map(|(key, item)| Ok((name(key)?, item))).collect::<Result<_>>()?,
                depth,
            )?;
        } else if let Some(record) = Struct::from_value(value) {
            self.object(record.fields().collect(), depth)?;
        } else {
            match value.get_type() {
                "NoneType" => self.out.push_str("null"),
                "bool" => self.out.push_str(if value.to_bool() { "true" } else { "false" }),
                "float"
                    if value.downcast_ref::<StarlarkFloat>().is_some_and(|float| !float.0.is_finite()) =>
                {
                    bail!("cannot encode {value} as JSON");
                }
                "int" | "float" => write_repr(&mut self.out, value)?,
                other => {
                    let items =
                        value.iterate(self.heap).map_err(|_| anyhow!("cannot encode a {other} as JSON"))?;
                    self.out.push('[');
                    for (index, item) in items.enumerate() {
                        self.out.push_str(if index == 0 { "" } else { "," });
                        self.value(item, depth + 1)?;
                    }
                    self.out.push(']');
                }
            }
        }
        Ok(())
    }

    fn object(&mut self, mut fields: Vec<(&str, Value<'v>)>, depth: usize) -> Result<()> {
        fields.sort_unstable_by_key(|(name, _)| *name);
        self.out.push('{');
        for (index, (name, item)) in fields.into_iter().enumerate() {
            self.out.push_str(if index == 0 { "" } else { "," });
            self.string(name);
            self.out.push(':');
            self.value(item, depth + 1)?;
        }
        self.out.push('}');
        Ok(())
    }

    fn string(&mut self, text: &str) {
        self.out.push('"');
        for character in text.chars() {
            match character {
                '"' | '\\' => self.out.extend(['\\', character]),
                '\x08' => self.out.push_str("\\b"),
                '\x0c' => self.out.push_str("\\f"),
                '\n' => self.out.push_str("\\n"),
                '\r' => self.out.push_str("\\r"),
                '\t' => self.out.push_str("\\t"),
                ..' ' => _ = write!(self.out, "\\u{:04x}", u32::from(character)),
                _ => self.out.push(character),
            }
        }
        self.out.push('"');
    }
}

/// Lays out valid JSON, and keeps the spelling of its strings and numbers.
fn indented(json: &str, prefix: &str, indent: &str) -> String {
    let mut out = String::with_capacity(json.len() * 2);
    let newline = |out: &mut String, depth: usize| out.extend(["\n", prefix, &indent.repeat(depth)]);
    let mut depth = 0;
    let mut characters = json.chars();
    while let Some(character) = characters.next() {
        match character {
            '"' => {
                out.push('"');
                while let Some(inner) = characters.next() {
                    out.push(inner);
                    match inner {
                        '\\' => out.extend(characters.next()),
                        '"' => break,
                        _ => {}
                    }
                }
            }
            '[' | '{' => {
                out.push(character);
                characters = characters.as_str().trim_start().chars();
                if characters.as_str().starts_with([']', '}']) {
                    out.extend(characters.next());
                } else {
                    depth += 1;
                    newline(&mut out, depth);
                }
            }
            ']' | '}' => {
                depth -= 1;
                newline(&mut out, depth);
                out.push(character);
            }
            ',' => {
                out.push(',');
                newline(&mut out, depth);
            }
            ':' => out.push_str(": "),
            ' ' | '\t' | '\r' | '\n' => {}
            _ => out.push(character),
        }
    }
    out
}
