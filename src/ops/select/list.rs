//! `repofetch.repos`: the repositories that a workspace's builds need.

use std::collections::{BTreeMap, HashSet};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::Result;
use indexmap::IndexSet;

use super::pattern::Pattern;
use super::{expand, is_pattern};
use crate::fetch::Session;
use crate::label::RepoName;
use crate::text;
use crate::workspace::Listing;

pub(crate) const LIST_FILE: &str = "repofetch.repos";

/// The lines of a list, as people wrote them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RepoList {
    lines: Vec<String>,
}

impl RepoList {
    /// `None` if the workspace has none.
    pub(crate) fn read(workspace: &Path) -> Result<Option<Self>> {
        match text::read(&workspace.join(LIST_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => Ok(Some(Self::parse(&other?))),
        }
    }

    fn parse(text: &str) -> Self {
        // Files that were joined have a byte order mark in the middle.
        let text = text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n");
        Self { lines: text.lines().map(|line| line.trim().to_owned()).collect() }
    }

    /// The names and patterns, without `@@`.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &str> {
        self.lines.iter().map(|line| entry(line)).filter(|entry| !entry.is_empty())
    }

    /// Adds names as a command line has them, which are not to be written.
    pub(crate) fn extend(&mut self, names: impl IntoIterator<Item = String>) {
        self.lines.extend(names);
    }

    /// What it names, and the entries that name nothing. A name need not be defined.
    pub(crate) fn resolve(&self, session: &Session) -> Result<(Listing, Vec<String>)> {
        session.modules()?;
        let (mut repos, mut failures, mut unknown) = (IndexSet::new(), Vec::new(), Vec::new());
        for entry in self.entries() {
            let found = if is_pattern(entry) {
                expand(session, entry)?
            } else if entry.starts_with('@') {
                expand(session, entry).unwrap_or_default()
            } else {
                Listing { repos: RepoName::new(entry).into_iter().collect(), failures: Vec::new() }
            };
            if found.repos.is_empty() && found.failures.is_empty() {
                unknown.push(entry.to_owned());
            }
            repos.extend(found.repos);
            failures.extend(found.failures);
        }
        Ok((Listing { repos: repos.into_iter().collect(), failures }, unknown))
    }

    /// Adds the names that no line covers, sorts the lines, and returns those names. The comments at the
    /// top stay there, and any other moves with the line below it.
    pub(crate) fn add(&mut self, names: &[RepoName]) -> Vec<RepoName> {
        let (patterns, exact): (HashSet<_>, HashSet<_>) = self.entries().partition(|entry| is_pattern(entry));
        let is_covered = |name: &str| {
            exact.contains(name) || patterns.iter().any(|pattern| Pattern::new(pattern).matches(name))
        };
        let added: Vec<_> = names.iter().filter(|name| !is_covered(name.as_str())).cloned().collect();

        let mut lines = std::mem::take(&mut self.lines).into_iter().peekable();
        self.lines.extend(std::iter::from_fn(|| lines.next_if(|line| entry(line).is_empty())));
        let (mut blocks, mut comments) = (BTreeMap::<String, Vec<String>>::new(), Vec::new());
        for line in lines {
            if entry(&line).is_empty() {
                comments.push(line);
                continue;
            }
            let block = blocks.entry(entry(&line).to_owned()).or_default();
            let is_new = block.is_empty() || line.contains('#');
            block.append(&mut comments);
            block.extend(is_new.then_some(line));
        }
        blocks.extend(added.iter().map(|name| (name.as_str().to_owned(), vec![name.as_str().to_owned()])));
        self.lines.extend(blocks.into_values().flatten().chain(comments));
        added
    }

    pub(crate) fn to_text(&self) -> String {
        self.lines.iter().flat_map(|line| [line, "\n"]).collect()
    }
}

/// The name or pattern on a line, which may be empty.
fn entry(line: &str) -> &str {
    let written = line.split('#').next().unwrap_or_default().trim();
    written.strip_prefix("@@").map_or(written, str::trim)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn names(texts: &[impl AsRef<str>]) -> Vec<RepoName> {
        texts.iter().map(|text| RepoName::new(text.as_ref()).unwrap()).collect()
    }

    #[test]
    fn comments_stay_with_their_lines() {
        let mut list = RepoList::parse("# top\r\n\r\n  @@m+ # why\r\n# all of pip\r\nb+*\r\nm+\r\n# end");
        assert_eq!(list.add(&names(&["a+", "b++pip+x", "m+", "z+"])), names(&["a+", "z+"]));
        assert_eq!(list.to_text(), "# top\n\na+\n# all of pip\nb+*\n@@m+ # why\nz+\n# end\n");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(15),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn adding_loses_no_entry_and_no_comment(
            text in "[ab*@# \r\n]{0,40}",
            new in prop::collection::btree_set("[ab]{1,3}", 0..4),
        ) {
            let (before, new) = (RepoList::parse(&text), names(&Vec::from_iter(new)));
            let mut list = before.clone();
            list.add(&new);
            let mut after = RepoList::parse(&list.to_text());
            let kept: BTreeSet<_> = after.entries().collect();
            prop_assert!(before.entries().all(|entry| kept.contains(entry)));
            prop_assert!(after.entries().is_sorted());
            prop_assert_eq!(list.to_text().matches('#').count(), text.matches('#').count());
            prop_assert_eq!(after.add(&new), []);
        }
    }
}
