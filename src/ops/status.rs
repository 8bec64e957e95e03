//! What a fetch would find, without running the repository's rule or renewing its entry.

use anyhow::Result;

use crate::fetch::{Home, Recipe, Session};
use crate::inputs::Provenance;
use crate::label::RepoName;
use crate::store::EntryId;
use crate::tasks::parallel_map;

pub(crate) enum Status {
    /// The workspace, `@bazel_tools`, or a directory that a flag named.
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

/// This may fetch the repositories that hold their rules and their inputs.
pub(crate) fn statuses(session: &Session, names: &[RepoName]) -> Result<Vec<Result<Status>>> {
    let statuses = parallel_map(names, session.jobs(), |name| status(session, name))?;
    session.services().interrupt.check()?;
    Ok(statuses)
}

fn status(session: &Session, name: &RepoName) -> Result<Status> {
    session.services().interrupt.check()?;
    if name.is_main() || name.is_bazel_tools() || session.override_of(name)?.is_some() {
        return Ok(Status::Given);
    }
    let recipe = session.recipe(name)?;
    let standing = if recipe.schema.local {
        Standing::Local
    } else if let Some(Home::Unshared(provenance, _)) = session.kept_tree(&recipe) {
        Standing::UpToDate(provenance)
    } else {
        let hit = session.hits(&recipe.key.digest).next();
        hit.map_or(Standing::Miss, |hit| Standing::Hit(hit.id(), hit.provenance().clone()))
    };
    Ok(Status::Made(Box::new(recipe), standing))
}
