//! Finds what has taken the place of a listed name: the same package in another version, or with another hash.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use crate::fetch::Session;
use crate::label::RepoName;

/// A shorter word of hex digits is as likely a name, such as `face`.
const SHORTEST_HASH: usize = 7;

/// Returns a successor for each of the `gone` names that has one. None is among those that are `listed`.
pub(super) fn successors(
    session: &Session,
    gone: &[RepoName],
    listed: &HashSet<&RepoName>,
) -> Result<Vec<Option<RepoName>>> {
    if gone.is_empty() {
        return Ok(Vec::new());
    }
    let is_wanted = |prefix: &str| gone.iter().any(|name| name.as_str().starts_with(prefix));
    let mut defined = session.resolver().repos_by_prefix(session.jobs(), is_wanted)?.repos;
    defined.retain(|name| !listed.contains(name));
    Ok(closest(gone, &defined))
}

fn closest(gone: &[RepoName], defined: &[RepoName]) -> Vec<Option<RepoName>> {
    let mut by_package = HashMap::<_, Vec<_>>::new();
    for name in defined {
        by_package.entry(package(name.as_str())).or_default().push(name);
    }
    let successor = |old: &RepoName| {
        // The longest common start tells apart what differs only in numbers, such as the wheels for two Pythons.
        let common_start = |new: &&&RepoName| {
            old.as_str().bytes().zip(new.as_str().bytes()).take_while(|(a, b)| a == b).count()
        };
        let common_end =
            |new: &&&RepoName| old.as_str().rsplit('_').filter(|word| new.as_str().contains(word)).count();
        let candidates = by_package.get(&package(old.as_str()))?;
        candidates.iter().max_by_key(|new| (common_start(new), common_end(new))).map(|new| (*new).clone())
    };
    gone.iter().map(successor).collect()
}

/// The words of a name that are neither numbers nor hashes.
fn package(name: &str) -> Vec<&str> {
    let is_hash =
        |word: &str| word.len() >= SHORTEST_HASH && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_version = |word: &str| word.trim_start_matches('v').starts_with(|c: char| c.is_ascii_digit());
    let words = name.split(|c: char| !c.is_ascii_alphanumeric());
    words.filter(|word| !word.is_empty() && !is_hash(word) && !is_version(word)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_successor_is_the_same_package() {
        let names = |names: &[&str]| Vec::from_iter(names.iter().map(|name| RepoName::new(name).unwrap()));
        let defined = names(&[
            "p++pip+pypi_311_six_py3_none_any_deadbeef",
            "p++pip+pypi_312_six_py3_none_any_0123abcd",
            "p++pip+pypi_312_six_sdist_0123abcd",
            "j++npm+npm__express__5.1.0",
            "j++npm+npm__express__5.1.0__links",
            "j++npm+npm__express-session__1.0.0",
            "m++maven+com_google_guava_guava_33_4_0_jre",
        ]);
        let gone = names(&[
            "p++pip+pypi_312_six_py3_none_any_8abb2f1d",
            "j++npm+npm__express__4.21.2__links",
            "m++maven+com_google_guava_guava_32_1_jre",
            "j++npm+npm__left-pad__1.0.0",
        ]);
        let expected =
            [Some(1), Some(4), Some(6), None].map(|index| index.map(|index: usize| defined[index].clone()));
        assert_eq!(closest(&gone, &defined), expected);
    }
}
