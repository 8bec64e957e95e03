//! Repository names and labels.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// These join the parts of a canonical name: `~` in Bazel 7, and `+` later.
const SEPARATORS: [char; 2] = ['+', '~'];

/// A canonical repository name. The main repository's is empty. It is safe as a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct RepoName(Arc<str>);

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum LabelError {
    #[error("invalid repository name {0:?}: it may hold only letters, digits and - _ . + ~")]
    Repo(String),
    #[error("invalid label {text:?}: {reason}")]
    Syntax { text: String, reason: &'static str },
}

impl RepoName {
    pub(crate) fn new(name: &str) -> Result<Self, LabelError> {
        check_repo_name(name).map(|()| Self(name.into()))
    }

    pub(crate) fn may_hold(byte: u8) -> bool {
        byte.is_ascii_alphanumeric() || b"-_.+~".contains(&byte)
    }

    /// Tells whether a name has `+` or `~`, which only Bazel can put in a name, so that it must be canonical.
    pub(crate) fn has_separator(name: &str) -> bool {
        name.contains(SEPARATORS)
    }

    /// Returns the last part of a canonical name, which is the name that a module or an extension chose.
    pub(crate) fn last_part(name: &str) -> &str {
        name.rsplit(SEPARATORS).find(|part| !part.is_empty()).unwrap_or_default()
    }

    /// Returns what follows an extension's `prefix` in the canonical name of one of its repositories.
    pub(crate) fn part_after<'n>(prefix: &str, name: &'n str) -> Option<&'n str> {
        name.strip_prefix(prefix)?.strip_prefix(SEPARATORS)
    }

    /// Returns the module's name, if this is the repository of a module that has only one version.
    pub(crate) fn without_last_separator(&self) -> &str {
        self.0.trim_end_matches(SEPARATORS)
    }

    pub(crate) fn main() -> Self {
        Self("".into())
    }

    pub(crate) fn bazel_tools() -> Self {
        Self("bazel_tools".into())
    }

    pub(crate) fn is_main(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_bazel_tools(&self) -> bool {
        &*self.0 == "bazel_tools"
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

fn check_repo_name(name: &str) -> Result<(), LabelError> {
    if name.bytes().all(RepoName::may_hold) && name != "." && name != ".." {
        Ok(())
    } else {
        Err(LabelError::Repo(name.to_owned()))
    }
}

impl TryFrom<String> for RepoName {
    type Error = LabelError;

    fn try_from(name: String) -> Result<Self, LabelError> {
        Self::new(&name)
    }
}

impl From<RepoName> for String {
    fn from(name: RepoName) -> Self {
        name.as_str().to_owned()
    }
}

impl fmt::Display for RepoName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "@@{}", self.0)
    }
}

/// The repository of a label, once its apparent name has been looked up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LabelRepo {
    Known(RepoName),
    /// As in Bazel, this is an error only when the label is used.
    NotVisible {
        apparent: String,
        from: RepoName,
    },
}

impl LabelRepo {
    /// Returns the value that is recorded when a rule depends on this entry of a repository mapping.
    pub(crate) fn digest(&self) -> Digest {
        match self {
            Self::Known(name) => Digest::of(name.to_string()),
            Self::NotVisible { .. } => Digest::of("not visible"),
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("no repository is visible as @{apparent} from {}", describe(from))]
pub(crate) struct NotVisible {
    pub(crate) apparent: String,
    pub(crate) from: RepoName,
}

fn describe(repo: &RepoName) -> String {
    if repo.is_main() { "the main repository".to_owned() } else { repo.to_string() }
}

/// A label in canonical form. Its package and name never lead out of the repository.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Label {
    repo: LabelRepo,
    package: String,
    name: String,
}

/// A label as written, before its repository is looked up.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct WrittenLabel<'a> {
    repo: WrittenRepo<'a>,
    package: Option<&'a str>,
    name: &'a str,
}

#[derive(Debug, PartialEq, Eq)]
enum WrittenRepo<'a> {
    Same,
    Apparent(&'a str),
    Canonical(RepoName),
}

impl<'a> WrittenLabel<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, LabelError> {
        let invalid = |reason| LabelError::Syntax { text: text.to_owned(), reason };
        let (repo, rest) = match text.strip_prefix('@') {
            None => (WrittenRepo::Same, text),
            Some(named) => {
                let bare = named.strip_prefix('@').unwrap_or(named);
                let (name, rest) = bare.split_at(bare.find("//").unwrap_or(bare.len()));
                let checked = RepoName::new(name)?;
                let repo = if bare.len() < named.len() {
                    WrittenRepo::Canonical(checked)
                } else {
                    WrittenRepo::Apparent(name)
                };
                if rest.is_empty() {
                    check_target(name).map_err(invalid)?;
                    return Ok(Self { repo, package: Some(""), name });
                }
                (repo, rest)
            }
        };
        let (package, name) = match (rest.strip_prefix("//"), rest.split_once(':')) {
            (Some(_), Some((package, name))) => (Some(&package[2..]), name),
            (Some(package), None) => (Some(package), package.rsplit('/').next().unwrap_or(package)),
            (None, Some(("", name))) => (None, name),
            (None, Some(_)) => return Err(invalid("a label with a package must start with // or @")),
            (None, None) => (None, rest),
        };
        package.map_or(Ok(()), check_package).and_then(|()| check_target(name)).map_err(invalid)?;
        Ok(Self { repo, package, name })
    }

    /// Takes from `base` the repository and package that the text leaves out. `lookup` maps an apparent name.
    pub(crate) fn resolve<E>(
        &self,
        base: &Label,
        lookup: impl FnOnce(&str) -> Result<LabelRepo, E>,
    ) -> Result<Label, E> {
        let repo = match &self.repo {
            // These two packages belong to the main repository, whoever names them.
            WrittenRepo::Same if matches!(self.package, Some("conditions" | "visibility")) => {
                LabelRepo::Known(RepoName::main())
            }
            WrittenRepo::Same => base.repo.clone(),
            WrittenRepo::Canonical(name) => LabelRepo::Known(name.clone()),
            WrittenRepo::Apparent(name) => lookup(name)?,
        };
        Ok(Label {
            repo,
            package: self.package.unwrap_or(&base.package).to_owned(),
            name: self.name.to_owned(),
        })
    }
}

