//! The values of attributes, as plain data, and their way from and to Starlark.

use std::fmt;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use starlark::eval::Arguments;
use starlark::values::dict::{AllocDict, DictRef};
use starlark::values::list::AllocList;
use starlark::values::{FrozenHeap, FrozenValue, Heap, UnpackValue, Value, ValueLike};

use super::host::LabelStyle;
use super::lang::{Depset, FrozenStruct, LabelValue};
use crate::byte_text::ByteText;
use crate::digest::Fingerprint;
use crate::label::Label;

/// No kind of attribute nests deeper than a dict of lists.
const MAX_DEPTH: usize = 2;

pub(crate) type Attributes = IndexMap<String, AttrValue>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AttrValue {
    None,
    Bool(bool),
    Int(i64),
    Text(ByteText),
    Label(Label),
    List(Vec<AttrValue>),
    Dict(Vec<(AttrValue, AttrValue)>),
}

impl AttrValue {
    pub(super) fn from_starlark<'v>(value: Value<'v>, heap: Heap<'v>) -> Result<Self> {
        Self::nested(value, heap, 0)
    }

    fn nested<'v>(value: Value<'v>, heap: Heap<'v>, depth: usize) -> Result<Self> {
        let inner = |item| Self::nested(item, heap, depth + 1);
        if let Some(text) = value.unpack_str() {
            return Ok(Self::Text(ByteText::from_wide(text)));
        }
        if let Some(depset) = Depset::from_value(value).filter(|_| depth < MAX_DEPTH) {
            return depset.items().map(inner).collect::<Result<_>>().map(Self::List);
        }
        if let Some(label) = value.downcast_ref::<LabelValue>() {
            return Ok(Self::Label(label.label.clone()));
        }
        Ok(match (value.get_type(), DictRef::from_value(value)) {
            ("NoneType", _) => Self::None,
            ("bool", _) => Self::Bool(value.to_bool()),
            ("int", _) => {
                Self::Int(i32::unpack_value(value).ok().flatten().context("the number is too large")?.into())
            }
            (_, Some(dict)) if depth == 0 => Self::Dict(
                dict.iter().map(|(key, item)| Ok((inner(key)?, inner(item)?))).collect::<Result<_>>()?,
            ),
            // No attribute holds a dict within, so one there can only stand for the list of its keys.
            ("list" | "tuple" | "range" | "set" | "dict", _) if depth < MAX_DEPTH => Self::List(
                super::lang::items(value, heap)
                    .map_err(starlark::Error::into_anyhow)?
                    .into_iter()
                    .map(inner)
                    .collect::<Result<_>>()?,
            ),
            (other, _) => bail!("an attribute cannot hold a {other} here"),
        })
    }

    /// Rules may not change their attributes, so the value is frozen.
    pub(super) fn to_starlark(&self, heap: &FrozenHeap, style: LabelStyle) -> FrozenValue {
        let inner = |item: &Self| item.to_starlark(heap, style);
        match self {
            Self::None => FrozenValue::new_none(),
            Self::Bool(flag) => FrozenValue::new_bool(*flag),
            Self::Int(number) => heap.alloc(*number),
            Self::Text(text) => heap.alloc(text.as_wide()),
            Self::Label(label) => heap.alloc(LabelValue::new(label.clone(), style)),
            Self::List(items) => heap.alloc(AllocList(items.iter().map(inner))),
            Self::Dict(entries) => {
                heap.alloc(AllocDict(entries.iter().map(|(key, item)| (inner(key), inner(item)))))
            }
        }
    }

    pub(crate) fn hash_into(&self, fingerprint: &mut Fingerprint) {
        fingerprint.field(self.type_name());
        match self {
            Self::None => {}
            Self::Bool(flag) => _ = fingerprint.field([u8::from(*flag)]),
            Self::Int(number) => _ = fingerprint.field(number.to_le_bytes()),
            Self::Text(text) => _ = fingerprint.field(text.as_wide()),
            Self::Label(label) => _ = fingerprint.field(label.to_string()),
            Self::List(items) => {
                fingerprint.count(items.len());
                items.iter().for_each(|item| item.hash_into(fingerprint));
            }
            Self::Dict(entries) => {
                fingerprint.count(entries.len());
                entries
                    .iter()
                    .flat_map(|(key, item)| [key, item])
                    .for_each(|part| part.hash_into(fingerprint));
            }
        }
    }

    /// Visits every string within the value.
    pub(crate) fn each_text(&self, visit: &mut impl FnMut(&ByteText)) {
        match self {
            Self::Text(text) => visit(text),
            Self::List(items) => items.iter().for_each(|item| item.each_text(visit)),
            Self::Dict(entries) => {
                entries.iter().flat_map(|(key, item)| [key, item]).for_each(|part| part.each_text(visit))
            }
            Self::None | Self::Bool(_) | Self::Int(_) | Self::Label(_) => {}
        }
    }

    pub(super) fn type_name(&self) -> &'static str {
        match self {
            Self::None => "NoneType",
            Self::Bool(_) => "bool",
            Self::Int(_) => "int",
            Self::Text(_) => "string",
            Self::Label(_) => "Label",
            Self::List(_) => "list",
            Self::Dict(_) => "dict",
        }
    }
}

/// The keyword arguments of a call, as attributes.
pub(super) fn from_arguments<'a, 'v>(
    arguments: impl IntoIterator<Item = (&'a str, Value<'v>)>,
    heap: Heap<'v>,
) -> Result<Attributes> {
    let attribute = |(name, value): (&str, _)| {
        Ok((
            name.to_owned(),
            AttrValue::from_starlark(value, heap).with_context(|| format!("attribute {name}"))?,
        ))
    };
    arguments.into_iter().map(attribute).collect()
}

/// The arguments of a call that takes only keywords, as attributes.
pub(super) fn from_call<'v>(args: &Arguments<'v, '_>, heap: Heap<'v>) -> starlark::Result<Attributes> {
    args.no_positional_args(heap)?;
    Ok(from_arguments(args.names_map()?.into_iter().map(|(name, value)| (name.as_str(), value)), heap)?)
}

pub(super) fn to_struct(attributes: &Attributes, heap: &FrozenHeap, style: LabelStyle) -> FrozenStruct {
    FrozenStruct::new(attributes.iter().map(|(name, value)| (name.as_str(), value.to_starlark(heap, style))))
}

impl From<&str> for AttrValue {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl<T: Into<Self>> FromIterator<T> for AttrValue {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

/// As it would be written in Starlark.
impl fmt::Display for AttrValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |parts: Vec<String>| parts.join(", ");
        match self {
            Self::None => f.write_str("None"),
            Self::Bool(flag) => f.write_str(if *flag { "True" } else { "False" }),
            Self::Int(number) => write!(f, "{number}"),
            Self::Text(text) => write!(f, "{:?}", text.to_string()),
            Self::Label(label) => write!(f, "{:?}", label.to_string()),
            Self::List(items) => write!(f, "[{}]", joined(items.iter().map(Self::to_string).collect())),
            Self::Dict(entries) => {
                write!(
                    f,
                    "{{{}}}",
                    joined(entries.iter().map(|(key, item)| format!("{key}: {item}")).collect())
                )
            }
        }
    }
}
