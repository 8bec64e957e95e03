//! Why a repository, and the extension that defines it, hits, misses or is not shared.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use anyhow::Result;
use indexmap::{IndexMap, IndexSet};
use serde::{Serialize, Serializer};

use super::status::Status;
use crate::digest::Digest;
use crate::fetch::{ATTRIBUTE, Evaluation, Recipe, Secrets, Session};
use crate::inputs::{Provenance, Recorded};
use crate::report::Outcome;
use crate::store::EntryInfo;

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
    /// The attributes in which a miss differs from the nearest tree.
    pub(crate) changes: Vec<Change>,
    /// For a miss, if a remote cache has answered.
    pub(crate) remote_cache_has_it: Option<bool>,
    /// Why the rule's last tree stayed in the output base.
    pub(crate) not_shared_because: Option<String>,
    /// The extension that defines it, unless none does or the lock file pins its result.
    pub(crate) extension: Option<ExtensionExplanation>,
}

/// A value is `None` if it is the default, and `***` if it may be a secret.
#[derive(Serialize)]
pub(crate) struct Change {
    pub(crate) attribute: String,
    pub(crate) old: Option<String>,
    pub(crate) new: Option<String>,
}

/// An extension has to be evaluated before its repositories can be explained, so this tells what has happened.
#[derive(Clone, Serialize)]
pub(crate) struct ExtensionExplanation {
    pub(crate) name: String,
    #[serde(serialize_with = "serialize_state")]
    pub(crate) state: Outcome,
    pub(crate) key: Digest,
    pub(crate) predeclared: Vec<String>,
    pub(crate) recorded: Vec<String>,
    /// For a miss, if there is any result to compare with.
    pub(crate) nearest: Option<Nearest>,
    pub(crate) not_shared_because: Option<String>,
}

fn serialize_state<S: Serializer>(outcome: &Outcome, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(match outcome {
        Outcome::Hit | Outcome::RemoteHit => "hit",
        Outcome::UpToDate | Outcome::Overridden => "up_to_date",
        Outcome::Fetched => "miss",
    })
}

#[derive(Serialize)]
pub(crate) struct CandidateCheck {
    pub(crate) id: String,
    pub(crate) first_difference: Option<String>,
}

#[derive(Clone, Serialize)]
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

/// Explains any number of repositories, and reads what they have in common only once.
pub(crate) struct Explainer<'a> {
    session: &'a Session,
    secrets: Secrets,
    extensions: Vec<(Evaluation, Option<ExtensionExplanation>)>,
    /// The first miss that needs them reads the entries.
    entries: Option<Entries>,
}

/// The cache's entries, under what a miss may share with an earlier tree of the same repository.
#[derive(Default)]
struct Entries {
    all: Vec<EntryInfo>,
    by_name: HashMap<String, Vec<usize>>,
    by_definition: HashMap<Parts, usize>,
}

type Parts = BTreeMap<String, String>;

impl Entries {
    fn read(session: &Session) -> Result<Self> {
        let mut all = session.store().map(|store| store.entries()).transpose()?.unwrap_or_default();
        all.sort_by_key(|entry| entry.last_use);
        let mut entries = Self { all, ..Self::default() };
        for (index, entry) in entries.all.iter().enumerate() {
            entries.by_name.entry(entry.provenance.name.clone()).or_default().push(index);
            entries.by_definition.insert(definition(&entry.provenance), index);
        }
        Ok(entries)
    }

    /// Those with the name of `wanted`, and the last used of those that differ only in their name and release.
    fn like(&self, wanted: &Provenance) -> Vec<&EntryInfo> {
        let named = self.by_name.get(&wanted.name).into_iter().flatten();
        named.chain(self.by_definition.get(&definition(wanted))).map(|&index| &self.all[index]).collect()
    }
}

/// The parts of a key that stay when another release gives the same repository another name.
fn definition(provenance: &Provenance) -> Parts {
    let parts = provenance.predeclared.parts().into_iter();
    parts.filter(|(part, _)| part != "name" && part != "Bazel release").collect()
}

