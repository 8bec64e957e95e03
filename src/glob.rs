//! Bazel's glob patterns, as `ignore_directories` and `watch_tree` take them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Tells whether a relative path matches. Within a name, `*` matches any bytes and `?` matches one. `**` matches any
/// number of names.
pub(crate) fn matches(pattern: &[u8], path: &Path) -> bool {
    let patterns = Vec::from_iter(pattern.split(|byte| *byte == b'/'));
    let names = Vec::from_iter(path.iter().map(OsStrExt::as_bytes));
    let name_matches = |pattern: &&[u8], name: &&[u8]| {
        sequence_matches(
            pattern,
            name,
            |byte| *byte == b'*',
            |wanted, byte| wanted == byte || *wanted == b'?',
        )
    };
    sequence_matches(&patterns, &names, |pattern| *pattern == b"**", name_matches)
}

/// Matches items against a pattern with wildcards. After a mismatch only the last wildcard takes one more item, so the
/// time is at most quadratic.
fn sequence_matches<T>(
    pattern: &[T],
    items: &[T],
    is_wildcard: impl Fn(&T) -> bool,
    is_match: impl Fn(&T, &T) -> bool,
) -> bool {
    let (mut next_wanted, mut next_item) = (0, 0);
    let mut last_wildcard = None;
    while let Some(item) = items.get(next_item) {
        match (pattern.get(next_wanted), last_wildcard) {
            (Some(wanted), _) if is_wildcard(wanted) => {
                next_wanted += 1;
                last_wildcard = Some((next_wanted, next_item));
            }
            (Some(wanted), _) if is_match(wanted, item) => {
                (next_wanted, next_item) = (next_wanted + 1, next_item + 1)
            }
            (_, Some((after_wildcard, taken))) => {
                (next_wanted, next_item) = (after_wildcard, taken + 1);
                last_wildcard = Some((next_wanted, next_item));
            }
            (_, None) => return false,
        }
    }
    pattern[next_wanted..].iter().all(is_wildcard)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(3),
            failure_persistence: None,
            cases: 1000,
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_a_regular_expression(
            pattern in prop::collection::vec(r"\*\*|[ab?]\*?[ab]?|\*[ab]?", 1..4),
            names in prop::collection::vec("[ab]{1,3}", 1..4),
        ) {
            let part = |part: &String| match part.as_str() {
                "**" => "(/[ab]+)*".to_owned(),
                part => format!("/{}", part.replace('?', "[ab]").replace('*', "[ab]*")),
            };
            let expression = regex::Regex::new(&format!("^{}$", String::from_iter(pattern.iter().map(part))));
            let expected = expression.unwrap().is_match(&format!("/{}", names.join("/")));
            prop_assert_eq!(matches(pattern.join("/").as_bytes(), names.join("/").as_ref()), expected);
        }
    }
}
