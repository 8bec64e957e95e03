//! Compares what an extension gave with a pin that cannot be checked in Bazel's way.

use std::sync::Arc;

use indexmap::IndexMap;

use crate::interp::{AttrValue, RepoSpec};

type Repos = IndexMap<String, Arc<RepoSpec>>;

/// Returns the first way in which an extension's repositories are not those that are pinned.
pub(super) fn difference(pinned: &Repos, ours: &Repos) -> Option<String> {
    if let Some(name) = pinned.keys().find(|name| !ours.contains_key(*name)) {
        return Some(format!("it no longer defines {name}"));
    }
    ours.iter().find_map(|(name, spec)| match pinned.get(name) {
        Some(pinned) => differing_part(pinned, spec).map(|part| format!("the {part} of {name} differs")),
        None => Some(format!("it now defines {name}")),
    })
}

fn differing_part(pinned: &RepoSpec, ours: &RepoSpec) -> Option<String> {
    if pinned.rule.name != ours.rule.name {
        return Some("rule".to_owned());
    }
    let differs = |name: &&String| match (pinned.attributes.get(*name), ours.attributes.get(*name)) {
        // Bazel leaves out an attribute that is given as `None`, or writes its default.
        (_, Some(AttrValue::None)) => false,
        (Some(pinned), Some(ours)) => !is_same(pinned, ours),
        (pinned, _) => pinned != Some(&AttrValue::None),
    };
    pinned
        .attributes
        .keys()
        .chain(ours.attributes.keys())
        .find(differs)
        .map(|name| format!("attribute {name}"))
}

/// Compares two values loosely. A pin holds values as the rule's attributes converted them, and ours are as they were
/// written.
fn is_same(pinned: &AttrValue, ours: &AttrValue) -> bool {
    use AttrValue::{Bool, Dict, Int, Label, List, Text};
    match (pinned, ours) {
        (Bool(pinned), Int(ours)) => i64::from(*pinned) == *ours,
        (_, Label(label)) if label.repo().is_err() => true,
        (Label(pinned), Text(text)) => {
            text.as_wide().rsplit([':', '/', '@']).next() == pinned.name().rsplit('/').next()
        }
        (List(pinned), List(ours)) => are_same(pinned.iter(), ours.iter()),
        (List(pinned), Dict(ours)) => are_same(pinned.iter(), ours.iter().map(|(key, _)| key)),
        (Dict(pinned), List(ours)) => are_same(pinned.iter().map(|(key, _)| key), ours.iter()),
        (Dict(pinned), Dict(ours)) => {
            are_same(pinned.iter().map(|(key, _)| key), ours.iter().map(|(key, _)| key))
                && are_same(pinned.iter().map(|(_, item)| item), ours.iter().map(|(_, item)| item))
        }
        _ => pinned == ours,
    }
}

fn are_same<'a>(
    pinned: impl ExactSizeIterator<Item = &'a AttrValue>,
    ours: impl ExactSizeIterator<Item = &'a AttrValue>,
) -> bool {
    pinned.len() == ours.len() && pinned.zip(ours).all(|(pinned, ours)| is_same(pinned, ours))
}
