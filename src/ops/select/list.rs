//! `repofetch.repos`: the repositories that a workspace's builds need.

use std::collections::{BTreeMap, HashSet};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::Result;

use super::pattern::Pattern;
use super::{Targets, is_pattern};
use crate::byte_text::{narrow, readable, widen};
use crate::label::RepoName;
use crate::text;

pub(crate) const LIST_FILE: &str = "repofetch.repos";

/// The lines of a list, as people wrote them. Comments are wide text, so that each of their bytes is written back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RepoList {
    /// Every command takes these, which stand above the first section.
    lines: Vec<String>,
    sections: Vec<Section>,
}

/// What some targets need.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Section {
    /// The line `[TARGETS…]`.
    heading: String,
    lines: Vec<String>,
}

impl Section {
    fn targets(&self) -> Targets {
        Targets::parse(entry(&self.heading).trim_matches(['[', ']']).split_whitespace(), "")
    }
}

impl RepoList {
    /// `None` if the workspace has none.
    pub(crate) fn read(workspace: &Path) -> Result<Option<Self>> {
        match text::read_wide(&workspace.join(LIST_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => Ok(Some(Self::parse(&convert_lines(&other?, readable)))),
        }
    }

    /// Returns the contents of the file.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        narrow(&convert_lines(&self.to_text(), |text| widen(text.as_bytes()).into_owned())).into_owned()
    }

    pub(crate) fn parse(text: &str) -> Self {
        // Files that were joined have a byte order mark in the middle.
        let text = text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n");
        let mut list = Self::default();
        for line in text.lines().map(|line| line.trim_start().trim_ascii_end().to_owned()) {
            if line.starts_with('[') {
                list.sections.push(Section { heading: line, lines: Vec::new() });
            } else {
                list.sections.last_mut().map_or(&mut list.lines, |section| &mut section.lines).push(line);
            }
        }
        list
    }

    /// The names and patterns of all sections, without `@@`.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &str> {
        entries(&self.lines).chain(self.sections.iter().flat_map(|section| entries(&section.lines)))
    }

    /// Keeps the sections that a command with these targets needs.
    pub(crate) fn for_targets(mut self, targets: &Targets) -> Self {
        self.sections.retain(|section| targets.cover(&section.targets()));
        self
    }

    /// Adds names as a command line has them, which are not to be written.
    pub(crate) fn extend(&mut self, names: impl IntoIterator<Item = String>) {
        self.lines.extend(names);
    }

    /// Adds the names that no line above the sections covers there, and returns those names.
    pub(crate) fn add(&mut self, names: &[RepoName]) -> Vec<RepoName> {
        let added = not_covered(names, &self.lines);
        self.lines = merged(std::mem::take(&mut self.lines), added.iter().map(RepoName::as_str));
        added
    }

    /// Adds the names that the section for these targets lacks, and returns them. `patterns` stand for those that they match.
    pub(crate) fn add_to_section(
        &mut self,
        targets: &Targets,
        names: &[RepoName],
        patterns: &[String],
    ) -> Vec<RepoName> {
        let index =
            self.sections.iter().position(|section| section.targets() == *targets).unwrap_or_else(|| {
                let heading = format!("[{}]", targets.words().join(" "));
                let index = self.sections.iter().take_while(|section| section.heading < heading).count();
                self.sections.insert(index, Section { heading, lines: Vec::new() });
                index
            });
        let lines = &mut self.sections[index].lines;
        let added = not_covered(names, lines);
        let spelt_out = not_covered(&added, patterns);
        let is_needed =
            |pattern: &&String| added.iter().any(|name| Pattern::new(pattern).matches(name.as_str()));
        let new = patterns
            .iter()
            .filter(is_needed)
            .map(String::as_str)
            .chain(spelt_out.iter().map(RepoName::as_str));
        *lines = merged(std::mem::take(lines), new);
        added
    }

    /// Takes names out of the sections that a command with these targets takes.
    pub(crate) fn remove(&mut self, targets: &Targets, names: &[RepoName]) {
        let names: HashSet<_> = names.iter().map(RepoName::as_str).collect();
        for section in self.sections.iter_mut().filter(|section| targets.cover(&section.targets())) {
            section.lines.retain(|line| !names.contains(entry(line)));
        }
    }

    pub(crate) fn section_count(&self) -> usize {
        self.sections.len()
    }

    /// Empties the section for these targets, or with none the lines above the sections.
    pub(crate) fn clear(&mut self, targets: &Targets) {
        if targets.is_empty() {
            self.lines.clear();
        }
        self.sections.retain(|section| section.targets() != *targets);
    }

    pub(crate) fn to_text(&self) -> String {
        let mut lines = Vec::from_iter(self.lines.iter().map(String::as_str));
        for section in &self.sections {
            lines.extend(
                lines.last().is_some_and(|last| !last.is_empty() && !last.starts_with('#')).then_some(""),
            );
            lines.push(&section.heading);
            lines.extend(section.lines.iter().map(String::as_str));
        }
        lines.into_iter().flat_map(|line| [line, "\n"]).collect()
    }
}

