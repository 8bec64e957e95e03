//! `str` and `repr` with Bazel's output, which rules paste into the files that they write.

use std::fmt::Write;

use anyhow::{Result, bail};
use starlark::values::dict::DictRef;
use starlark::values::list::ListRef;
use starlark::values::tuple::TupleRef;
use starlark::values::{Value, ValueLike};

use super::MAX_VALUE_DEPTH;
use super::depset::Depset;
use super::structs::Struct;

pub(in crate::interp) fn to_str(value: Value) -> Result<String> {
    let mut text = String::new();
    write_str(&mut text, value)?;
    Ok(text)
}

pub(in crate::interp) fn repr(value: Value) -> Result<String> {
    let mut text = String::new();
    write_repr(&mut text, value)?;
    Ok(text)
}

pub(super) fn write_str(out: &mut String, value: Value) -> Result<()> {
    match value.get_type() {
        "string" | "Label" | "path" => value.collect_str(out),
        _ => write_repr(out, value)?,
    }
    Ok(())
}

pub(super) fn write_repr(out: &mut String, value: Value) -> Result<()> {
    Printer { out, enclosing: Vec::new() }.value(value)
}

pub(in crate::interp) fn write_quoted(out: &mut String, text: &str) {
    out.push('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => out.extend(['\\', character]),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            ..' ' => _ = write!(out, "\\x{:02x}", u32::from(character)),
            _ => out.push(character),
        }
    }
    out.push('"');
}

struct Printer<'a, 'v> {
    out: &'a mut String,
    enclosing: Vec<Value<'v>>,
}

impl<'v> Printer<'_, 'v> {
    fn value(&mut self, value: Value<'v>) -> Result<()> {
        if let Some(text) = value.unpack_str() {
            write_quoted(self.out, text);
        } else if self.enclosing.iter().any(|outer| outer.ptr_eq(value)) {
            self.out.push_str("...");
        } else if self.enclosing.len() > MAX_VALUE_DEPTH {
            bail!("cannot print a value that nests more than {MAX_VALUE_DEPTH} deep");
        } else {
            self.enclosing.push(value);
            self.compound(value)?;
            self.enclosing.pop();
        }
        Ok(())
    }

    fn compound(&mut self, value: Value<'v>) -> Result<()> {
        if let Some(list) = ListRef::from_value(value) {
            self.items("[", list.iter(), "]", Self::value)
        } else if let Some(tuple) = TupleRef::from_value(value) {
            self.items("(", tuple.iter(), if tuple.len() == 1 { ",)" } else { ")" }, Self::value)
        } else if let Some(dict) = DictRef::from_value(value) {
            self.items("{", dict.iter(), "}", |printer, (key, item)| {
                printer.value(key)?;
                printer.out.push_str(": ");
                printer.value(item)
            })
        } else if let Some(record) = Struct::from_value(value) {
            self.items("struct(", record.fields(), ")", |printer, (name, item)| {
                printer.out.extend([name, " = "]);
                printer.value(item)
            })
        } else if let Some(depset) = Depset::from_value(value) {
            self.items("depset([", depset.items().iter().copied(), &depset.closing_text(), Self::value)
        } else if value.get_type() == "set" && !value.to_bool() {
            self.out.push_str("set()");
            Ok(())
        } else {
            value.collect_repr(self.out);
            Ok(())
        }
    }

    fn items<T>(
        &mut self,
        open: &str,
        items: impl Iterator<Item = T>,
        close: &str,
        mut print: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        self.out.push_str(open);
        for (index, item) in items.enumerate() {
            self.out.push_str(if index == 0 { "" } else { ", " });
            print(self, item)?;
        }
        self.out.push_str(close);
        Ok(())
    }
}
