//! Bazel's target patterns, as far as it takes to tell whether one lies within another.

use std::fmt;

/// A pattern such as `//app/...`, `//app:all` or `@lib//:x`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TargetPattern {
    /// It is as it was written, with its `@`, and empty for the main repository.
    repo: String,
    package: String,
    reach: Reach,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Recursive,
    Package,
    Target(String),
}

/// What a command asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Targets {
    included: Vec<TargetPattern>,
    excluded: Vec<TargetPattern>,
}

impl TargetPattern {
    /// A relative pattern counts from the package `here`. Returns `None` for what cannot be a pattern.
    pub(crate) fn parse(text: &str, here: &str) -> Option<Self> {
        if text.is_empty()
            || text.starts_with('-')
            || text.contains(|c: char| c.is_whitespace() || "[]#".contains(c))
        {
            return None;
        }
        let (repo, rest) = match text.split_once("//") {
            Some((repo, rest)) if repo.is_empty() || repo.starts_with('@') => (repo, rest.to_owned()),
            None if text.starts_with('@') => (text, format!(":{}", text.trim_start_matches('@'))),
            None if here.is_empty() || text.starts_with(':') => ("", format!("{here}{text}")),
            None => ("", format!("{here}/{text}")),
            Some(_) => return None,
        };
        let (package, name) =
            rest.split_once(':').map_or((&*rest, None), |(package, name)| (package, Some(name)));
        let (package, reach) = match (package.strip_suffix("..."), name) {
            (Some(above), _) => (above, Reach::Recursive),
            (None, Some("all" | "*" | "all-targets")) => (package, Reach::Package),
            (None, Some(name)) => (package, Reach::Target(name.to_owned())),
            (None, None) => {
                (package, Reach::Target(package.trim_end_matches('/').rsplit('/').next()?.to_owned()))
            }
        };
        let repo = if repo.trim_start_matches('@').is_empty() { "" } else { repo };
        Some(Self { repo: repo.to_owned(), package: package.trim_end_matches('/').to_owned(), reach })
    }

    fn lies_within(&self, other: &Self) -> bool {
        let is_below = |rest: &str| other.package.is_empty() || rest.is_empty() || rest.starts_with('/');
        self.repo == other.repo
            && match other.reach {
                Reach::Recursive => self.package.strip_prefix(&other.package).is_some_and(is_below),
                Reach::Package => self.package == other.package && self.reach != Reach::Recursive,
                Reach::Target(_) => self == other,
            }
    }
}

impl fmt::Display for TargetPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { repo, package, reach } = self;
        match reach {
            Reach::Recursive if package.is_empty() => write!(f, "{repo}//..."),
            Reach::Recursive => write!(f, "{repo}//{package}/..."),
            Reach::Package => write!(f, "{repo}//{package}:all"),
            Reach::Target(name) => write!(f, "{repo}//{package}:{name}"),
        }
    }
}

impl Targets {
    /// Reads the words of a command. One that starts with `-` is taken away from the others.
    pub(crate) fn parse<'a>(words: impl IntoIterator<Item = &'a str>, here: &str) -> Self {
        let mut targets = Self::default();
        for word in words {
            match word.strip_prefix('-') {
                Some(word) => targets.excluded.extend(TargetPattern::parse(word, here)),
                None => targets.included.extend(TargetPattern::parse(word, here)),
            }
        }
        for patterns in [&mut targets.included, &mut targets.excluded] {
            patterns.sort();
            patterns.dedup();
        }
        targets
    }

    /// Picks the patterns out of query expressions, whose other words have neither a colon nor a slash.
    pub(crate) fn in_queries<'a>(expressions: impl IntoIterator<Item = &'a str>, here: &str) -> Self {
        let is_separator = |c: char| c.is_whitespace() || "(),'\"".contains(c);
        let words = expressions.into_iter().flat_map(|expression| expression.split(is_separator));
        Self::parse(words.filter(|word| word.contains([':', '/']) || *word == "..."), here)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.included.is_empty()
    }

    /// Whether a command with these targets needs all that one with the `others` does.
    pub(super) fn cover(&self, others: &Self) -> bool {
        let lies_in = |pattern: &TargetPattern, patterns: &[TargetPattern]| {
            patterns.iter().any(|it| pattern.lies_within(it))
        };
        let takes_away = |excluded: &TargetPattern| {
            let overlaps =
                |wanted: &TargetPattern| excluded.lies_within(wanted) || wanted.lies_within(excluded);
            others.included.iter().any(overlaps) && !lies_in(excluded, &others.excluded)
        };
        others.included.iter().all(|wanted| lies_in(wanted, &self.included))
            && !self.excluded.iter().any(takes_away)
    }

    /// The patterns as Bazel takes them after `--`.
    pub(crate) fn words(&self) -> Vec<String> {
        let excluded = self.excluded.iter().map(|pattern| format!("-{pattern}"));
        self.included.iter().map(ToString::to_string).chain(excluded).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_command_covers_the_sections_within_its_targets() {
        for (command, section, expected) in [
            ("//...", "//app/... //lib:x", true),
            ("//app/...", "//app", true),
            ("//app/...", "//apple:x", false),
            ("//app:all", "//app/...", false),
            ("//app:x", "//app:all", false),
            (":* sub/...", "//here:x //here/sub/deep:y", true),
            ("//...", "@lib//:x", false),
            ("@lib", "@lib//:lib", true),
            ("//... -//android/...", "//android/app:x", false),
            ("//... -//android/...", "//...", false),
            ("//... -//android/...", "//... -//android/...", true),
            ("//... -//android/...", "//app/...", true),
        ] {
            let [asked, listed] = [command, section].map(|words| Targets::parse(words.split(' '), "here"));
            assert_eq!(asked.cover(&listed), expected, "{command} and [{section}]");
        }
        assert_eq!(
            Targets::in_queries(["kind('x y', deps(//a:b, 2)) except ..."], "").words(),
            ["//...", "//a:b"]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_pattern_reads_back(text in r"(@a)?(//)?(a/|b/){0,2}(a|\.\.\.)(:(all|x))?") {
            if let Some(pattern) = TargetPattern::parse(&text, "here").filter(|_| text.contains("//") || !text.starts_with('@')) {
                prop_assert_eq!(TargetPattern::parse(&pattern.to_string(), "elsewhere"), Some(pattern.clone()));
                prop_assert!(pattern.lies_within(&pattern));
            }
        }
    }
}
