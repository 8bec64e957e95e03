//! Attribute values as a lock file spells them.

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value as Json};

use crate::byte_text::{ByteText, unicode};
use crate::interp::{AttrValue, Attributes};
use crate::label::Label;
use crate::release::Spelling;

/// Encodes wide text for a lock file. Returns `None` if that format cannot hold these bytes, or is not known to.
pub(super) fn write_text(wide: &str, spelling: Spelling) -> Option<String> {
    match spelling {
        Spelling::Bytes => Some(wide.to_owned()),
        Spelling::Unicode => unicode(wide),
        Spelling::Unknown => wide.is_ascii().then(|| wide.to_owned()),
    }
}

pub(super) fn read_text(text: &str, spelling: Spelling) -> ByteText {
    let is_bytes = spelling == Spelling::Bytes && text.chars().all(|c| u8::try_from(c).is_ok());
    if is_bytes { ByteText::from_wide(text) } else { text.into() }
}

/// Converts attributes to JSON. As in Bazel, those that are `None` are left out.
pub(super) fn to_json(attributes: &Attributes, spelling: Spelling) -> Result<Map<String, Json>> {
    let given = attributes.iter().filter(|(_, value)| **value != AttrValue::None);
    given.map(|(name, value)| Ok((name.clone(), value_to_json(value, spelling)?))).collect()
}

fn value_to_json(value: &AttrValue, spelling: Spelling) -> Result<Json> {
    Ok(match value {
        AttrValue::None => Json::Null,
        AttrValue::Bool(flag) => (*flag).into(),
        AttrValue::Int(number) => (*number).into(),
        AttrValue::Text(_) | AttrValue::Label(_) => spell(value, spelling)?.into(),
        AttrValue::List(items) => {
            items.iter().map(|item| value_to_json(item, spelling)).collect::<Result<_>>()?
        }
        AttrValue::Dict(entries) => Json::Object(
            entries
                .iter()
                .map(|(key, item)| Ok((spell(key, spelling)?, value_to_json(item, spelling)?)))
                .collect::<Result<_>>()?,
        ),
    })
}

/// Writes a label or a string. A label starts with `@@`, so a string that does too goes in single quotes, as does one
/// that is already in them.
fn spell(value: &AttrValue, spelling: Spelling) -> Result<String> {
    match value {
        AttrValue::Label(label) => label.repo().map(|_| label.to_string()).map_err(Into::into),
        AttrValue::Text(text) => {
            let text =
                write_text(text.as_wide(), spelling).context("it is not known how Bazel spells a string")?;
            let needs_quotes = text.starts_with("@@") || (text.starts_with('\'') && text.ends_with('\''));
            Ok(if needs_quotes { format!("'{text}'") } else { text })
        }
        _ => bail!("a key must be a string or a label"),
    }
}

pub(super) fn from_json(attributes: &Map<String, Json>, spelling: Spelling) -> Result<Attributes> {
    let attribute = |(name, value): (&String, _)| Ok((name.clone(), value_from_json(value, spelling)?));
    attributes.iter().filter(|(name, _)| *name != "name").map(attribute).collect()
}

fn value_from_json(value: &Json, spelling: Spelling) -> Result<AttrValue> {
    let inner = |item| value_from_json(item, spelling);
    Ok(match value {
        Json::Null => AttrValue::None,
        Json::Bool(flag) => AttrValue::Bool(*flag),
        Json::Number(number) => AttrValue::Int(number.as_i64().context("a number is not whole")?),
        Json::String(text) => read(text, spelling)?,
        Json::Array(items) => AttrValue::List(items.iter().map(inner).collect::<Result<_>>()?),
        Json::Object(entries) => AttrValue::Dict(
            entries
                .iter()
                .map(|(key, item)| Ok((read(key, spelling)?, inner(item)?)))
                .collect::<Result<_>>()?,
        ),
    })
}

fn read(text: &str, spelling: Spelling) -> Result<AttrValue> {
    if text.starts_with("@@") {
        return Ok(AttrValue::Label(Label::parse_canonical(text)?));
    }
    let text = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')).unwrap_or(text);
    Ok(AttrValue::Text(read_text(text, spelling)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_looks_like_a_label_stays_text() {
        let label = AttrValue::Label(Label::parse_canonical("@@a+//:b").unwrap());
        let values = [label, "@@a+//:b".into(), "'quoted'".into(), "'".into(), "日本".into()];
        let attributes = Attributes::from([("all".to_owned(), AttrValue::List(values.into()))]);
        let json = to_json(&attributes, Spelling::Unicode).unwrap();
        assert_eq!(json["all"].to_string(), r#"["@@a+//:b","'@@a+//:b'","''quoted''","'''","日本"]"#);
        assert_eq!(from_json(&json, Spelling::Unicode).unwrap(), attributes);
    }
}
