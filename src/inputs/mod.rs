//! What a fetch depends on: the identities of inputs, and hashes of their values.

mod download;
mod environment;
mod files;
mod git;
mod key;
mod recorder;

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::byte_text::ByteText;
use crate::digest::Digest;
use crate::label::RepoName;

pub(crate) use download::{AbridgedDownload, DownloadRecord};
pub(crate) use environment::{Environment, Platform, variables_digest};
pub(crate) use files::{Exclusions, FileHasher};
pub(crate) use git::GitSetting;
pub(crate) use key::{Key, KeyBuilder, Outline};
pub(crate) use recorder::Recorder;

/// A path in its original form, so that each workspace finds its own copy.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Place {
    /// The repository that `path` is relative to. Without one, `path` is absolute.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) repo: Option<RepoName>,
    pub(crate) path: ByteText,
}

/// Something that a rule or an extension looked at while it ran.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Input {
    /// A file's contents, or that it is a directory or absent.
    File(Place),
    /// The contents of a file that holds the path of the output base, apart from that path.
    PortableFile(Place),
    /// That a directory has a `BUILD` file. Only conclusions in the output base have such inputs.
    Package(Place),
    /// The names in a directory.
    Listing(Place),
    /// All names and contents below a directory.
    Tree(Place),
    /// This is like `Tree`, but without the paths that match one of these glob patterns.
    TreeExcept(Place, Vec<ByteText>),
    Env(String),
    /// What an apparent name means in a repository.
    Mapping {
        from: RepoName,
        apparent: String,
    },
    WorkspaceRoot,
    OutputBase,
    Platform,
    Git(GitSetting),
    /// Every variable, since a command of the user's may read any.
    AllVariables,
    /// One that Bazel does not record, such as a file whose path a program was given. Our own results depend on it.
    Implied(Box<Input>),
}

/// An input, and a hash of the value that it had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recorded {
    pub(crate) input: Input,
    pub(crate) value: Digest,
}

/// Where a tree came from. It is stored beside the tree, so it holds no secret.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Provenance {
    /// The canonical name of the repository, or the id of the module extension.
    pub(crate) name: String,
    /// `<label of the .bzl file>%<exported name>`.
    pub(crate) rule: String,
    /// By this `explain` tells two keys apart.
    pub(crate) predeclared: Outline,
    /// In the order of first use.
    pub(crate) inputs: Vec<Recorded>,
    pub(crate) downloads: Vec<DownloadRecord>,
}

impl Provenance {
    /// Whether it came from an archive that takes longer to unpack than its tree takes to copy.
    pub(crate) fn has_slow_archive(&self) -> bool {
        const SLOW_FORMATS: [&str; 5] = [".7z", ".bz2", ".tbz", ".txz", ".xz"];
        let mut urls = self.downloads.iter().flat_map(|download| &download.urls).map(ToString::to_string);
        urls.any(|url| SLOW_FORMATS.iter().any(|ending| url.ends_with(ending)))
    }

    /// Whether the files hold the path of our output base, which makes them unfit for Bazel's.
    pub(crate) fn names_the_output_base(&self) -> bool {
        self.inputs.iter().any(|recorded| recorded.input == Input::OutputBase)
    }

    /// The names of the variables that were declared in `environ`, or read.
    pub(crate) fn variables(&self) -> impl Iterator<Item = String> {
        let read = self.inputs.iter().filter_map(|recorded| match recorded.input.without_implied() {
            Input::Env(name) => Some(name.clone()),
            _ => None,
        });
        self.predeclared.variables().chain(read)
    }
}

impl Input {
    pub(crate) fn implied(self) -> Self {
        Self::Implied(Box::new(self))
    }

    pub(crate) fn without_implied(&self) -> &Self {
        if let Self::Implied(input) = self { input } else { self }
    }

    pub(crate) fn place(&self) -> Option<&Place> {
        match self.without_implied() {
            Self::File(place)
            | Self::PortableFile(place)
            | Self::Package(place)
            | Self::Listing(place)
            | Self::Tree(place)
            | Self::TreeExcept(place, _) => Some(place),
            _ => None,
        }
    }
}

impl Recorded {
    /// A package decides only whether a file can be loaded at all, so it is no part of a key.
    pub(crate) fn shapes_code(&self) -> bool {
        !matches!(self.input, Input::Package(_))
    }
}

impl Place {
    pub(crate) fn within(repo: &RepoName, path: &str) -> Self {
        Self { repo: Some(repo.clone()), path: path.into() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.repo {
            Some(repo) => write!(f, "{repo}//{}", self.path),
            None => write!(f, "{}", self.path),
        }
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(place) | Self::PortableFile(place) => write!(f, "file {place}"),
            Self::Package(place) => write!(f, "package {place}"),
            Self::Listing(place) => write!(f, "listing of {place}"),
            Self::Tree(place) | Self::TreeExcept(place, _) => write!(f, "tree under {place}"),
            Self::Env(name) => write!(f, "variable {name}"),
            Self::Mapping { from, apparent } => write!(f, "meaning of @{apparent} in {from}"),
            Self::WorkspaceRoot => f.write_str("path of the workspace"),
            Self::OutputBase => f.write_str("path of the output base"),
            Self::Platform => f.write_str("platform"),
            Self::Git(setting) => setting.fmt(f),
            Self::AllVariables => f.write_str("environment, any variable of which its commands may read"),
            Self::Implied(input) => input.fmt(f),
        }
    }
}
