//! What keeps a wrong result, or a secret, out of the cache. `testdata/cases/trust.txt` has more.

mod entries;
mod extensions;
mod inputs;
mod programs;
mod random;

use crate::support::Workspace;

/// Whether a fetch of `repo` leaves it in the cache, or else why not.
#[track_caller]
fn sharing(workspace: &Workspace, repo: &str) -> Result<(), String> {
    let fetched = workspace.run(&["fetch", "--json", repo]).succeeds().json();
    fetched["repositories"][0]["not_shared_because"].as_str().map_or(Ok(()), |reason| Err(reason.to_owned()))
}
