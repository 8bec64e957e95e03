//! Where a mirror keeps the file of each URL, and the downloader config that leads there.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::digest::{Checksum, Digest};

/// It holds the files whose URLs make no path, or a path that is taken. No host has this name.
const OTHERS: &str = "_other";
/// A web server gives this file for its directory.
const INDEX: &str = "index.html";
const MAX_NAME_LENGTH: usize = 255;
/// Matches every URL, less any login.
const ANY_URL: &str = "(?:[^/@]*@)?(.*)";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b':');

pub(super) struct Places {
    files: HashMap<PathBuf, Checksum>,
    directories: HashSet<PathBuf>,
    /// For each file among the others, the pattern of its URL and its encoded path.
    rules: BTreeSet<(String, String)>,
}

impl Places {
    /// The rules of an earlier config stay, as its files do.
    pub(super) fn new(earlier_config: &str) -> Self {
        let rule = |line: &str| {
            let (pattern, target) = line.strip_prefix("rewrite ")?.split_once(' ')?;
            Some((pattern.to_owned(), target[target.rfind(&format!("/{OTHERS}/"))? + 1..].to_owned()))
        };
        Self {
            files: HashMap::new(),
            directories: HashSet::new(),
            rules: earlier_config.lines().filter_map(rule).collect(),
        }
    }

    /// Returns a relative path. A file cannot be where an earlier one needs a directory, nor the other way round.
    pub(super) fn assign(&mut self, url: &str, checksum: &Checksum) -> PathBuf {
        let is_free = |path: &PathBuf| self.files.get(path).is_none_or(|other| other == checksum);
        let has_room = |path: &PathBuf| {
            !self.directories.contains(path)
                && path.ancestors().skip(1).all(|above| !self.files.contains_key(above))
        };
        let path = natural(url).map(|path| if url.ends_with('/') { path.join(INDEX) } else { path });
        // A file directly in the root would be where its host's directory has to be.
        let path = path
            .filter(|path| path.components().count() > 1)
            .filter(is_free)
            .filter(has_room)
            .unwrap_or_else(|| self.add_other(url, checksum));
        self.directories.extend(path.ancestors().skip(1).map(Path::to_owned));
        self.files.insert(path.clone(), checksum.clone());
        path
    }

    fn add_other(&mut self, url: &str, checksum: &Checksum) -> PathBuf {
        // Bazel tells an archive's format by the end of the URL that it is led to.
        let name = url.split(['?', '#']).next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        let name = decoded(&name[name.ceil_char_boundary(name.len().saturating_sub(100))..]);
        let name = name.filter(|name| name.components().count() == 1).unwrap_or_else(|| "file".into());
        let mut path = PathBuf::from_iter([OTHERS, &Digest::of(url).to_string()[..16]]).join(&name);
        if self.files.get(&path).is_some_and(|other| other != checksum) {
            path = PathBuf::from_iter([OTHERS, &checksum.hex()[..16]]).join(name);
        }
        // A secret in the query was never noted, and may have any value.
        let pattern = regex::escape(without_scheme(url))
            .replace(r"\*\*\*", "[^&]*")
            .replace(char::is_whitespace, r"\s");
        self.rules.insert((format!("(?:[^/@]*@)?{pattern}"), encoded(&path)));
        path
    }

    /// Bazel tries what each matching rule gives, in order.
    pub(super) fn config(&self, url: &str) -> String {
        let rules = self.rules.iter().map(|(pattern, path)| format!("rewrite {pattern} {url}/{path}\n"));
        let host =
            url::Url::parse(url).ok().and_then(|url| Some(url.host_str()?.to_owned())).unwrap_or_default();
        format!(
            "# Written by `repofetch mirror`.\n{}rewrite {ANY_URL} {url}/$1\nallow {host}\n",
            String::from_iter(rules)
        )
    }
}

/// The URL that a config of ours leads to.
pub(super) fn url_in(config: &str) -> Option<&str> {
    config
        .lines()
        .find_map(|line| line.strip_prefix("rewrite ")?.strip_prefix(ANY_URL)?.trim().strip_suffix("/$1"))
}

/// The path at which a web server would look for `HOST/PATH`, if that stays below its root.
pub(super) fn natural(url: &str) -> Option<PathBuf> {
    let place = without_scheme(url).split('#').next().filter(|place| !place.contains('?'))?;
    decoded(place.strip_suffix('/').unwrap_or(place))
        .filter(|path| !place.starts_with('_') && path.as_os_str().len() < 2048)
}

pub(super) fn encoded(path: &Path) -> String {
    percent_encode(path.as_os_str().as_bytes(), ESCAPED).to_string()
}

fn decoded(text: &str) -> Option<PathBuf> {
    let bytes = Vec::from_iter(percent_decode_str(text));
    let is_plain = |name: &[u8]| {
        !matches!(name, b"" | b"." | b"..") && name.len() <= MAX_NAME_LENGTH && !name.contains(&0)
    };
    bytes.split(|byte| *byte == b'/').all(is_plain).then(|| OsStr::from_bytes(&bytes).into())
}

fn without_scheme(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_, rest)| rest)
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn each_file_has_its_own_place_inside_that_the_config_leads_to(
            files in prop::collection::vec((r"https?://h(/(a|b|\.\.|%2e%2e|%2F|index\.html|é|\$1|)){0,3}(\?x=[12*])?", 0..3_u8), 1..12),
        ) {
            let mut places = Places::new("");
            let mut assigned = Vec::new();
            for (url, contents) in files {
                let checksum = Checksum::from(Digest::of([contents]));
                assigned.push((places.assign(&url, &checksum), url, checksum));
            }
            let config = places.config("http://m/base");
            prop_assert_eq!(url_in(&config), Some("http://m/base"));
            prop_assert_eq!(&Places::new(&config).rules, &places.rules);
            for (path, url, checksum) in &assigned {
                prop_assert!(path.components().all(|name| matches!(name, Component::Normal(_))), "{path:?}");
                let clashes = |(other, _, theirs): &(PathBuf, _, Checksum)| other.starts_with(path) && (other != path || theirs != checksum);
                prop_assert!(!assigned.iter().any(clashes), "{path:?}");
                let leads_there = |(pattern, target): &(String, String)| {
                    *target == encoded(path) && regex::Regex::new(&format!("^{pattern}$")).unwrap().is_match(without_scheme(url))
                };
                prop_assert_eq!(path.starts_with(OTHERS), places.rules.iter().any(leads_there));
            }
        }
    }
}
