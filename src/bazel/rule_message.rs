//! The call of a rule as the `Build.Rule` message that Bazel 7 and 8 hash.

use prost::encoding::{WireType, encode_key, encode_varint};

use super::Obstacle;
use crate::byte_text::unicode;
use crate::digest::Digest;
use crate::interp::{AttrValue, Kind};
use crate::workspace::{BazelCall, Origin};

/// A type of attribute in the message.
#[derive(Clone, Copy)]
struct Type {
    number: u64,
    /// The field that holds the value.
    field: u32,
    /// What the field `nodep` says, if it is there.
    nodep: Option<bool>,
}

const fn kind(number: u64, field: u32, nodep: Option<bool>) -> Type {
    Type { number, field, nodep }
}

const BOOL: Type = kind(14, 14, None);
const STRING: Type = kind(2, 5, Some(false));
const STRINGS: Type = kind(5, 6, Some(false));
const STRING_DICT: Type = kind(10, 8, None);
const LABELS: Type = kind(6, 6, Some(false));
const NODEP_LABELS: Type = kind(5, 6, Some(true));

const EXPLICIT_FIELD: u32 = 13;
const NODEP_FIELD: u32 = 20;

/// Bazel sorts the values of these.
const UNORDERED: [&str; 4] = ["visibility", "transitive_configs", "tags", "features"];

