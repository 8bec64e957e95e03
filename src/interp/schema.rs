//! The attributes that a rule or a tag class declares, and the check of values against them.

use std::fmt;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::attributes::{AttrValue, Attributes};
use crate::label::Label;
use crate::text;

/// Before Bazel 9, a repository rule has what every rule of the build language has.
static COMMON: LazyLock<IndexMap<String, Attribute>> = LazyLock::new(|| {
    let list_of = |kind| Kind::List(Box::new(kind));
    let kinds = [
        ("visibility transitive_configs compatible_with restricted_to aspect_hints", list_of(Kind::Label)),
        ("tags features", list_of(Kind::Text)),
        ("generator_name generator_function generator_location expect_failure deprecation", Kind::Text),
        ("testonly", Kind::Bool),
    ];
    let mut common = IndexMap::new();
    for (names, kind) in kinds {
        let attribute = Attribute { default: kind.empty(), kind, mandatory: false, values: Vec::new() };
        common.extend(names.split(' ').map(|name| (name.to_owned(), attribute.clone())));
    }
    common
});

/// Bazel sorts the values of these common attributes.
const UNORDERED: [&str; 4] = ["visibility", "transitive_configs", "tags", "features"];

/// These are taken and dropped too.
const IGNORED: [&str; 4] = ["exec_properties", "licenses", "applicable_licenses", "package_metadata"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Bool,
    Int,
    Text,
    Label,
    List(Box<Kind>),
    Dict(Box<Kind>, Box<Kind>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Attribute {
    pub(super) kind: Kind,
    pub(super) default: AttrValue,
    pub(super) mandatory: bool,
    /// The only values allowed, if there are any.
    pub(super) values: Vec<AttrValue>,
}

/// The attributes that a rule or a tag class declares.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub(super) declared: IndexMap<String, Attribute>,
    /// The rule sees the common attributes. Otherwise they are taken and dropped.
    pub(super) has_common: bool,
}

/// Turns the text of a label into a value.
type Resolver<'a> = dyn FnMut(&str) -> Result<AttrValue> + 'a;

impl Schema {
    /// Checks `given`, resolves its labels, and returns what differs from the defaults, in declared order.
    pub(crate) fn check(
        &self,
        given: &Attributes,
        mut resolve: impl FnMut(&str) -> Result<Label>,
    ) -> Result<Attributes> {
        self.convert(given, &mut |text| resolve(text).map(AttrValue::Label))
    }

    /// Like [`Self::check`], while the names that labels use are not yet known.
    pub(super) fn check_unresolved(&self, given: &Attributes) -> Result<Attributes> {
        self.convert(given, &mut |text| Ok(crate::label::WrittenLabel::parse(text).map(|_| text.into())?))
    }

    /// All of `given` in the order of the call, converted to the declared types. What is not declared,
    /// and `None`, stay as they are.
    pub(crate) fn converted(
        &self,
        given: &Attributes,
        mut resolve: impl FnMut(&str) -> Result<Label>,
    ) -> Result<Attributes> {
        let mut convert = |name: &String, value: &AttrValue| match self.declared.get(name) {
            Some(attribute) if *value != AttrValue::None => {
                attribute.kind.convert(value, &mut |text| resolve(text).map(AttrValue::Label))
            }
            _ => Ok(value.clone()),
        };
        given.iter().map(|(name, value)| Ok((name.clone(), convert(name, value)?))).collect()
    }

    pub(crate) fn declares(&self, name: &str) -> bool {
        self.declared.contains_key(name)
    }

    /// The name, type and default of each attribute, in order.
    pub(crate) fn declared(&self) -> impl Iterator<Item = (&str, &Kind, &AttrValue)> {
        self.declared.iter().map(|(name, attribute)| (name.as_str(), &attribute.kind, &attribute.default))
    }

    /// Returns the declared attributes in order, and then the common ones if the rule has them.
    fn all(&self) -> impl Iterator<Item = (&String, &Attribute)> {
        let common = COMMON.iter().filter(|(name, _)| self.has_common && !self.declares(name));
        self.declared.iter().chain(common)
    }

    fn find(&self, name: &str) -> Option<(usize, &Attribute)> {
        if let Some((position, _, attribute)) = self.declared.get_full(name) {
            return Some((position, attribute));
        }
        let (position, _, attribute) = COMMON.get_full(name).filter(|_| self.has_common)?;
        Some((self.declared.len() + position, attribute))
    }

    /// Every attribute that the rule sees, in order.
    pub(crate) fn with_defaults(&self, checked: &Attributes) -> Attributes {
        let value = |(name, attribute): (&String, &Attribute)| {
            (name.clone(), checked.get(name).unwrap_or(&attribute.default).clone())
        };
        self.all().map(value).collect()
    }

    fn convert(&self, given: &Attributes, resolve: &mut Resolver) -> Result<Attributes> {
        let mut changed = Vec::new();
        for (name, value) in given.iter().filter(|(_, value)| **value != AttrValue::None) {
            let Some((position, attribute)) = self.find(name) else {
                if COMMON.contains_key(name) || IGNORED.contains(&name.as_str()) {
                    continue;
                }
                bail!("there is no attribute {name}{}", text::suggestion(name, self.declared.keys()));
            };
            let mut value = attribute.check(value, resolve).with_context(|| format!("attribute {name}"))?;
            if let AttrValue::List(items) = &mut value
                && UNORDERED.contains(&name.as_str())
                && !self.declares(name)
            {
                items.sort_by_key(ToString::to_string);
            }
            if value != attribute.default {
                changed.push((position, name.clone(), value));
            }
        }
        let is_missing = |name: &String| given.get(name).is_none_or(|value| *value == AttrValue::None);
        if let Some((name, _)) =
            self.declared.iter().find(|(name, attribute)| attribute.mandatory && is_missing(name))
        {
            bail!("the attribute {name} is mandatory");
        }
        changed.sort_unstable_by_key(|(position, ..)| *position);
        Ok(changed.into_iter().map(|(_, name, value)| (name, value)).collect())
    }
}

impl Attribute {
    fn check(&self, value: &AttrValue, resolve: &mut Resolver) -> Result<AttrValue> {
        let value = self.kind.convert(value, resolve)?;
        if !self.values.is_empty() && !self.values.contains(&value) {
            bail!("{value} is not one of {}", AttrValue::List(self.values.clone()));
        }
        Ok(value)
    }
}

impl Kind {
    pub(super) fn empty(&self) -> AttrValue {
        match self {
            Self::Bool => AttrValue::Bool(false),
            Self::Int => AttrValue::Int(0),
            Self::Text => "".into(),
            Self::Label => AttrValue::None,
            Self::List(_) => AttrValue::List(Vec::new()),
            Self::Dict(..) => AttrValue::Dict(Vec::new()),
        }
    }

    pub(super) fn convert(&self, value: &AttrValue, resolve: &mut Resolver) -> Result<AttrValue> {
        Ok(match (self, value) {
            (Self::Bool, AttrValue::Bool(_))
            | (Self::Int, AttrValue::Int(_))
            | (Self::Text, AttrValue::Text(_))
            | (Self::Label, AttrValue::Label(_)) => value.clone(),
            (Self::Bool, AttrValue::Int(flag @ (0 | 1))) => AttrValue::Bool(*flag == 1),
            (Self::Label, AttrValue::Text(text)) => resolve(&text.to_string())?,
            (Self::List(kind), AttrValue::List(items)) => {
                AttrValue::List(items.iter().map(|item| kind.convert(item, resolve)).collect::<Result<_>>()?)
            }
            (Self::List(kind), AttrValue::Dict(entries)) => AttrValue::List(
                entries.iter().map(|(key, _)| kind.convert(key, resolve)).collect::<Result<_>>()?,
            ),
            (Self::Dict(key_kind, item_kind), AttrValue::Dict(entries)) => {
                let entry = |(key, item): &(_, _)| {
                    Ok((key_kind.convert(key, resolve)?, item_kind.convert(item, resolve)?))
                };
                AttrValue::Dict(entries.iter().map(entry).collect::<Result<_>>()?)
            }
            _ => bail!("expected a value of type {self}, but got one of type {}", value.type_name()),
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Label => f.write_str("Label"),
            Self::List(kind) => write!(f, "list of {kind}"),
            Self::Dict(key, item) => write!(f, "dict from {key} to {item}"),
            scalar => f.write_str(scalar.empty().type_name()),
        }
    }
}
