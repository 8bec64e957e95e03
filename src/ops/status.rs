//! What a fetch would find, without running the repository's rule or renewing its entry.

use anyhow::Result;

use crate::fetch::{Recipe, Session, Storage};
use crate::inputs::Provenance;
use crate::label::RepoName;
use crate::store::EntryId;
use crate::tasks::parallel_map;

/// A repository's recipe, and what a fetch would find. One that no rule makes has neither.
pub(crate) type Survey = Option<(Box<Recipe>, Status)>;

pub(crate) enum Status {
    Hit(EntryId, Provenance),
    /// The output base has an unshared tree that is up to date.
    UpToDate(Provenance),
    /// Its rule runs on every fetch.
    Local,
    Miss,
}

/// Tells what a fetch of each repository would find. This may fetch the repositories that hold their rules and their inputs.
pub(crate) fn statuses(session: &Session, names: &[RepoName]) -> Result<Vec<Result<Survey>>> {
    let statuses = parallel_map(names, session.jobs(), |name| status(session, name))?;
    session.interrupt().check()?;
    Ok(statuses)
}

fn status(session: &Session, name: &RepoName) -> Result<Survey> {
    session.interrupt().check()?;
    if name.is_main() || name.is_bazel_tools() || session.override_of(name)?.is_some() {
        return Ok(None);
    }
    let recipe = session.recipe(name)?;
    let status = if recipe.schema.local {
        Status::Local
    } else if let Some(Storage::Unshared(provenance, _)) = session.kept_tree(&recipe) {
        Status::UpToDate(provenance)
    } else {
        let hit = session.hits(&recipe.key.digest).next();
        hit.map_or(Status::Miss, |hit| Status::Hit(hit.id(), hit.provenance().clone()))
    };
    Ok(Some((Box::new(recipe), status)))
}