impl<'a> Explainer<'a> {
    /// The extensions that define the repositories must have been evaluated.
    pub(crate) fn new(session: &'a Session) -> Self {
        let extensions = session.extensions().into_iter().map(|extension| (extension, None)).collect();
        Self { session, secrets: Secrets::of(session), extensions, entries: None }
    }

    pub(crate) fn explain(&mut self, recipe: &Recipe, status: &Status) -> Result<Explanation> {
        let session = self.session;
        let marker = session.marker(&recipe.name).or_else(|| session.marker_in_reported_base(&recipe.name));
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
        let mut changes = Vec::new();
        let (nearest, inputs) = match status {
            Status::Hit(_, provenance) | Status::UpToDate(provenance) => (None, provenance.inputs.clone()),
            Status::Local => {
                (None, same_key.first().map(|last| last.provenance.inputs.clone()).unwrap_or_default())
            }
            Status::Miss => {
                let found = match nearest_by_inputs(session, same_key) {
                    None => {
                        let linked = std::fs::read_link(session.output_base().tree(&recipe.name)).ok();
                        self.nearest_by_key(&recipe.key.digest, &recipe.provenance(), linked, other_keys)?
                    }
                    found => found,
                };
                found.map_or_else(Default::default, |(earlier, differences)| {
                    changes.extend(
                        differences.iter().filter_map(|part| self.change(part, &earlier.provenance, recipe)),
                    );
                    (Some(Nearest { id: earlier.id, differences }), earlier.provenance.inputs)
                })
            }
        };

        let given = recipe.attributes.iter();
        Ok(Explanation {
            rule: recipe.definition.spec.rule.to_string(),
            location: recipe.definition.spec.location.clone(),
            attributes: given
                .map(|(name, value)| (name.clone(), self.secrets.hide(name, value).to_string()))
                .collect(),
            key: recipe.key.digest,
            predeclared: recipe.key.outline().parts().into_keys().collect(),
            recorded: inputs.iter().map(describe).collect(),
            candidates,
            nearest,
            changes,
            remote_cache_has_it: matches!(status, Status::Miss)
                .then(|| session.remote_has(&recipe.key.digest))
                .flatten(),
            not_shared_because: marker
                .filter(|_| !matches!(status, Status::Hit(..)))
                .map(|marker| marker.reason.to_string()),
            extension: self.extension_of(recipe)?,
        })
    }

    fn change(&self, part: &str, earlier: &Provenance, recipe: &Recipe) -> Option<Change> {
        let name = part.strip_prefix(ATTRIBUTE)?;
        // A download's URLs are kept without what may be a secret in them.
        let old =
            earlier.predeclared.value(part).or_else(|| match (name, &earlier.downloads.first()?.urls[..]) {
                ("url", [url, ..]) => Some(format!("{:?}", url.to_string())),
                ("urls", urls) => Some(format!("{:?}", Vec::from_iter(urls.iter().map(ToString::to_string)))),
                _ => None,
            });
        Some(Change {
            attribute: name.to_owned(),
            old: earlier
                .predeclared
                .parts()
                .contains_key(part)
                .then(|| old.unwrap_or_else(|| "***".to_owned())),
            new: recipe.attributes.get(name).map(|value| self.secrets.hide(name, value).to_string()),
        })
    }

    fn extension_of(&mut self, recipe: &Recipe) -> Result<Option<ExtensionExplanation>> {
        let defines = |(extension, _): &(Evaluation, _)| extension.defines(recipe.name.as_str());
        let Some(index) = self.extensions.iter().position(defines) else { return Ok(None) };
        if self.extensions[index].1.is_none() {
            self.extensions[index].1 = Some(self.explain_extension(&self.extensions[index].0.clone())?);
        }
        Ok(self.extensions[index].1.clone())
    }

