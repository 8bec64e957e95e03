//! `str` and `repr` with Bazel's output, which rules paste into the files that they write.

use std::fmt::Write;

use anyhow::{Result, bail};
use starlark::eval::Evaluator;
use starlark::values::dict::DictRef;
use starlark::values::float::StarlarkFloat;
use starlark::values::list::ListRef;
use starlark::values::tuple::TupleRef;
use starlark::values::{Value, ValueLike};

use super::depset::Depset;
use super::limits::MAX_VALUE_DEPTH;
use super::set::Set;
use super::structs::Struct;
use crate::interp::scope::Scope;
use crate::release::Feature;

/// How the release at hand prints values.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Printing {
    quotes_paths: bool,
    names_main_repo: bool,
}

impl Printing {
    pub(super) fn of(eval: &Evaluator) -> Self {
        let has = |feature| Scope::of(eval).is_ok_and(|scope| scope.release().has(feature));
        Self { quotes_paths: has(Feature::QuotedPaths), names_main_repo: has(Feature::FullLabelRepr) }
    }

    pub(super) fn str(self, value: Value) -> Result<String> {
        let mut text = String::new();
        self.write_str(&mut text, value).map(|()| text)
    }

    pub(super) fn repr(self, value: Value) -> Result<String> {
        let mut text = String::new();
        self.write_repr(&mut text, value).map(|()| text)
    }

    pub(super) fn write_str(self, out: &mut String, value: Value) -> Result<()> {
        match value.get_type() {
            "string" | "Label" | "path" => value.collect_str(out),
            _ => self.write_repr(out, value)?,
        }
        Ok(())
    }

    pub(super) fn write_repr(self, out: &mut String, value: Value) -> Result<()> {
        Printer { out, printing: self, enclosing: Vec::new() }.value(value)
    }
}

pub(super) fn write_quoted(out: &mut String, text: &str) {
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

/// The fewest digits that give the number back, with an exponent where Java's `%.17g` has one.
pub(super) fn float_text(number: f64) -> String {
    let scientific = format!("{number:e}");
    let Some((digits, Ok(exponent))) =
        scientific.split_once('e').map(|(digits, exponent)| (digits, exponent.parse::<i32>()))
    else {
        return if number.is_nan() { "nan".to_owned() } else { format!("{number:+}") };
    };
    match exponent {
        -4..17 if number.fract() == 0.0 => format!("{number:.1}"),
        -4..17 => number.to_string(),
        _ => format!("{digits}e{exponent:+03}"),
    }
}

struct Printer<'a, 'v> {
    out: &'a mut String,
    printing: Printing,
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
        } else if let Some(set) = Set::from_value(value) {
            let (open, close) = if value.to_bool() { ("set([", "])") } else { ("set(", ")") };
            self.items(open, set.elements().into_iter(), close, Self::value)
        } else if let Some(depset) = Depset::from_value(value) {
            self.items("depset([", depset.items(), &depset.closing_text(), Self::value)
        } else {
            self.plain(value);
            Ok(())
        }
    }

    fn plain(&mut self, value: Value<'v>) {
        if let Some(float) = value.downcast_ref::<StarlarkFloat>() {
            return self.out.push_str(&float_text(float.0));
        }
        let text = value.to_repr();
        if value.get_type() == "path" && self.printing.quotes_paths {
            return write_quoted(self.out, &text);
        }
        self.out.push_str(&match (value.get_type(), text.rsplit_once('.')) {
            ("Label", _) if self.printing.names_main_repo => text.replacen("Label(\"//", "Label(\"@@//", 1),
            ("function", Some((file, name))) => {
                format!("<function {name} from {}>", file.trim_start_matches('@'))
            }
            ("function", None) => format!("<built-in function {text}>"),
            _ => text,
        });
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
