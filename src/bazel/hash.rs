//! Bazel's hash of all that it knows of a repository before the rule runs.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;

use serde_json::{Map, Value as Json, json};

use super::flags::Flags;
use super::format::{CallForm, Format, Mappings};
use super::{Obstacle, rule_message};
use crate::byte_text::unicode;
use crate::digest::{Digest, JavaFingerprint};
use crate::inputs::Environment;
use crate::interp::{ApparentName, AttrValue};
use crate::label::LabelRepo;
use crate::release::{Feature, Release};
use crate::workspace::{BazelCall, Origin, as_gson};

/// Bazel 9 accepts these of any rule, and drops them.
const DROPPED: [&str; 3] = ["tags", "deprecation", "visibility"];

/// Hashes calls for one release under one set of flags.
pub(super) struct Hasher {
    pub(super) format: Format,
    is_ascii_only: bool,
    has_remote_exec: bool,
    flag_code: i32,
    flag_digest: [u8; 32],
}

impl Hasher {
    pub(super) fn new(format: Format, release: &Release, flags: &Flags) -> Self {
        let is_ascii_only = !release.has(Feature::Utf8Strings);
        let has_remote_exec = flags.is_on("experimental_repo_remote_exec");
        Self {
            format,
            is_ascii_only,
            has_remote_exec,
            flag_code: flags.hash_code(),
            flag_digest: flags.digest(),
        }
    }

    /// Returns the hash that this release writes on the first line of the repository's record. It fails if the hash of
    /// the rule's code or of an attribute cannot be known.
    pub(super) fn hash(&self, call: &BazelCall, environment: &Environment) -> Result<Digest, Obstacle> {
        let (format, code) = (self.format, call.code.ok_or(Obstacle::OtherCode)?);
        let mut hash = JavaFingerprint::default();
        let is_message = matches!(format.call, CallForm::EarlyMessage | CallForm::Message);
        if is_message {
            let has_original_name = format.call == CallForm::Message;
            let style = rule_message::Style {
                has_original_name,
                has_remote_exec: self.has_remote_exec,
                is_ascii_only: self.is_ascii_only,
            };
            hash.bytes(&rule_message::encode(call, code, style)?);
        }
        hash.number(format.version);
        if format.has_flag_digest {
            hash.bytes(&self.flag_digest);
        } else {
            hash.number(self.flag_code.into());
        }
        if !is_message {
            hash.text(call.rule.file.java_text())
                .text(&call.rule.name)
                .bytes(&code.0)
                .text(call.name.as_str());
        }
        if format.call == CallForm::Fields {
            let attributes: Map<_, _> = attributes(call, to_json)?;
            hash.string(&as_gson(&json!({ "attributes": attributes })));
        } else if format.call == CallForm::Repr {
            let attributes: BTreeMap<_, _> = attributes(call, to_repr)?;
            hash.count(attributes.len());
            for (name, value) in &attributes {
                hash.text(name).text(value);
            }
        }
        if format.hashes_platform {
            hash.text(&environment.platform.os).text(&environment.platform.arch);
        }
        if format.hashes_link_support {
            // Only Windows can lack links.
            hash.bytes(&[1]);
        }
        if format.hashes_variables {
            let names = BTreeSet::from_iter(&call.schema.environ);
            hash.count(names.len());
            for name in names {
                hash.text(format!("ENV:{name}"));
                match environment.variable(name) {
                    Some(value) => hash.bytes(&[1]).text(value.as_bytes()),
                    None => hash.bytes(&[0]),
                };
            }
        }
        if format.mappings != Mappings::Lines {
            // Bazel keeps no mappings for a repository of `WORKSPACE`.
            let names = if call.origin == Origin::WorkspaceFile { &[] } else { &call.names[..] };
            if format.mappings == Mappings::CountedInHash {
                hash.count(names.len());
            }
            for (ApparentName { from, apparent }, repo) in names {
                let meaning = if let LabelRepo::Known(repo) = repo { repo.as_str() } else { apparent };
                hash.text(from.as_str()).text(apparent).text(meaning);
            }
        }
        Ok(hash.finish())
    }
}

/// Spells the attributes that were given, in the order of the call. It leaves out those that are `None`, and those of
/// [`DROPPED`] that the rule does not declare.
fn attributes<T, All: FromIterator<(String, T)>>(
    call: &BazelCall,
    spell: fn(&AttrValue) -> Option<T>,
) -> Result<All, Obstacle> {
    let is_kept = |(name, value): &(&String, &AttrValue)| {
        **value != AttrValue::None
            && (call.schema.attributes.declares(name) || !DROPPED.contains(&name.as_str()))
    };
    let entry = |(name, value): (&String, _)| {
        Ok((name.clone(), spell(value).ok_or_else(|| Obstacle::Attribute(name.clone()))?))
    };
    call.attributes.iter().filter(is_kept).map(entry).collect()
}

/// Spells a value as Bazel 9 does in its hash. Returns `None` for one that JSON cannot hold.
fn to_json(value: &AttrValue) -> Option<Json> {
    Some(match value {
        AttrValue::None => Json::Null,
        AttrValue::Bool(flag) => (*flag).into(),
        AttrValue::Int(number) => json!({ "v": number }),
        AttrValue::Text(text) => unicode(text.as_wide())?.into(),
        AttrValue::Label(label) => label.to_string().into(),
        AttrValue::List(items) => items.iter().map(to_json).collect::<Option<_>>()?,
        AttrValue::Dict(entries) => {
            let entry = |(key, item): &(_, _)| Some((to_json(key)?.as_str()?.to_owned(), to_json(item)?));
            Json::Object(entries.iter().map(entry).collect::<Option<_>>()?)
        }
    })
}

/// Spells a value as Starlark's `repr` does. Returns `None` for text that Bazel may escape in more than one way.
fn to_repr(value: &AttrValue) -> Option<String> {
    let quoted = |text: &str| {
        let is_plain = text.chars().all(|c| matches!(c, ' '..='~' | '\n' | '\r' | '\t'));
        is_plain.then(|| Json::from(text).to_string())
    };
    Some(match value {
        AttrValue::None | AttrValue::Bool(_) | AttrValue::Int(_) => value.to_string(),
        AttrValue::Text(text) => quoted(text.as_wide())?,
        AttrValue::Label(label) => format!("Label({})", quoted(&label.to_string())?),
        AttrValue::List(items) => {
            format!("[{}]", items.iter().map(to_repr).collect::<Option<Vec<_>>>()?.join(", "))
        }
        AttrValue::Dict(entries) => {
            let entry = |(key, item): &(_, _)| Some(format!("{}: {}", to_repr(key)?, to_repr(item)?));
            format!("{{{}}}", entries.iter().map(entry).collect::<Option<Vec<_>>>()?.join(", "))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::label::Label;

    #[test]
    fn repr_is_starlarks_and_refuses_what_is_uncertain() {
        let label = AttrValue::Label(Label::parse_canonical("@@//p:x").unwrap());
        let items = AttrValue::List(vec![label, AttrValue::Bool(true), AttrValue::Int(-2), "a\"\n".into()]);
        let table = AttrValue::Dict(vec![("k".into(), items)]);
        assert_eq!(to_repr(&table).unwrap(), r#"{"k": [Label("@@//p:x"), True, -2, "a\"\n"]}"#);
        assert_eq!(to_repr(&"é".into()), None);
    }
}