/// Lists the attributes that every rule has, with their defaults. One without a default is left out unless it is given.
fn common() -> [(&'static str, Type, Option<AttrValue>); 16] {
    let (none, blank) = (|| Some(AttrValue::List(Vec::new())), || Some("".into()));
    [
        ("visibility", NODEP_LABELS, Some(["//visibility:private"].into_iter().collect())),
        ("transitive_configs", NODEP_LABELS, none()),
        ("deprecation", STRING, None),
        ("tags", STRINGS, none()),
        ("generator_name", STRING, blank()),
        ("generator_function", STRING, blank()),
        ("generator_location", STRING, blank()),
        ("testonly", BOOL, Some(AttrValue::Bool(false))),
        ("features", STRINGS, none()),
        (":action_listener", LABELS, none()),
        ("compatible_with", LABELS, none()),
        ("restricted_to", LABELS, none()),
        ("$config_dependencies", LABELS, none()),
        ("applicable_licenses", LABELS, None),
        ("aspect_hints", LABELS, none()),
        ("expect_failure", STRING, blank()),
    ]
}

/// Returns the type that the message gives an attribute of this kind, if we know it.
fn type_of(declared: &Kind) -> Option<Type> {
    Some(match declared {
        Kind::Bool => BOOL,
        Kind::Int => kind(1, 3, None),
        Kind::Text => STRING,
        Kind::Label => kind(3, 5, Some(false)),
        Kind::List(item) => match **item {
            Kind::Text => STRINGS,
            Kind::Label => LABELS,
            Kind::Int => kind(16, 17, None),
            _ => return None,
        },
        Kind::Dict(key, item) => match (&**key, &**item) {
            (Kind::Text, Kind::Text) => STRING_DICT,
            (Kind::Text, Kind::Label) => kind(19, 19, Some(false)),
            (Kind::Label, Kind::Text) => kind(21, 22, Some(false)),
            (Kind::Text, Kind::List(item)) if **item == Kind::Text => kind(13, 11, None),
            (Kind::Text, Kind::List(_)) => kind(12, 10, Some(false)),
            _ => return None,
        },
    })
}

/// How a release writes the message.
#[derive(Clone, Copy)]
pub(super) struct Style {
    pub(super) has_original_name: bool,
    /// `--experimental_repo_remote_exec` gives every rule two more attributes.
    pub(super) has_remote_exec: bool,
    /// Bazel 7 reads `MODULE.bazel` as UTF-8 and other files as bytes, so only the encoding of ASCII is sure.
    pub(super) is_ascii_only: bool,
}

/// Encodes the call as Bazel does. It fails for an attribute whose encoding is not known.
pub(super) fn encode(call: &BazelCall, code: Digest, style: Style) -> Result<Vec<u8>, Obstacle> {
    let mut message = Vec::new();
    put_bytes(&mut message, 1, call.name.as_str().as_bytes());
    put_bytes(&mut message, 2, call.rule.name.as_bytes());
    let mut add = |name: &str, kind: Option<Type>, value: &AttrValue, is_explicit: bool| {
        let attribute = kind.and_then(|kind| attribute(name, kind, value, is_explicit));
        let is_certain = !style.is_ascii_only || is_ascii(value);
        match attribute {
            Some(attribute) if is_certain => put_bytes(&mut message, 4, &attribute),
            _ => return Err(Obstacle::Attribute(name.to_owned())),
        }
        Ok(())
    };
    add("name", Some(STRING), &call.name.as_str().into(), true)?;
    if style.has_original_name {
        let is_given = call.origin == Origin::Extension;
        add(
            "$original_name",
            Some(STRING),
            &if is_given { &*call.original_name } else { "" }.into(),
            is_given,
        )?;
    }
    add("$local", Some(BOOL), &AttrValue::Bool(call.schema.local), false)?;
    add("$configure", Some(BOOL), &AttrValue::Bool(call.schema.configure), false)?;
    if style.has_remote_exec {
        add("$remotable", Some(BOOL), &AttrValue::Bool(call.schema.remotable), false)?;
        add("exec_properties", Some(STRING_DICT), &AttrValue::Dict(Vec::new()), false)?;
    }
    add("$environ", Some(STRINGS), &call.schema.environ.iter().map(String::as_str).collect(), false)?;
    for (name, kind, default) in common() {
        if let Some((value, is_explicit)) = common_value(call, name, default) {
            add(name, Some(kind), &value, is_explicit)?;
        }
    }
    for (name, kind, default) in call.schema.attributes.declared() {
        let (value, is_explicit) = match call.attributes.get(name) {
            None => (default, false),
            // An extension passes on what the rule made of each argument, which for `None` is the default.
            Some(AttrValue::None) => {
                (default, call.origin == Origin::Extension && *default != AttrValue::None)
            }
            Some(value) => (value, true),
        };
        add(
            &name.strip_prefix('_').map_or_else(|| name.to_owned(), |name| format!("${name}")),
            type_of(kind),
            value,
            is_explicit,
        )?;
    }
    put_bytes(&mut message, 12, code.to_string().as_bytes());
    Ok(message)
}

/// Returns the value of an attribute that every rule has, and whether it was given. Returns `None` if it is left out.
fn common_value(call: &BazelCall, name: &str, default: Option<AttrValue>) -> Option<(AttrValue, bool)> {
    let given = match (&call.within_macro, name) {
        (Some(_), "generator_name") => Some(call.name.as_str().into()),
        (Some(function), "generator_function") => Some((&**function).into()),
        // Bazel cuts the path at the name of the package, `external`, and has nothing if that is not in it.
        (Some(_), "generator_location") => Some(AttrValue::None),
        _ => call.attributes.get(name).filter(|value| **value != AttrValue::None).cloned(),
    };
    match given {
        Some(AttrValue::List(mut items)) if UNORDERED.contains(&name) => {
            items.sort_by_key(ToString::to_string);
            Some((AttrValue::List(items), true))
        }
        Some(value) => Some((value, true)),
        None => Some((default?, false)),
    }
}

fn is_ascii(value: &AttrValue) -> bool {
    let mut is_ascii = true;
    value.each_text(&mut |text| is_ascii &= text.as_wide().is_ascii());
    is_ascii
}

/// Encodes one attribute. Its fields are written in the order of their numbers.
fn attribute(name: &str, kind: Type, value: &AttrValue, is_explicit: bool) -> Option<Vec<u8>> {
    let mut fields = vec![(kind.field, value.clone()), (EXPLICIT_FIELD, AttrValue::Bool(is_explicit))];
    fields.extend(kind.nodep.map(|nodep| (NODEP_FIELD, AttrValue::Bool(nodep))));
    fields.sort_by_key(|(field, _)| *field);
    let mut message = Vec::new();
    put_bytes(&mut message, 1, name.as_bytes());
    put_number(&mut message, 2, kind.number);
    fields.iter().try_for_each(|(field, value)| put(&mut message, *field, value))?;
    Some(message)
}

/// Appends a value as the protobuf field `field`. Returns `None` for text that is not UTF-8.
fn put(message: &mut Vec<u8>, field: u32, value: &AttrValue) -> Option<()> {
    match value {
        AttrValue::None => {}
        AttrValue::Bool(flag) => put_number(message, field, u64::from(*flag)),
        AttrValue::Int(number) => put_number(message, field, number.cast_unsigned()),
        AttrValue::Text(text) => put_bytes(message, field, unicode(text.as_wide())?.as_bytes()),
        AttrValue::Label(label) => put_bytes(message, field, label.java_text().as_bytes()),
        AttrValue::List(items) => items.iter().try_for_each(|item| put(message, field, item))?,
        AttrValue::Dict(entries) => {
            for (key, item) in entries {
                let mut entry = Vec::new();
                put(&mut entry, 1, key).and_then(|()| put(&mut entry, 2, item))?;
                put_bytes(message, field, &entry);
            }
        }
    }
    Some(())
}

fn put_number(message: &mut Vec<u8>, field: u32, number: u64) {
    encode_key(field, WireType::Varint, message);
    encode_varint(number, message);
}

fn put_bytes(message: &mut Vec<u8>, field: u32, bytes: &[u8]) {
    encode_key(field, WireType::LengthDelimited, message);
    encode_varint(bytes.len() as u64, message);
    message.extend(bytes);
}
