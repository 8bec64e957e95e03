//! Names in which `*` stands for any text.

use crate::label::RepoName;

#[derive(Clone, Copy)]
pub(super) struct Pattern<'a>(&'a str);

impl<'a> Pattern<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self(text)
    }

    pub(super) fn matches(self, name: &str) -> bool {
        let Some((head, rest)) = self.0.split_once('*') else { return self.0 == name };
        let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = name.strip_prefix(head).and_then(|name| name.strip_suffix(tail));
        between.is_some_and(|between| {
            middle.split('*').try_fold(between, |left, part| Some(left.split_once(part)?.1)).is_some()
        })
    }

    /// Only the names with the right start are looked at, so that many patterns do not take quadratic time.
    pub(super) fn matches_among<'n>(
        self,
        sorted: &'n [RepoName],
    ) -> impl Iterator<Item = &'n RepoName> + use<'a, 'n> {
        let head = self.0.split('*').next().unwrap_or_default();
        let rest = sorted[sorted.partition_point(|name| name.as_str() < head)..].iter();
        rest.take_while(move |name| name.as_str().starts_with(head))
            .filter(move |name| self.matches(name.as_str()))
    }

    /// Whether some name that starts with `prefix` could match.
    pub(super) fn may_start_with(self, prefix: &str) -> bool {
        match self.0.split_once('*') {
            Some((head, _)) => head.starts_with(prefix) || prefix.starts_with(head),
            None => self.0.starts_with(prefix),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(15),
            failure_persistence: None,
            cases: 1000,
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_a_regular_expression(text in "[ab*]{0,5}", name in "[ab]{0,5}") {
            let expression = regex::Regex::new(&format!("^{}$", text.replace('*', ".*"))).unwrap();
            let pattern = Pattern::new(&text);
            prop_assert_eq!(pattern.matches(&name), expression.is_match(&name));
            if pattern.matches(&name) {
                prop_assert!((0..=name.len()).all(|end| pattern.may_start_with(&name[..end])));
            }
        }
    }
}
