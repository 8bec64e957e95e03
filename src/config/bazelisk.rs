//! Which Bazel a workspace asks for, read as Bazelisk reads it.

use std::collections::HashMap;
use std::env;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::places::Places;
use crate::release::Release;
use crate::text;

const VERSION: &str = "USE_BAZEL_VERSION";
const FALLBACK: &str = "USE_BAZEL_FALLBACK_VERSION";

/// Programs that are installed in Bazel's place, and then choose a Bazel themselves.
const LAUNCHERS: [&str; 3] = ["aspect", "aspect-build", "buildbuddy-io"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Choice {
    #[default]
    Nothing,
    /// As written, such as `8.4.2`, `8.x` or `latest`.
    Version { fork: Option<String>, version: String },
    /// Absolute. Only the program can tell its release.
    Program(PathBuf),
}

/// What Bazelisk would do here.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bazelisk {
    pub(crate) choice: Choice,
    /// The variable or the file that made the choice.
    pub(crate) source: String,
    /// The folder that holds its `downloads`.
    pub(crate) home: Option<PathBuf>,
    /// `BAZELISK_BASE_URL`, unless that is where a launcher comes from.
    pub(crate) base_url: Option<String>,
}

impl Bazelisk {
    pub(super) fn read(places: &Places) -> Result<Self> {
        let variables = Variables::read(places)?;
        let mut bazelisk = Self {
            home: (variables.all("BAZELISK_HOME_LINUX").filter(|_| cfg!(target_os = "linux")))
                .chain(variables.all("BAZELISK_HOME_DARWIN").filter(|_| cfg!(target_os = "macos")))
                .chain(variables.all("BAZELISK_HOME"))
                .map(|(folder, _)| places.resolve(folder))
                .next()
                .or_else(|| Some(places.user_cache()?.join("bazelisk"))),
            base_url: variables.all("BAZELISK_BASE_URL").next().map(|(url, _)| url),
            ..Self::default()
        };
        let fallback =
            variables.all(FALLBACK).take(1).filter_map(|(value, source)| match value.split_once(':') {
                None => Some((value, source)),
                Some(("error", _) | (_, "")) => None,
                Some((_, version)) => Some((version.to_owned(), source)),
            });
        let wishes = variables.all(VERSION).map(Ok).chain(version_file(places)).chain(fallback.map(Ok));
        for wish in wishes {
            let (text, source) = wish?;
            match choice(&text, places) {
                Choice::Version { fork: Some(fork), .. } if LAUNCHERS.contains(&fork.as_str()) => {
                    bazelisk.base_url = None;
                }
                // Bazelisk would fail, but a fetch needs no Bazel.
                Choice::Program(path) if !path.is_file() => {}
                choice => return Ok(Self { choice, source, ..bazelisk }),
            }
        }
        Ok(bazelisk)
    }

    /// `None` unless the choice is a version.
    pub(super) fn release(&self) -> Result<Option<Release>> {
        let Choice::Version { version, .. } = &self.choice else { return Ok(None) };
        version.parse().map(Some).with_context(|| format!("in {}", self.source))
    }
}

fn choice(text: &str, places: &Places) -> Choice {
    if text.starts_with(['/', '~']) {
        return Choice::Program(places.resolve(text));
    }
    let (fork, version) = text.rsplit_once('/').unwrap_or(("", text));
    let fork = Some(fork).filter(|fork| !["", "bazelbuild"].contains(fork));
    Choice::Version { fork: fork.map(str::to_owned), version: version.to_owned() }
}

/// The line of `.bazelversion` that names Bazel, and the file's path.
fn version_file(places: &Places) -> Option<Result<(String, String)>> {
    let path = places.workspace.as_ref()?.join(".bazelversion");
    let line = |file: String| {
        let lines = file.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
        // A launcher's own name and version may stand above Bazel's.
        let is_launcher = |line: &&str| line.contains('/') && !line.starts_with(['/', '~']);
        let mut lines = lines.filter(|line| !line.is_empty());
        let line = lines.clone().find(|line| !is_launcher(line)).or_else(|| lines.next_back())?;
        Some((line.to_owned(), path.display().to_string()))
    };
    read_if_present(&path).map(line).transpose()
}

/// The `.bazeliskrc` files with their settings, the workspace's first.
struct Variables(Vec<(PathBuf, HashMap<String, String>)>);

impl Variables {
    fn read(places: &Places) -> Result<Self> {
        let read = |folder: &PathBuf| {
            let path = folder.join(".bazeliskrc");
            let file = read_if_present(&path)?;
            let settings = file.lines().filter_map(|line| line.split_once('='));
            Ok((path, settings.map(|(name, value)| (name.trim().into(), value.trim().into())).collect()))
        };
        places.workspace.iter().chain(&places.home).map(read).collect::<Result<_>>().map(Self)
    }

    /// Each value with its source, the one that counts first. An empty one in a file hides those after it.
    fn all(&self, name: &str) -> impl Iterator<Item = (String, String)> {
        let set = env::var_os(name).filter(|value| !value.is_empty());
        let set = set.map(|value| (value.to_string_lossy().trim().to_owned(), name.to_owned()));
        let in_files = (self.0.iter()).filter_map(move |(path, settings)| {
            Some((settings.get(name)?.clone(), path.display().to_string()))
        });
        set.into_iter().chain(in_files).take_while(|(value, _)| !value.is_empty())
    }
}

fn read_if_present(path: &Path) -> Result<String> {
    match text::read(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(String::new())
        }
        // In a container, the home folder is often another user's.
        Err(error) if error.kind() == ErrorKind::PermissionDenied && !path.exists() => Ok(String::new()),
        other => Ok(other?),
    }
}
