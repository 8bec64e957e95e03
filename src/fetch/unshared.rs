//! Trees that stay in the output base, and the markers that say when they are up to date.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Home;
use super::Session;
use super::recipe::Recipe;
use crate::byte_text::ByteText;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::Provenance;
use crate::interp::RuleOutput;
use crate::label::RepoName;
use crate::workspace::Fetcher;

/// A marker in another format is stale, and costs one run of the rule.
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Marker {
    format: u32,
    pub(crate) key: Digest,
    /// The tree may hold the paths of the workspace and of the output base, as links or as text.
    site: Digest,
    pub(crate) provenance: Provenance,
    /// The entries that it reached, by repository.
    entries: Vec<(RepoName, ByteText)>,
    binding: Binding,
    /// Why it is not in the cache.
    pub(crate) reason: String,
}

/// How the tree depends on where the entries that it reached are.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Binding {
    None,
    /// A program may have written their paths.
    MustExist,
    /// The rule wrote their paths.
    MustBeCurrent,
}

impl Marker {
    pub(super) fn new(
        session: &Session,
        recipe: &Recipe,
        output: &RuleOutput,
        provenance: Provenance,
        reason: String,
    ) -> Self {
        let is_entry = |real: &PathBuf| {
            session.services().cache_root.as_ref().is_some_and(|cache| real.starts_with(cache))
        };
        let entries = output.repos.iter().filter(|(_, real)| is_entry(real));
        Self {
            entries: entries.map(|(name, real)| (name.clone(), real.as_path().into())).collect(),
            binding: match (output.names_the_cache, output.has_run_programs) {
                (true, _) => Binding::MustBeCurrent,
                (false, true) => Binding::MustExist,
                (false, false) => Binding::None,
            },
            ..Self::self_contained(session, recipe, provenance, reason)
        }
    }

    /// For a tree that leads into no other repository.
    pub(super) fn self_contained(
        session: &Session,
        recipe: &Recipe,
        provenance: Provenance,
        reason: String,
    ) -> Self {
        Self {
            format: FORMAT,
            key: recipe.key.digest,
            site: session.site(),
            provenance,
            entries: Vec::new(),
            binding: Binding::None,
            reason,
        }
    }

    pub(crate) fn may_have_run_programs(&self) -> bool {
        !matches!(self.binding, Binding::None)
    }

    pub(crate) fn names_the_cache(&self) -> bool {
        matches!(self.binding, Binding::MustBeCurrent)
    }
}

impl Session {
    fn site(&self) -> Digest {
        let environment = &self.services().environment;
        Fingerprint::new("site")
            .field(environment.workspace_digest().0)
            .field(environment.output_base_digest().0)
            .finish()
    }

    /// The marker of a tree that is there, whether it is up to date or not.
    pub(crate) fn marker(&self, name: &RepoName) -> Option<Marker> {
        let marker: Marker =
            serde_json::from_slice(&std::fs::read(self.output_base.marker(name)).ok()?).ok()?;
        (marker.format == FORMAT && self.output_base.tree(name).is_dir()).then_some(marker)
    }

    /// The output base's own tree, if it is up to date. All that it links into is made ready too.
    pub(crate) fn kept_tree(&self, recipe: &Recipe) -> Option<Home> {
        let marker = self
            .marker(&recipe.name)
            .filter(|marker| marker.key == recipe.key.digest && marker.site == self.site())?;
        let is_in_place = |(name, then): &(RepoName, ByteText)| {
            self.require(name).is_ok_and(|now| match marker.binding {
                Binding::None => true,
                Binding::MustExist => then.to_path().exists(),
                Binding::MustBeCurrent => then.to_path() == now,
            })
        };
        (self.resolver().holds(&marker.provenance.inputs) && marker.entries.iter().all(is_in_place))
            .then(|| Home::Unshared(marker.provenance, marker.reason))
    }

    pub(super) fn keep_tree(&self, name: &RepoName, marker: Marker) -> Result<Home> {
        let root = self.output_base.tree(name);
        if !marker.entries.is_empty() {
            self.reroute_links(&root, &marker.entries)?;
        }
        fs_err::write(self.output_base.marker(name), serde_json::to_vec(&marker)?)?;
        Ok(Home::Unshared(marker.provenance, marker.reason))
    }

    /// Sends links into an entry through the output base, where each fetch mends the way.
    fn reroute_links(&self, root: &Path, entries: &[(RepoName, ByteText)]) -> Result<()> {
        let entries: Vec<_> =
            entries.iter().map(|(name, real)| (self.output_base.tree(name), real.to_path())).collect();
        let members = walkdir::WalkDir::new(root).follow_root_links(false).into_iter().flatten();
        for link in members.filter(|member| member.file_type().is_symlink()) {
            let target = fs_err::read_link(link.path())?;
            if let Some(route) =
                entries.iter().find_map(|(path, real)| Some(path.join(target.strip_prefix(real).ok()?)))
            {
                fs_err::remove_file(link.path())?;
                fs_err::os::unix::fs::symlink(route.components().collect::<PathBuf>(), link.path())?;
            }
        }
        Ok(())
    }
}
