//! Recorded inputs in Bazel's format, as its lock files, markers and contents cache hold them.

use std::fmt;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use percent_encoding::percent_decode_str;
use url::form_urlencoded::byte_serialize;

use super::Resolver;
use super::tree_digest::tree_digest;
use crate::byte_text::{ByteText, narrow, readable, widen};
use crate::digest::{Digest, JavaFingerprint};
use crate::inputs::{FileHasher, Input, Place, Recorded};
use crate::interp::Host;
use crate::label::{LabelRepo, RepoName};

/// In the key of a `DIRTREE`, this stands between the path and the patterns that are left out.
const EXCLUDES: &str = "?/../excludes=";

/// An input and its value. Both are wide text, with one character for each byte, and so is the displayed line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BazelRecordedInput {
    /// A key looks like `FILE:@@//data` or `ENV:CC`.
    pub(crate) key: String,
    /// The value is `None` for a variable that is not set.
    pub(crate) value: Option<String>,
}

impl BazelRecordedInput {
    pub(crate) fn parse(line: &str) -> Option<Self> {
        let (key, value) = line.split_once(' ')?;
        Some(Self { key: unescape(key), value: (value != "\\0").then(|| unescape(value)) })
    }

    /// Tells whether Bazel records this kind of input. The other kinds decide only where we may share a result.
    pub(crate) fn covers(input: &Input) -> bool {
        use Input::{AllVariables, Git, Implied, OutputBase, Platform, WorkspaceRoot};
        !matches!(input, AllVariables | Git(_) | Implied(_) | OutputBase | Platform | WorkspaceRoot)
    }

    pub(crate) fn input(&self) -> Option<Input> {
        let (kind, rest) = self.key.split_once(':')?;
        let (rest, excluded) =
            rest.split_once(EXCLUDES).map_or((rest, None), |(path, list)| (path, Some(list)));
        let place = || match rest.strip_prefix("@@") {
            Some(label) => {
                let (repo, path) = label.split_once("//")?;
                Some(Place { repo: Some(RepoName::new(repo).ok()?), path: ByteText::from_wide(path) })
            }
            None => rest.starts_with('/').then(|| Place { repo: None, path: ByteText::from_wide(rest) }),
        };
        match kind {
            "FILE" => place().map(Input::File),
            "DIRENTS" => place().map(Input::Listing),
            "DIRTREE" => match excluded {
                Some(list) => {
                    let decode = |pattern: &str| {
                        let bytes = Vec::from_iter(percent_decode_str(&pattern.replace('+', " ")));
                        ByteText::from_wide(&widen(&bytes))
                    };
                    Some(Input::TreeExcept(place()?, list.split(',').map(decode).collect()))
                }
                None => place().map(Input::Tree),
            },
            "ENV" => Some(Input::Env(readable(rest))),
            "REPO_MAPPING" => {
                let (from, apparent) = rest.split_once(',')?;
                Some(Input::Mapping { from: RepoName::new(from).ok()?, apparent: apparent.to_owned() })
            }
            _ => None,
        }
    }
}

impl fmt::Display for BazelRecordedInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escape = |text: &str| text.replace('\\', "\\\\").replace('\n', "\\n").replace(' ', "\\s");
        write!(f, "{} {}", escape(&self.key), self.value.as_deref().map_or_else(|| "\\0".to_owned(), escape))
    }
}

fn unescape(text: &str) -> String {
    let mut characters = text.chars();
    let mut next = || match characters.next()? {
        '\\' => characters.next().map(|escaped| match escaped {
            'n' => '\n',
            's' => ' ',
            other => other,
        }),
        other => Some(other),
    };
    std::iter::from_fn(&mut next).collect()
}

fn key(kind: &str, place: &Place) -> String {
    match &place.repo {
        Some(repo) => format!("{kind}:{repo}//{}", place.path.as_wide()),
        None => format!("{kind}:{}", place.path.as_wide()),
    }
}

fn file_value(digest: Digest) -> Result<String> {
    Ok(match digest {
        _ if digest == FileHasher::absent() => "ENOENT".to_owned(),
        _ if digest == FileHasher::directory() => "DIR".to_owned(),
        _ if digest == FileHasher::special_file() => bail!("it is neither a plain file nor a directory"),
        _ => digest.to_string(),
    })
}

