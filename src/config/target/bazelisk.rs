//! What Bazelisk would do in a workspace: which Bazel it chooses, where it keeps that, and how it runs it.

use std::collections::HashMap;
use std::env;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::config::places::Places;
use crate::installation::Installation;
use crate::release::Release;
use crate::text;

const VERSION: &str = "USE_BAZEL_VERSION";
const FALLBACK: &str = "USE_BAZEL_FALLBACK_VERSION";

/// Bazelisk has Go's name for the system, and Bazel's for the CPU.
const OS: &str = if cfg!(target_os = "macos") { "darwin" } else { env::consts::OS };
const ARCH: &str = if cfg!(target_arch = "aarch64") { "arm64" } else { env::consts::ARCH };

/// Programs that are installed in Bazel's place, and then choose a Bazel themselves.
const LAUNCHERS: [&str; 3] = ["aspect", "aspect-build", "buildbuddy-io"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Choice {
    #[default]
    Nothing,
    /// The version is as it was written, such as `8.4.2`, `8.x` or `latest`.
    Version { fork: Option<String>, version: String },
    /// The path is absolute. Only the program can tell its release.
    Program(PathBuf),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Bazelisk {
    pub(super) choice: Choice,
    /// The variable or the file that made the choice.
    pub(super) source: String,
    /// Bazelisk runs this script of the workspace in Bazel's place.
    pub(super) wrapper: Option<PathBuf>,
    /// This directory holds Bazelisk's `downloads`.
    home: Option<PathBuf>,
    /// This is `BAZELISK_BASE_URL`, unless that URL serves one of the `LAUNCHERS` and not Bazel.
    base_url: Option<String>,
    wants_no_jdk: bool,
}

impl Bazelisk {
    pub(super) fn read(places: &Places) -> Result<Self> {
        let variables = Variables::read(places)?;
        let home = variables.get(&format!("BAZELISK_HOME_{}", OS.to_uppercase()));
        let home = home.or_else(|| variables.get("BAZELISK_HOME"));
        let is_on = |value: String| !["0", "false", "no", "n"].contains(&&*value.to_lowercase());
        let mut bazelisk = Self {
            home: home.map(|home| places.resolve(expand_variables(&home))).or_else(|| default_home(places)),
            base_url: variables.get("BAZELISK_BASE_URL"),
            wants_no_jdk: variables.get("BAZELISK_NOJDK").is_some_and(is_on),
            wrapper: places.workspace.as_ref().and_then(|workspace| wrapper(workspace, &variables)),
            ..Self::default()
        };
        let fallback =
            variables.all(FALLBACK).take(1).filter_map(|(value, source)| match value.split_once(':') {
                None => Some((value, source)),
                Some(("error", _) | (_, "")) => None,
                Some((_, version)) => Some((version.to_owned(), source)),
            });
        let requests = variables.all(VERSION).map(Ok).chain(version_file(places)).chain(fallback.map(Ok));
        for request in requests {
            let (text, source) = request?;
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

    /// Returns the chosen release, or `None` if the choice is not a version.
    pub(super) fn release(&self) -> Result<Option<Release>> {
        let Choice::Version { version, .. } = &self.choice else { return Ok(None) };
        version.parse().map(Some).with_context(|| format!("in {}", self.source))
    }

    /// Looks for a release among the downloads, in the present layout and in that of earlier versions of Bazelisk.
    pub(super) fn download(&self, release: &Release) -> Option<Installation> {
        let downloads = self.home.as_ref()?.join("downloads");
        let source = match (&self.base_url, &self.choice) {
            (Some(url), _) => directory_name(url),
            (None, Choice::Version { fork: Some(fork), .. }) => fork.clone(),
            (None, _) => "bazelbuild".to_owned(),
        };
        let flavor = if self.wants_no_jdk { "bazel_nojdk" } else { "bazel" };
        let name = format!("{flavor}-{}-{OS}-{ARCH}", release.without_build_note());
        let hash = text::read(&downloads.join("metadata").join(&source).join(&name)).ok();
        let by_hash = hash.map(|hash| downloads.join("sha256").join(hash.trim()));
        let directories = by_hash.into_iter().chain([downloads.join(&source).join(name)]);
        directories
            .map(|directory| directory.join("bin/bazel"))
            .filter_map(|program| Installation::open(&program, &program))
            .find(|found| release.admits(&found.release))
    }

    pub(super) fn has_downloaded(&self, program: &Path) -> bool {
        self.home.as_ref().is_some_and(|home| program.starts_with(home))
    }

    /// Returns the link through which Bazelisk runs a program that is chosen by its path.
    pub(super) fn link_to(&self, program: &Path) -> Option<PathBuf> {
        let name = directory_name(&program.to_string_lossy());
        Some(self.home.as_ref()?.join("local").join(name).join("bin/bazel"))
    }

    /// Returns the directory that Bazelisk puts in front of the `PATH`. It matters because some rules record the
    /// `PATH`.
    pub(super) fn path_prefix(&self, bazel: &Path) -> Option<PathBuf> {
        // With this variable, we are the wrapper that Bazelisk ran, and it has done so already.
        if env::var_os("BAZEL_REAL").is_some() {
            return None;
        }
        self.wrapper.as_deref().unwrap_or(bazel).parent().map(Path::to_owned)
    }
}

/// Returns Bazelisk's default directory. That is in Go's cache directory, which on macOS does not follow
/// `XDG_CACHE_HOME`.
fn default_home(places: &Places) -> Option<PathBuf> {
    let in_home = |path: &str| Some(places.home.as_ref()?.join(path));
    let caches = if cfg!(target_os = "macos") {
        in_home("Library/Caches")
    } else {
        places.directory_in_variable("XDG_CACHE_HOME").or_else(|| in_home(".cache"))
    };
    Some(caches?.join("bazelisk"))
}

fn wrapper(workspace: &Path, variables: &Variables) -> Option<PathBuf> {
    if variables.get("BAZELISK_SKIP_WRAPPER").is_some() {
        return None;
    }
    let directory = variables.get("BAZELISK_WRAPPER_DIRECTORY").unwrap_or_else(|| "tools".to_owned());
    let directory = crate::tree::without_dots(&workspace.join(directory.trim_start_matches('/')));
    let is_executable = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| !file.is_dir() && file.permissions().mode() & 0o111 != 0)
    };
    let names = [format!("bazel.{OS}-{ARCH}"), format!("bazel.{ARCH}"), "bazel".to_owned()];
    names.into_iter().map(|name| directory.join(name)).find(is_executable)
}

fn directory_name(url_or_path: &str) -> String {
    url_or_path.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

/// Replaces `$NAME` and `${NAME}` by the variable's value, or by nothing if it is not set.
fn expand_variables(text: &str) -> String {
    let mut parts = text.split('$');
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let in_braces = part.strip_prefix('{').and_then(|part| part.split_once('}'));
        let end = part.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(part.len());
        let (name, rest) = in_braces.unwrap_or(part.split_at(end));
        expanded += &if name.is_empty() { "$".to_owned() } else { env::var(name).unwrap_or_default() };
        expanded += rest;
    }
    expanded
}

fn choice(text: &str, places: &Places) -> Choice {
    if text.starts_with(['/', '~']) {
        return Choice::Program(places.resolve(text));
    }
    let (fork, version) = text.rsplit_once('/').unwrap_or(("", text));
    let fork = Some(fork).filter(|fork| !["", "bazelbuild"].contains(fork));
    Choice::Version { fork: fork.map(str::to_owned), version: version.to_owned() }
}

/// Returns the line of `.bazelversion` that names Bazel, and the file's path.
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
        let read = |directory: &PathBuf| {
            let path = directory.join(".bazeliskrc");
            let file = read_if_present(&path)?;
            let settings = file.lines().filter_map(|line| line.split_once('='));
            Ok((path, settings.map(|(name, value)| (name.trim().into(), value.trim().into())).collect()))
        };
        places.workspace.iter().chain(&places.home).map(read).collect::<Result<_>>().map(Self)
    }

    fn get(&self, name: &str) -> Option<String> {
        self.all(name).next().map(|(value, _)| value)
    }

    /// Returns each value that is not empty, with its source. The one that counts comes first.
    fn all(&self, name: &str) -> impl Iterator<Item = (String, String)> {
        let set = env::var_os(name).filter(|value| !value.is_empty());
        let set = set.map(|value| (value.to_string_lossy().trim().to_owned(), name.to_owned()));
        let in_files = (self.0.iter()).filter_map(move |(path, settings)| {
            Some((settings.get(name)?.clone(), path.display().to_string()))
        });
        set.into_iter().chain(in_files).filter(|(value, _)| !value.is_empty())
    }
}

fn read_if_present(path: &Path) -> Result<String> {
    match text::read(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(String::new())
        }
        // In a container, the home directory is often another user's.
        Err(error) if error.kind() == ErrorKind::PermissionDenied && !path.exists() => Ok(String::new()),
        other => Ok(other?),
    }
}