fn check_characters(text: &str) -> Result<(), &'static str> {
    if text.chars().any(|c| c.is_ascii_control() || c == ':' || c == '\\') {
        return Err("packages and names may not hold control characters, ':' or '\\'");
    }
    Ok(())
}

fn check_package(package: &str) -> Result<(), &'static str> {
    if !package.is_empty() && package.split('/').any(|part| part.bytes().all(|byte| byte == b'.')) {
        return Err("a package may not have an empty part, or a part made of dots");
    }
    check_characters(package)
}

fn check_target(name: &str) -> Result<(), &'static str> {
    // Bazel lets "." and "dir/." name a directory.
    let path = name.strip_suffix("/.").unwrap_or(name);
    if name != "." && path.split('/').any(|part| matches!(part, "" | "." | "..")) {
        return Err("a name may not be empty, or have an empty part, '.' or '..'");
    }
    check_characters(name)
}

impl Label {
    /// Returns the label of a file in the root package of `repo`.
    pub(crate) fn top_file(repo: RepoName, name: &'static str) -> Self {
        Self { repo: LabelRepo::Known(repo), package: String::new(), name: name.to_owned() }
    }

    /// Returns the label of a file in `@bazel_tools`.
    pub(crate) fn builtin(package: &'static str, name: &'static str) -> Self {
        Self { package: package.to_owned(), ..Self::top_file(RepoName::bazel_tools(), name) }
    }

    /// Parses a label whose repository name, with one `@` or two, is canonical.
    pub(crate) fn parse_canonical(text: &str) -> Result<Self, LabelError> {
        let base = Self::top_file(RepoName::main(), "BUILD");
        WrittenLabel::parse(text)?.resolve(&base, |name| RepoName::new(name).map(LabelRepo::Known))
    }

    pub(crate) fn repo(&self) -> Result<&RepoName, NotVisible> {
        match &self.repo {
            LabelRepo::Known(name) => Ok(name),
            LabelRepo::NotVisible { apparent, from } => {
                Err(NotVisible { apparent: apparent.clone(), from: from.clone() })
            }
        }
    }

    pub(crate) fn package(&self) -> &str {
        &self.package
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Returns the path of the file within its repository.
    pub(crate) fn path(&self) -> String {
        if self.package.is_empty() { self.name.clone() } else { format!("{}/{}", self.package, self.name) }
    }

    pub(crate) fn sibling(&self, name: &str) -> Result<Self, LabelError> {
        check_target(name).map_err(|reason| LabelError::Syntax { text: name.to_owned(), reason })?;
        Ok(Self { name: name.to_owned(), ..self.clone() })
    }

    /// Prints the label as Bazel's Java code does, which leaves out the `@@` of the main repository.
    pub(crate) fn java_text(&self) -> String {
        let text = self.to_string();
        if text.starts_with("@@//") { text[2..].to_owned() } else { text }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.repo {
            LabelRepo::Known(name) => write!(f, "{name}")?,
            LabelRepo::NotVisible { apparent, from } => {
                write!(f, "@@[unknown repo '{apparent}' requested from {from}]")?;
            }
        }
        write!(f, "//{}:{}", self.package, self.name)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn resolve(text: &str) -> Result<String, LabelError> {
        let base = Label::parse_canonical("@@base//pkg:file")?;
        let lookup = |name: &str| RepoName::new(&format!("{name}+")).map(LabelRepo::Known);
        Ok(WrittenLabel::parse(text)?.resolve(&base, lookup)?.to_string())
    }

    #[test]
    fn short_forms_are_filled_in() {
        for (text, full) in [
            ("x/y", "@@base//pkg:x/y"),
            (":x", "@@base//pkg:x"),
            ("//a/b", "@@base//a/b:b"),
            ("@dep", "@@dep+//:dep"),
            ("@dep//:x", "@@dep+//:x"),
            ("@@dep//a:x", "@@dep//a:x"),
            ("//visibility:public", "@@//visibility:public"),
        ] {
            assert_eq!(resolve(text).unwrap(), full);
        }
    }

    #[test]
    fn malformed_labels_are_refused() {
        for text in ["", "//", "@", "a:b", "//a/../b:c", "//:../x", "//a/:b", "@a b//:x", "//:a:b", "@..//:x"]
        {
            assert!(resolve(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_label_prints_as_itself_and_stays_inside(text in "(@|@@|//|:|/|\\.|\\.\\.|a|é|\\+){0,8}") {
            if let Ok(label) = Label::parse_canonical(&text) {
                prop_assert_eq!(&Label::parse_canonical(&label.to_string()).unwrap(), &label);
                prop_assert!(label.path().split('/').all(|part| part != ".." && !part.is_empty()));
            }
        }
    }
}