impl Resolver<'_> {
    /// Returns what Bazel would record for an input now. This may fetch the repository that the input lies in.
    pub(crate) fn current_bazel_input(&self, input: &Input) -> Result<BazelRecordedInput> {
        let tree_value = |place: &Place, excluded: &[ByteText]| {
            anyhow::Ok(tree_digest(&self.services().hasher, &self.locate(place)?, excluded)?.to_string())
        };
        let (key, value) = match input {
            Input::File(place) | Input::PortableFile(place) => {
                (key("FILE", place), Some(file_value(self.value_of(&Input::File(place.clone()))?)?))
            }
            Input::Listing(place) => {
                let names = FileHasher::sorted_names(&self.locate(place)?)?;
                let digest =
                    JavaFingerprint::default().texts(names.iter().map(|name| name.as_bytes())).finish();
                (key("DIRENTS", place), Some(digest.to_string()))
            }
            Input::Tree(place) => (key("DIRTREE", place), Some(tree_value(place, &[])?)),
            Input::TreeExcept(place, excluded) => {
                let encode =
                    |pattern: &ByteText| String::from_iter(byte_serialize(&narrow(pattern.as_wide())));
                let patterns = Vec::from_iter(excluded.iter().map(encode)).join(",");
                (format!("{}{EXCLUDES}{patterns}", key("DIRTREE", place)), Some(tree_value(place, excluded)?))
            }
            Input::Env(name) => {
                let value = self.services().environment.variable(name);
                (
                    format!("ENV:{}", widen(name.as_bytes())),
                    value.map(|value| widen(value.as_bytes()).into_owned()),
                )
            }
            Input::Mapping { from, apparent } => {
                let value = match self.map(from, apparent)? {
                    LabelRepo::Known(repo) => repo.as_str().to_owned(),
                    LabelRepo::NotVisible { apparent, .. } => apparent,
                };
                (format!("REPO_MAPPING:{},{apparent}", from.as_str()), Some(value))
            }
            _ => bail!("Bazel has no word for it"),
        };
        Ok(BazelRecordedInput { key, value })
    }

    /// Converts one of our recorded inputs to Bazel's format. Except for a file, Bazel's value must be computed anew,
    /// so this fails if the input has changed since.
    pub(crate) fn to_bazel_input(self, recorded: &Recorded) -> Result<BazelRecordedInput> {
        if let Input::File(place) = &recorded.input {
            return Ok(BazelRecordedInput {
                key: key("FILE", place),
                value: Some(file_value(recorded.value)?),
            });
        }
        let current = self.current_bazel_input(&recorded.input)?;
        if self.value_of(&recorded.input)? != recorded.value {
            bail!("it has changed since");
        }
        Ok(current)
    }

    /// Returns the first of Bazel's recorded inputs that has changed, or that we cannot check.
    pub(crate) fn first_outdated<'a>(
        &self,
        lines: impl IntoIterator<Item = &'a BazelRecordedInput>,
    ) -> Option<&'a BazelRecordedInput> {
        lines.into_iter().find(|line| {
            line.input().and_then(|input| self.current_bazel_input(&input).ok()).as_ref() != Some(*line)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn reads_the_lines_of_a_marker() {
        let line = BazelRecordedInput::parse(r"FILE:/etc/no\ssuch ENOENT").unwrap();
        assert_eq!(line.input(), Some(Input::File(Place { repo: None, path: "/etc/no such".into() })));
        let tree = BazelRecordedInput::parse("DIRTREE:/d?/../excludes=**%2F*.log,a+b 0").unwrap().input();
        let place = Place { repo: None, path: "/d".into() };
        assert_eq!(tree, Some(Input::TreeExcept(place, vec!["**/*.log".into(), "a b".into()])));
        assert_eq!(BazelRecordedInput::parse(r"ENV:UNSET \0").unwrap().value, None);
        let mapping = Input::Mapping { from: RepoName::main(), apparent: "tiny".to_owned() };
        assert_eq!(BazelRecordedInput::parse("REPO_MAPPING:,tiny +r+tiny").unwrap().input(), Some(mapping));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_line_reads_back(key in r"[a\\ns0 \n]{0,8}", value in proptest::option::of(r"[a\\ns0 \n]{0,8}")) {
            let line = BazelRecordedInput { key, value };
            prop_assert!(!line.to_string().contains('\n'));
            prop_assert_eq!(BazelRecordedInput::parse(&line.to_string()), Some(line));
        }
    }
}