    fn explain_extension(&mut self, extension: &Evaluation) -> Result<ExtensionExplanation> {
        let session = self.session;
        let provenance = &extension.result.provenance;
        let mut nearest = None;
        if extension.outcome == Outcome::Fetched {
            let candidates = session.store().into_iter().flat_map(|store| store.candidates(&extension.key));
            let mut same_key: Vec<_> = candidates
                .filter(|one| extension.entry.as_ref().is_none_or(|made| made.id() != one.id()))
                .map(|one| Earlier { id: Some(one.id().to_string()), provenance: one.provenance().clone() })
                .collect();
            let mut other_keys = Vec::new();
            if let Some((key, provenance)) = extension.outdated.clone() {
                let kind = if key == extension.key { &mut same_key } else { &mut other_keys };
                kind.insert(0, Earlier { id: None, provenance });
            }
            nearest = match nearest_by_inputs(session, same_key) {
                None => self.nearest_by_key(&extension.key, provenance, None, other_keys)?,
                found => found,
            };
        }
        Ok(ExtensionExplanation {
            name: provenance.rule.clone(),
            state: extension.outcome,
            key: extension.key,
            predeclared: provenance.predeclared.parts().into_keys().collect(),
            recorded: provenance.inputs.iter().map(describe).collect(),
            nearest: nearest.map(|(earlier, differences)| Nearest { id: earlier.id, differences }),
            not_shared_because: extension.not_shared.as_ref().map(ToString::to_string),
        })
    }

    /// The tree whose key differs in the fewest parts, and among those the one used last.
    fn nearest_by_key(
        &mut self,
        key: &Digest,
        wanted: &Provenance,
        linked: Option<PathBuf>,
        mut trees: Vec<Earlier>,
    ) -> Result<Option<(Earlier, Vec<String>)>> {
        let entries = match &self.entries {
            Some(entries) => entries,
            None => self.entries.insert(Entries::read(self.session)?),
        };
        let mut entries = entries.like(wanted);
        entries.retain(|entry| entry.key != *key);
        entries.sort_by_key(|entry| Reverse((Some(&entry.path) == linked.as_ref(), entry.last_use)));
        let earlier = |entry: &EntryInfo| Earlier {
            id: Some(entry.id.to_string()),
            provenance: entry.provenance.clone(),
        };
        trees.extend(entries.into_iter().map(earlier));

        let now = wanted.predeclared.parts();
        let compared = trees.into_iter().filter_map(|earlier| {
            let then = earlier.provenance.predeclared.parts();
            let parts: IndexSet<_> = now.keys().chain(then.keys()).collect();
            let differences: Vec<_> =
                parts.into_iter().filter(|part| now.get(*part) != then.get(*part)).cloned().collect();
            // Another release gives the same repository another name.
            let is_renamed = differences.iter().all(|part| part == "name" || part == "Bazel release");
            (earlier.provenance.name == wanted.name || is_renamed).then_some((earlier, differences))
        });
        let nearest = compared
            .min_by_key(|(earlier, differences)| (earlier.provenance.name != wanted.name, differences.len()));
        Ok(nearest.map(|(earlier, mut differences)| {
            if differences.is_empty() {
                differences.push("version of repofetch".to_owned());
            }
            (earlier, differences)
        }))
    }
}

/// The tree whose recorded inputs hold the longest.
fn nearest_by_inputs(session: &Session, trees: Vec<Earlier>) -> Option<(Earlier, Vec<String>)> {
    let compared = trees.into_iter().map(|earlier| {
        let inputs = &earlier.provenance.inputs;
        let change = session.resolver().first_change(inputs);
        let held = inputs.iter().take_while(|recorded| Some(*recorded) != change).count();
        let moved =
            || "place of the workspace or the output base, or what kept it out of the cache".to_owned();
        let difference = change.map_or_else(moved, describe);
        (held, earlier, difference)
    });
    let (_, earlier, difference) = compared.min_by_key(|(held, ..)| Reverse(*held))?;
    Some((earlier, vec![difference]))
}

fn describe(recorded: &Recorded) -> String {
    recorded.input.to_string()
}
