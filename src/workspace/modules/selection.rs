//! Minimal version selection: of each module, the highest version that anyone asks for.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, bail};
use indexmap::IndexMap;

use super::discovery::{Discovered, Edge};
use super::{ModuleKey, Version};
use crate::interp::module_file::Override;
use crate::release::Levels;

/// At most this many of the combinations that `max_compatibility_level` allows are tried.
const MAX_COMBINATIONS: usize = 100_000;

/// Each selected module, breadth-first, with what its apparent names lead to.
pub(super) type Selection = IndexMap<ModuleKey, IndexMap<String, ModuleKey>>;

/// Versions compete within a module's name, its compatibility level, and, under
/// `multiple_version_override`, the allowed version that they round up to.
type SelectionGroup<'a> = (&'a str, i32, Option<Version>);

/// What an edge asks for.
type Request<'a> = (&'a ModuleKey, Option<i32>);

struct Selector<'a> {
    found: &'a IndexMap<ModuleKey, Discovered>,
    levels: Levels,
    /// The versions of `multiple_version_override`, lowest first.
    allowed: HashMap<&'a str, Vec<ModuleKey>>,
}

pub(super) fn select(
    found: &IndexMap<ModuleKey, Discovered>,
    overrides: &IndexMap<String, Override>,
    levels: Levels,
) -> Result<Selection> {
    let selector = Selector { found, levels, allowed: allowed_versions(found, overrides)? };
    let mut winners: BTreeMap<SelectionGroup, &ModuleKey> = BTreeMap::new();
    for key in found.keys() {
        let winner = winners.entry(selector.group_of(key)).or_insert(key);
        if key.version > winner.version {
            *winner = key;
        }
    }
    let edges =
        found.values().flat_map(|module| &module.edges).filter(|edge| found.contains_key(&edge.target));
    let mut options: IndexMap<Request, Vec<&ModuleKey>> = IndexMap::new();
    for edge in edges {
        options.entry(request(edge)).or_insert_with(|| selector.options(edge, &winners));
    }

    let mut choices = vec![0; options.len()];
    let mut first_error = None;
    for _ in 0..MAX_COMBINATIONS {
        let chosen = |edge: &'_ Edge| {
            options.get_full(&request(edge)).map(|(index, _, keys)| keys[choices[index]].clone())
        };
        let deps_only = |edge: &Edge| if edge.repo_name.is_some() { chosen(edge) } else { None };
        let agreement =
            if levels == Levels::OfDepsAndNodeps { selector.walk(chosen).map(drop) } else { Ok(()) };
        match agreement.and_then(|()| selector.walk(deps_only)) {
            Ok(selection) => return Ok(selection),
            Err(error) => _ = first_error.get_or_insert(error),
        }
        // The choices advance like an odometer, so that lower levels are tried first.
        let Some(index) = (0..choices.len()).rfind(|index| choices[*index] + 1 < options[*index].len())
        else {
            break;
        };
        choices[index] += 1;
        choices[index + 1..].fill(0);
    }
    Err(first_error.unwrap_or_else(|| anyhow::anyhow!("no versions could be selected")))
}

fn request(edge: &Edge) -> Request<'_> {
    (&edge.target, edge.max_compatibility_level)
}

fn allowed_versions<'a>(
    found: &IndexMap<ModuleKey, Discovered>,
    overrides: &'a IndexMap<String, Override>,
) -> Result<HashMap<&'a str, Vec<ModuleKey>>> {
    let mut allowed = HashMap::new();
    for (name, module_override) in overrides {
        let Override::Multiple { versions, .. } = module_override else { continue };
        let keys =
            versions.iter().map(|version| Ok(ModuleKey { name: name.clone(), version: version.parse()? }));
        let mut keys: Vec<_> = keys.collect::<Result<_>>()?;
        if let Some(key) = keys.iter().find(|key| !found.contains_key(*key)) {
            bail!(
                "multiple_version_override allows {key}, which no module asks for; remove it from the list"
            );
        }
        keys.sort_by(|one, other| one.version.cmp(&other.version));
        allowed.insert(name.as_str(), keys);
    }
    Ok(allowed)
}

impl<'a> Selector<'a> {
    fn level(&self, key: &ModuleKey) -> i32 {
        if self.levels == Levels::Ignored { 0 } else { self.found[key].file.compatibility_level }
    }

    fn group_of(&self, key: &'a ModuleKey) -> SelectionGroup<'a> {
        let level = self.level(key);
        let mut allowed = self.allowed.get(key.name.as_str()).into_iter().flatten();
        let ceiling = allowed.find(|allowed| self.level(allowed) == level && allowed.version >= key.version);
        (&key.name, level, ceiling.map(|allowed| allowed.version.clone()))
    }

    /// Returns the versions that an edge may lead to: the winner of its own group, and then one for each higher level
    /// allowed.
    fn options(
        &self,
        edge: &'a Edge,
        winners: &BTreeMap<SelectionGroup<'a>, &'a ModuleKey>,
    ) -> Vec<&'a ModuleKey> {
        let own = self.group_of(&edge.target);
        let mut options = vec![winners[&own]];
        let (name, mut level, _) = own;
        for ((_, higher, _), winner) in
            winners.range((name, level, None)..).take_while(|((other, ..), _)| *other == name)
        {
            if *higher > level && Some(*higher) <= edge.max_compatibility_level {
                options.push(winner);
                level = *higher;
            }
        }
        options
    }

    /// Keeps the modules that the root reaches. Two versions of one module are an error, unless an override allows
    /// them.
    fn walk(&self, chosen: impl Fn(&'a Edge) -> Option<ModuleKey>) -> Result<Selection> {
        let mut selection = Selection::from([(ModuleKey::default(), IndexMap::new())]);
        let mut first_of_name: HashMap<String, (ModuleKey, ModuleKey)> = HashMap::new();
        let mut index = 0;
        while let Some(dependent) = selection.get_index(index).map(|(key, _)| key.clone()) {
            for edge in &self.found[&dependent].edges {
                let Some(key) = chosen(edge) else { continue };
                let (first, first_dependent) =
                    first_of_name.entry(key.name.clone()).or_insert_with(|| (key.clone(), dependent.clone()));
                match self.allowed.get(key.name.as_str()) {
                    Some(allowed) if !allowed.contains(&key) => {
                        bail!(
                            "{dependent} needs {key}, which multiple_version_override does not allow; add it to the list"
                        )
                    }
                    None if *first != key => bail!(
                        "{dependent} needs {key} with compatibility level {}, but {first_dependent} needs {first} with \
                         compatibility level {}; upgrade one of them, or use single_version_override",
                        self.level(&key),
                        self.level(first),
                    ),
                    _ => {}
                }
                if let Some(repo_name) = &edge.repo_name {
                    if selection[index].values().any(|other| *other == key) {
                        bail!(
                            "{dependent} depends on {key} twice; remove one bazel_dep, or use multiple_version_override"
                        );
                    }
                    selection[index].insert(repo_name.clone(), key.clone());
                }
                selection.entry(key).or_default();
            }
            index += 1;
        }
        Ok(selection)
    }
}
