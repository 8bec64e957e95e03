//! The `proto` module: a struct as the text of a protocol buffer.

use anyhow::{Result, bail};
use starlark::environment::GlobalsBuilder;
use starlark::starlark_module;
use starlark::values::dict::DictRef;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::{UnpackValue, Value};

use super::limits::MAX_VALUE_DEPTH;
use super::repr::Printing;
use super::structs::Struct;

#[starlark_module]
pub(super) fn functions(globals: &mut GlobalsBuilder) {
    fn encode_text<'v>(#[starlark(require = pos)] message: Value<'v>) -> anyhow::Result<String> {
        text(message)
    }
}

pub(super) fn text(message: Value) -> Result<String> {
    let Some(message) = Struct::from_value(message) else {
        bail!("a protocol message must be a struct, not a {}", message.get_type());
    };
    let mut out = String::new();
    message.fields().try_for_each(|(name, value)| write_field(&mut out, name, value, 0))?;
    Ok(out)
}

fn write_field<'v>(out: &mut String, name: &str, value: Value<'v>, depth: usize) -> Result<()> {
    if depth > MAX_VALUE_DEPTH {
        bail!("the message nests more than {MAX_VALUE_DEPTH} deep");
    }
    let indent = "  ".repeat(depth);
    let message = |out: &mut String, fields: &mut dyn Iterator<Item = (&str, Value<'v>)>| {
        out.extend([indent.as_str(), name, " {\n"]);
        for (name, value) in fields {
            write_field(out, name, value, depth + 1)?;
        }
        out.extend([indent.as_str(), "}\n"]);
        Ok(())
    };
    if let Some(record) = Struct::from_value(value) {
        return message(out, &mut record.fields());
    }
    if let Some(dict) = DictRef::from_value(value) {
        return dict
            .iter()
            .try_for_each(|(key, item)| message(out, &mut [("key", key), ("value", item)].into_iter()));
    }
    if let Some(list) = UnpackListOrTuple::<Value>::unpack_value_opt(value) {
        if list.items.iter().any(|item| matches!(item.get_type(), "list" | "tuple" | "dict")) {
            bail!("the repeated field {name} may not hold lists or dicts");
        }
        return list.items.into_iter().try_for_each(|item| write_field(out, name, item, depth));
    }
    match value.get_type() {
        "NoneType" => return Ok(()),
        "bool" => out.extend([indent.as_str(), name, if value.to_bool() { ": true" } else { ": false" }]),
        "string" => {
            let text = value.to_str().replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            out.extend([indent.as_str(), name, ": \"", &text, "\""]);
        }
        "int" | "float" => {
            out.extend([
                indent.as_str(),
                name,
                ": ",
                Printing::default().repr(value)?.trim_start_matches('+'),
            ]);
        }
        other => bail!("the field {name} is a {other}, which a protocol message cannot hold"),
    }
    out.push('\n');
    Ok(())
}
