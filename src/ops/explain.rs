//! Why a repository hits, misses or is not shared.

use std::cmp::Reverse;

use anyhow::Result;
use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use super::status::Standing;
use crate::digest::Digest;
use crate::fetch::{Recipe, Secrets, Session};
use crate::inputs::{Provenance, Recorded};

/// It holds no value of a variable, and nothing else that looks like a secret.
#[derive(Serialize)]
pub(crate) struct Explanation {
    pub(crate) rule: String,
    pub(crate) location: String,
    /// Those that differ from their defaults, as they would be written.
    pub(crate) attributes: IndexMap<String, String>,
    pub(crate) key: Digest,
    /// The parts of the key.
    pub(crate) predeclared: Vec<String>,
    /// The recorded inputs of the tree that serves, or else of the nearest one.
    pub(crate) recorded: Vec<String>,
    /// The entries that have this key, newest first.
    pub(crate) candidates: Vec<CandidateCheck>,
    /// For a miss, if there is any tree to compare with.
    pub(crate) nearest: Option<Nearest>,
    /// Why the rule's last tree stayed in the output base.
    pub(crate) not_shared_because: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct CandidateCheck {
    pub(crate) id: String,
    pub(crate) first_difference: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Nearest {
    /// An entry's id. Without one, it is the tree in the output base.
    pub(crate) id: Option<String>,
    /// Each part of the key that differs, or else the first recorded input that does.
    pub(crate) differences: Vec<String>,
}

/// A tree that was made earlier.
struct Earlier {
    id: Option<String>,
    provenance: Provenance,
}

pub(crate) fn explain(session: &Session, recipe: &Recipe, standing: &Standing) -> Result<Explanation> {
    let marker = session.marker(&recipe.name);
    let candidates = session.store().into_iter().flat_map(|store| store.candidates(&recipe.key.digest));
    let mut same_key: Vec<_> = candidates
        .map(|one| Earlier { id: Some(one.id().to_string()), provenance: one.provenance().clone() })
        .collect();
    let candidates = same_key.iter().map(|earlier| CandidateCheck {
        id: earlier.id.clone().unwrap_or_default(),
        first_difference: session.resolver().first_change(&earlier.provenance.inputs).map(describe),
    });
    let candidates = candidates.collect();

    let mut other_keys = Vec::new();
    if let Some(marker) = &marker {
        let kind = if marker.key == recipe.key.digest { &mut same_key } else { &mut other_keys };
        kind.insert(0, Earlier { id: None, provenance: marker.provenance.clone() });
    }
    let (nearest, inputs) = match standing {
        Standing::Hit(_, provenance) | Standing::UpToDate(provenance) => (None, provenance.inputs.clone()),
        Standing::Local => {
            (None, same_key.first().map(|last| last.provenance.inputs.clone()).unwrap_or_default())
        }
        Standing::Miss => {
            let found = match nearest_by_inputs(session, same_key) {
                None => nearest_by_key(session, recipe, other_keys)?,
                found => found,
            };
            found.map_or_else(Default::default, |(earlier, differences)| {
                (Some(Nearest { id: earlier.id, differences }), earlier.provenance.inputs)
            })
        }
    };

    let secrets = Secrets::of(session);
    let given = recipe.attributes.iter();
    Ok(Explanation {
        rule: recipe.definition.spec.rule.to_string(),
        location: recipe.definition.spec.location.clone(),
        attributes: given
            .map(|(name, value)| (name.clone(), secrets.hide(name, value).to_string()))
            .collect(),
        key: recipe.key.digest,
        predeclared: recipe.key.outline().parts().into_keys().collect(),
        recorded: inputs.iter().map(describe).collect(),
        candidates,
        nearest,
        not_shared_because: marker
            .filter(|_| !matches!(standing, Standing::Hit(..)))
            .map(|marker| marker.reason),
    })
}

/// The tree whose recorded inputs hold the longest.
fn nearest_by_inputs(session: &Session, trees: Vec<Earlier>) -> Option<(Earlier, Vec<String>)> {
    let compared = trees.into_iter().map(|earlier| {
        let inputs = &earlier.provenance.inputs;
        let change = session.resolver().first_change(inputs);
        let held = inputs.iter().take_while(|recorded| Some(*recorded) != change).count();
        let moved = || "place of the workspace, the output base or a tree that it links to".to_owned();
        let difference = change.map_or_else(moved, describe);
        (held, earlier, difference)
    });
    let (_, earlier, difference) = compared.min_by_key(|(held, ..)| Reverse(*held))?;
    Some((earlier, vec![difference]))
}

/// The tree whose key differs in the fewest parts, and among those the one used last.
fn nearest_by_key(
    session: &Session,
    recipe: &Recipe,
    mut trees: Vec<Earlier>,
) -> Result<Option<(Earlier, Vec<String>)>> {
    let mut entries = session.store().map(|store| store.entries()).transpose()?.unwrap_or_default();
    entries.retain(|entry| entry.key != recipe.key.digest);
    let linked = std::fs::read_link(session.output_base().tree(&recipe.name)).ok();
    entries.sort_by_key(|entry| Reverse((Some(&entry.path) == linked.as_ref(), entry.last_use)));
    trees.extend(
        entries
            .into_iter()
            .map(|entry| Earlier { id: Some(entry.id.to_string()), provenance: entry.provenance }),
    );

    let now = recipe.key.outline().parts();
    let compared = trees.into_iter().filter_map(|earlier| {
        let then = earlier.provenance.predeclared.parts();
        let parts: IndexSet<_> = now.keys().chain(then.keys()).collect();
        let differences: Vec<_> =
            parts.into_iter().filter(|part| now.get(*part) != then.get(*part)).cloned().collect();
        // Another release gives the same repository another name.
        let is_renamed = differences.iter().all(|part| part == "name" || part == "Bazel release");
        (earlier.provenance.name == recipe.name.as_str() || is_renamed).then_some((earlier, differences))
    });
    let nearest = compared.min_by_key(|(earlier, differences)| {
        (earlier.provenance.name != recipe.name.as_str(), differences.len())
    });
    Ok(nearest.map(|(earlier, mut differences)| {
        if differences.is_empty() {
            differences.push("version of repofetch".to_owned());
        }
        (earlier, differences)
    }))
}

fn describe(recorded: &Recorded) -> String {
    recorded.input.to_string()
}
