//! From the entries of a list to repositories, and to their fetch.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use indexmap::IndexSet;

use super::pattern::Pattern;
use super::successors::successors;
use super::{RepoList, expand, extension_prefix, is_apparent, is_pattern, repos_for_patterns};
use crate::fetch::{Attempt, Plan, Session};
use crate::label::RepoName;
use crate::tasks::parallel_map;
use crate::workspace::Listing;

/// What became of a list.
#[derive(Default)]
pub(crate) struct FetchedList {
    pub(crate) attempts: Vec<(RepoName, Attempt)>,
    /// What kept repositories from being listed.
    pub(crate) failures: Vec<anyhow::Error>,
    /// The entries that name nothing, and have no successor.
    pub(crate) unknown: Vec<String>,
}

impl RepoList {
    /// Returns the repositories that the list stands for, and the entries that name nothing.
    pub(crate) fn resolve(&self, session: &Session) -> Result<(Listing, Vec<String>)> {
        let (mut listing, mut unknown) = expand_entries(session, &Vec::from_iter(self.entries()))?;
        let is_gone = parallel_map(&listing.repos, session.jobs(), |name| session.lacks(name))?;
        let (gone, kept): (Vec<_>, Vec<_>) =
            listing.repos.into_iter().zip(is_gone).partition(|(_, is_gone)| *is_gone);
        listing.repos = kept.into_iter().map(|(name, _)| name).collect();
        let gone = Vec::from_iter(gone.into_iter().map(|(name, _)| name));
        let new = replace_gone(session, gone, &listing.repos.iter().collect(), &mut unknown)?;
        listing.repos.extend(new);
        Ok((listing, unknown))
    }

    /// Fetches what the list stands for, but what `skips` says. No repository waits for another's extension.
    pub(crate) fn fetch(
        &self,
        session: &Session,
        skips: impl Fn(&RepoName) -> bool + Sync,
    ) -> Result<FetchedList> {
        session.modules()?;
        let fetch = |names: Vec<RepoName>| {
            let plan = Plan { keep_going: true, ..Plan::default() };
            let attempts = session.fetch_unless(&names, plan, |name| session.lacks(name) || skips(name))?;
            anyhow::Ok(Vec::from_iter(names.into_iter().zip(attempts)))
        };
        let (patterns, names) = self.entries().partition::<Vec<_>, _>(|entry| is_pattern(entry));
        let fetch_part = |entries: &Vec<&str>| {
            let (listing, unknown) = expand_entries(session, entries)?;
            anyhow::Ok((fetch(by_turns(listing.repos))?, listing.failures, unknown))
        };
        let (mut fetched, mut seen) = (FetchedList::default(), HashSet::new());
        for part in parallel_map(&[names, patterns], 2, fetch_part)? {
            let (attempts, failures, unknown) = part?;
            fetched.attempts.extend(attempts.into_iter().filter(|(name, _)| seen.insert(name.clone())));
            fetched.failures.extend(failures);
            fetched.unknown.extend(unknown);
        }
        let is_gone = |(name, attempt): &mut (RepoName, Attempt)| {
            matches!(attempt, Attempt::Skipped) && session.lacks(name)
        };
        let gone = Vec::from_iter(fetched.attempts.extract_if(.., is_gone).map(|(name, _)| name));
        let new = replace_gone(session, gone, &seen.iter().collect(), &mut fetched.unknown)?;
        if !new.is_empty() {
            fetched.attempts.extend(fetch(new)?);
        }
        Ok(fetched)
    }
}

/// Returns the successors of the names that are `gone`, and adds those that have none to `unknown`.
fn replace_gone(
    session: &Session,
    gone: Vec<RepoName>,
    listed: &HashSet<&RepoName>,
    unknown: &mut Vec<String>,
) -> Result<Vec<RepoName>> {
    let mut new = IndexSet::new();
    for (successor, old) in successors(session, &gone, listed)?.into_iter().zip(gone) {
        match successor {
            Some(successor) => _ = new.insert(successor),
            None => unknown.push(old.into()),
        }
    }
    Ok(new.into_iter().collect())
}

/// Returns what the entries name, and those that name nothing. A canonical name need not be defined.
fn expand_entries(session: &Session, entries: &[&str]) -> Result<(Listing, Vec<String>)> {
    session.modules()?;
    let is_canonical_pattern = |entry: &&&str| is_pattern(entry) && !is_apparent(entry);
    let patterns =
        Vec::from_iter(entries.iter().filter(is_canonical_pattern).map(|entry| Pattern::new(entry)));
    let mut candidates =
        if patterns.is_empty() { Listing::default() } else { repos_for_patterns(session, &patterns)? };
    candidates.repos.sort_unstable();
    let (mut repos, mut failures, mut unknown) = (IndexSet::new(), Vec::new(), Vec::new());
    for entry in entries {
        let found = if is_canonical_pattern(&entry) {
            Vec::from_iter(Pattern::new(entry).matches_among(&candidates.repos).cloned())
        } else if is_apparent(entry) {
            let listing = expand(session, entry).unwrap_or_default();
            failures.extend(listing.failures);
            listing.repos
        } else {
            Vec::from_iter(RepoName::new(entry))
        };
        if found.is_empty() {
            unknown.push((*entry).to_owned());
        }
        repos.extend(found);
    }
    // A pattern without matches may be one of an extension that failed. If all have some, nobody needs that extension.
    if !candidates.failures.is_empty() && unknown.iter().any(|entry| is_pattern(entry)) {
        unknown.retain(|entry| !is_pattern(entry));
        failures.append(&mut candidates.failures);
    }
    Ok((Listing { repos: repos.into_iter().collect(), failures }, unknown))
}

/// Lets the extensions take turns. A toolchain, whose chain is often the longest, then starts before a thousand packages do.
fn by_turns(names: Vec<RepoName>) -> Vec<RepoName> {
    let mut counts = HashMap::<String, usize>::new();
    let mut turn = |name: &RepoName| {
        let group = extension_prefix(name).unwrap_or_default();
        let count = counts.entry(group.to_owned()).or_default();
        std::mem::replace(count, *count + 1)
    };
    let mut names = Vec::from_iter(names.into_iter().map(|name| (turn(&name), name)));
    names.sort_by_key(|(turn, _)| *turn);
    names.into_iter().map(|(_, name)| name).collect()
}
