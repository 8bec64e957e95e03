//! Which repositories a user means: by name, by pattern, or by the workspace's list.

mod list;
mod listed;
mod pattern;
mod successors;
mod targets;

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use indexmap::IndexSet;

pub(crate) use self::list::{LIST_FILE, RepoList};
pub(crate) use self::listed::FetchedList;
use self::pattern::Pattern;
pub(crate) use self::targets::Targets;
use crate::fetch::Session;
use crate::label::RepoName;
use crate::workspace::Listing;

/// The repositories that a user named, in order, or all of them if there is no name.
pub(crate) fn select(session: &Session, names: &[String]) -> Result<Listing> {
    if names.is_empty() {
        return session.all_repos();
    }
    let mut listing = Listing::default();
    for name in names {
        let Listing { repos, failures } = expand(session, name)?;
        if repos.is_empty() && failures.is_empty() {
            bail!("no repository matches {name}; `repofetch list` shows their names");
        }
        listing.repos.extend(repos);
        listing.failures.extend(failures);
    }
    Ok(listing)
}

/// Returns a label's repository, and those of the same extension that are named after its package, to which a hub
/// such as `@pypi` points.
pub(crate) fn repos_for_label(session: &Session, label: &str) -> Result<(RepoName, Vec<RepoName>)> {
    let Some((repo, target)) = label.split_once("//").filter(|(repo, _)| !repo.trim_matches('@').is_empty())
    else {
        bail!(
            "{label} is in the main repository, which is not fetched; name an external one, as in @pypi//django"
        );
    };
    let repo = session.canonical_name(repo)?;
    let words =
        |text: &str| format!("_{}_", text.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"));
    let package = target.split([':', '/']).find(|part| !part.is_empty()).map(words);
    let (Some(package), Some(start)) = (package, extension_prefix(&repo)) else {
        return Ok((repo, Vec::new()));
    };
    let mut behind = repos_for_patterns(session, &[Pattern::new(&format!("{start}*"))])?.repos;
    behind.retain(|other| {
        *other != repo && other.as_str().strip_prefix(start).is_some_and(|own| words(own).contains(&package))
    });
    behind.sort_unstable();
    Ok((repo, behind))
}

/// Returns the start that a repository's name shares with the others of its extension. A module's name has none.
pub(crate) fn extension_prefix(repo: &RepoName) -> Option<&str> {
    let start = repo.as_str().strip_suffix(RepoName::last_part(repo.as_str()))?;
    if start.is_empty() || start == repo.as_str() { None } else { Some(start) }
}

/// A short name for what kept repositories from being listed, such as an extension.
pub(crate) fn subject(failure: &anyhow::Error) -> String {
    failure.to_string().lines().next().unwrap_or_default().trim_end_matches(" failed").to_owned()
}

pub(crate) fn is_pattern(name: &str) -> bool {
    name.contains('*')
}

fn is_apparent(name: &str) -> bool {
    name.starts_with('@') && !name.starts_with("@@")
}

/// The repository of a name, or those of a pattern. One `@` in front means the root module's names.
fn expand(session: &Session, name: &str) -> Result<Listing> {
    if !is_pattern(name) {
        return Ok(Listing { repos: vec![session.canonical_name(name)?], failures: Vec::new() });
    }
    let pattern = Pattern::new(name.trim_start_matches('@'));
    if is_apparent(name)
        && let Some(graph) = session.modules()?
    {
        let visible = graph.root().mapping.iter().filter(|(apparent, _)| pattern.matches(apparent));
        let mut repos: Vec<RepoName> = visible.map(|(_, repo)| repo.clone()).collect();
        repos.retain(|repo| !repo.is_main());
        repos.sort();
        repos.dedup();
        return Ok(Listing { repos, failures: Vec::new() });
    }
    let mut listing = repos_for_patterns(session, &[pattern])?;
    listing.repos.retain(|repo| pattern.matches(repo.as_str()));
    // Most workspaces have an extension that no build uses, and that cannot run here.
    if !listing.repos.is_empty() && !listing.failures.is_empty() {
        let failed: Vec<_> = listing.failures.drain(..).map(|failure| subject(&failure)).collect();
        let others = if failed.len() > 1 { format!(" and {} more", failed.len() - 1) } else { String::new() };
        session.reporter().note(format_args!("{name} may lack matches, as {}{others} failed", failed[0]));
    }
    Ok(listing)
}

/// Lists at least all that the patterns match, and runs only the extensions that could define such a name.
fn repos_for_patterns(session: &Session, patterns: &[Pattern]) -> Result<Listing> {
    let mut listing = session.resolver().repos_by_prefix(session.jobs(), |prefix| {
        patterns.iter().any(|pattern| pattern.may_start_with(prefix))
    })?;
    if !listing.failures.is_empty() {
        // What is imported from an extension that fails is known by name, and fails when it is fetched.
        let graph = session.modules()?;
        let imported =
            graph.iter().flat_map(|graph| &graph.modules).flat_map(|module| module.mapping.values());
        let imported = BTreeSet::from_iter(imported.filter(|repo| !repo.is_main() && !repo.is_bazel_tools()));
        listing.repos =
            IndexSet::<_>::from_iter(listing.repos.iter().chain(imported).cloned()).into_iter().collect();
    }
    Ok(listing)
}
