//! `json.encode`, with Bazel's output: keys sorted, bytes passed through.

use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail};
use starlark::values::dict::DictRef;
use starlark::values::{Heap, Value};

use crate::interp::lang::limits::{self, MAX_VALUE_DEPTH};
use crate::interp::lang::numbers;
use crate::interp::lang::repr::Printing;
use crate::interp::lang::structs::Struct;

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
                "float" if numbers::as_float(value).is_some_and(|float| !float.is_finite()) => {
                    bail!("cannot encode {value} as JSON");
                }
                "bazel_module_tag" => {
                    let (names, heap) = (value.dir_attr(), self.heap);
                    let field = |name| Some((name, value.get_attr(name, heap).ok()??));
                    self.object(names.iter().map(String::as_str).filter_map(field).collect(), depth)?;
                }
                "int" | "float" => Printing::default().write_repr(&mut self.out, value)?,
                other => {
                    let items =
                        value.iterate(self.heap).map_err(|_| anyhow!("cannot encode a {other} as JSON"))?;
                    limits::check_length(value.length().unwrap_or_default().into())?;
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
