//! Which repositories a user means.

use anyhow::Result;

use crate::fetch::Session;
use crate::workspace::Listing;

/// The repositories that a user named, or all of them if there is no name.
pub(crate) fn select(session: &Session, names: &[String]) -> Result<Listing> {
    if names.is_empty() {
        return session.all_repos();
    }
    let repos = names.iter().map(|name| session.canonical_name(name)).collect::<Result<_>>()?;
    Ok(Listing { repos, failures: Vec::new() })
}