fn entries(lines: &[String]) -> impl Iterator<Item = &str> {
    lines.iter().map(|line| entry(line)).filter(|entry| !entry.is_empty())
}

/// Returns the sorted names that none of the lines is or matches.
fn not_covered(names: &[RepoName], lines: &[String]) -> Vec<RepoName> {
    let mut names = names.to_vec();
    names.sort_unstable();
    let (patterns, mut covered): (HashSet<_>, HashSet<_>) =
        entries(lines).partition(|entry| is_pattern(entry));
    covered.extend(
        patterns.iter().flat_map(|pattern| Pattern::new(pattern).matches_among(&names)).map(RepoName::as_str),
    );
    names.iter().filter(|name| !covered.contains(name.as_str())).cloned().collect()
}

/// Sorts the lines, with the `new` entries among them. The comments at the top stay there, and any other moves with
/// the line below it.
fn merged<'a>(lines: Vec<String>, new: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut lines = lines.into_iter().peekable();
    let top = Vec::from_iter(std::iter::from_fn(|| lines.next_if(|line| entry(line).is_empty())));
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
    blocks.extend(new.map(|entry| (entry.to_owned(), vec![entry.to_owned()])));
    top.into_iter().chain(blocks.into_values().flatten()).chain(comments).collect()
}

/// The name or pattern on a line, which may be empty.
fn entry(line: &str) -> &str {
    let written = line.split('#').next().unwrap_or_default().trim();
    written.strip_prefix("@@").map_or(written, str::trim)
}

/// Converts each line up to its comment.
fn convert_lines(text: &str, convert: impl Fn(&str) -> String) -> String {
    let convert_line = |line: &str| {
        let (entry, comment) = line.split_at(line.find('#').unwrap_or(line.len()));
        convert(entry) + comment
    };
    text.split_inclusive(['\n', '\r']).map(convert_line).collect()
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

    #[test]
    fn sections_add_up_and_serve_the_commands_that_cover_them() {
        let targets = |word| Targets::parse([word], "");
        let mut list = RepoList::parse("a+\n\n[//lib/...] # ours\nz+\n");
        list.add_to_section(&targets("//lib/..."), &names(&["z+", "m+"]), &[]);
        list.add_to_section(
            &targets("//app"),
            &names(&["b+", "p++pip+x", "p++pip+y"]),
            &["p++pip+*".to_owned()],
        );
        assert_eq!(list.to_text(), "a+\n\n[//app:app]\nb+\np++pip+*\n\n[//lib/...] # ours\nm+\nz+\n");
        let for_lib = RepoList::parse(&list.to_text()).for_targets(&targets("//lib/..."));
        assert_eq!(Vec::from_iter(for_lib.entries()), ["a+", "m+", "z+"]);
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

    #[test]
    fn every_byte_of_a_comment_is_written_back() {
        let (directory, bytes) =
            (tempfile::tempdir().unwrap(), b"# caf\xe9 \xc3\xa0\n\n[//\xc3\xa9]\na+ # \xff\n");
        std::fs::write(directory.path().join(LIST_FILE), bytes).unwrap();
        let list = RepoList::read(directory.path()).unwrap().unwrap();
        assert_eq!(list.to_bytes(), bytes);
        assert!(list.for_targets(&Targets::parse(["//é"], "")).entries().eq(["a+"]));
    }
}
