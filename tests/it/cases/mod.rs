//! Plays the cases in `testdata/cases`, whose README describes them.

pub mod archive;
mod causes;
mod fetchers;
mod file;
mod listing;
mod player;
mod real_tools;
mod site;
mod words;

use std::collections::BTreeSet;
use std::path::Path;

use regex::Regex;

use self::causes::assert_failures_name_their_causes;
use self::fetchers::{Fetcher, RealBazel, Repofetch};
use self::file::Case;
use self::player::Player;
use crate::support::{Bazel, Release, Scratch};

macro_rules! areas {
    ($($area:tt),* $(,)?) => {
        const AREAS: &[&str] = &[$($area),*];
        $(case_tests::area!($area);)*
    };
}

areas! {
    "archives",
    "bazel-hits",
    "by-release",
    "contents-cache",
    "context",
    "downloads",
    "eviction",
    "extensions",
    "git",
    "hand-over",
    "invalidation",
    "language",
    "lists",
    "modules",
    "needs",
    "newer-bazel",
    "patches",
    "proxies",
    "rc-files",
    "releases",
    "reports",
    "same-build",
    "starlark",
    "trust",
    "workspace",
}

fn check(area: &str, name: &str) {
    let case = Case::read(area, name);
    let id = format!("{area}/{name}");
    let scratch = Scratch::new("case-");
    let record = std::env::var("REPOFETCH_RECORD").ok().filter(|_| case.field("specified").is_none());
    let release = case.field("release");
    let fetcher: Box<dyn Fetcher> = match &record {
        Some(default) => Box::new(RealBazel::new(release.unwrap_or(default), &scratch.path)),
        None => match (Repofetch::new(release.map(Release::named), &scratch.path), case.field("tools")) {
            (ours, Some(_)) => Box::new(ours.with(&Bazel::release(release.unwrap()))),
            (ours, None) => Box::new(ours),
        },
    };
    let mut player = Player::new(&case, &*fetcher, &scratch.path);
    let transcript = player.play();
    if record.is_some() {
        println!("{}", player.messages);
        case.record(&transcript);
        return assert_failures_name_their_causes(&id, &transcript);
    }
    assert_failures_name_their_causes(&id, &case.expected);
    let passes = transcript == case.expected;
    if case.field("fails").is_some() {
        return assert!(!passes, "{id} passes now; remove its `fails:` line");
    }
    assert!(
        passes,
        "{id}: - expected, + got\n{}\n--- the last command's messages\n{}",
        difference(&case.expected, &transcript),
        player.messages
    );
}

/// Both transcripts in one, with a mark on all from the first line that differs to the last.
fn difference(expected: &[String], got: &[String]) -> String {
    let same_start = expected.iter().zip(got).take_while(|(left, right)| left == right).count();
    let (start, expected, got) = (&expected[..same_start], &expected[same_start..], &got[same_start..]);
    let same_end =
        expected.iter().rev().zip(got.iter().rev()).take_while(|(left, right)| left == right).count();
    let (expected, end) = expected.split_at(expected.len() - same_end);
    let parts = [(' ', start), ('-', expected), ('+', &got[..got.len() - same_end]), (' ', end)];
    parts.iter().flat_map(|(mark, lines)| lines.iter().map(move |line| format!("{mark} {line}\n"))).collect()
}

#[test]
fn every_file_is_an_area() {
    let files = fs_err::read_dir(file::folder()).unwrap().map(|file| file.unwrap().file_name());
    let found: BTreeSet<_> =
        files.filter_map(|name| Some(name.to_str()?.strip_suffix(".txt")?.to_owned())).collect();
    assert_eq!(found, AREAS.iter().map(|&area| area.to_owned()).collect(), "add it to `areas!`");
}

#[test]
fn the_pages_that_cases_cite_exist() {
    let page = Regex::new(r"docs/[\w-]+\.md").unwrap();
    for case in AREAS.iter().flat_map(|area| Case::read_all(area)) {
        for page in page.find_iter(&case.header.join("\n")).map(|page| page.as_str()) {
            assert!(Path::new(env!("CARGO_MANIFEST_DIR")).join(page).is_file(), "{} cites {page}", case.name);
        }
    }
}
