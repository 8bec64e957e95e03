//! What a fetch would find, without running the repository's rule or renewing its entry.

use anyhow::Result;

use super::recipe::Recipe;
use super::{Home, Session};
use crate::inputs::Provenance;
use crate::label::RepoName;
use crate::store::EntryId;
use crate::tasks::parallel_map;
use crate::workspace::Listing;

pub(crate) enum Status {
    /// The workspace, `@bazel_tools`, or a folder that a flag named.
    Given,
    Made(Box<Recipe>, Standing),
}

pub(crate) enum Standing {
    Hit(EntryId, Provenance),
    /// In the output base.
    UpToDate(Provenance),
    /// Its rule runs on every fetch.
    Local,
    Miss,
}

impl Session {
    /// The repositories that a user named, or all of them if there is no name.
    pub(crate) fn select(&self, names: &[String]) -> Result<Listing> {
        if names.is_empty() {
            return self.all_repos();
        }
        let repos = names.iter().map(|name| self.canonical_name(name)).collect::<Result<_>>()?;
        Ok(Listing { repos, failures: Vec::new() })
    }

    /// This may fetch the repositories that hold their rules and their inputs.
    pub(crate) fn statuses(&self, names: &[RepoName]) -> Result<Vec<Result<Status>>> {
        let statuses = parallel_map(names, self.jobs, |name| self.status(name))?;
        self.services().interrupt.check()?;
        Ok(statuses)
    }

    pub(super) fn status(&self, name: &RepoName) -> Result<Status> {
        self.services().interrupt.check()?;
        if name.is_main() || name.is_bazel_tools() || self.override_of(name)?.is_some() {
            return Ok(Status::Given);
        }
        let recipe = self.recipe(name)?;
        let standing = if recipe.schema.local {
            Standing::Local
        } else if let Some(Home::Unshared(provenance, _)) = self.kept_tree(&recipe) {
            Standing::UpToDate(provenance)
        } else {
            let hit = self.hits(&recipe.key.digest).next();
            hit.map_or(Standing::Miss, |hit| Standing::Hit(hit.id(), hit.provenance().clone()))
        };
        Ok(Status::Made(Box::new(recipe), standing))
    }
}
