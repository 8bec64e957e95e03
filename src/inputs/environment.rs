//! The inputs that are fixed for a whole run: variables, the platform and two paths.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::digest::{Digest, Fingerprint};
use crate::label::RepoName;

/// An operating system and a processor, named as Java, and so Bazel, names them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Platform {
    pub(crate) os: String,
    pub(crate) arch: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is no platform; write OS/ARCH, such as linux/aarch64 or macos/x86_64")]
pub(crate) struct UnknownPlatform(String);

impl Platform {
    pub(crate) fn host() -> Self {
        Self::new(std::env::consts::OS, std::env::consts::ARCH)
    }

    fn new(os: &str, arch: &str) -> Self {
        let os = match os {
            "macos" | "darwin" | "osx" => "mac os x",
            "windows" => "windows 11",
            other => other,
        };
        let arch = match arch {
            "amd64" | "x86_64" if os == "mac os x" => "x86_64",
            "x86_64" => "amd64",
            "arm64" => "aarch64",
            "powerpc64" => "ppc64le",
            other => other,
        };
        Self { os: os.to_owned(), arch: arch.to_owned() }
    }

    pub(crate) fn digest(&self) -> Digest {
        Fingerprint::new("platform").field(&self.os).field(&self.arch).finish()
    }
}

/// As `--platform` takes it.
impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let os = match self.os.as_str() {
            "mac os x" => "macos",
            "windows 11" => "windows",
            other => other,
        };
        write!(f, "{os}/{}", self.arch)
    }
}

impl FromStr for Platform {
    type Err = UnknownPlatform;

    fn from_str(text: &str) -> Result<Self, UnknownPlatform> {
        match text.to_lowercase().split('/').collect::<Vec<_>>()[..] {
            [os, arch] if !os.is_empty() && !arch.is_empty() => Ok(Self::new(os, arch)),
            _ => Err(UnknownPlatform(text.to_owned())),
        }
    }
}

/// A shell changes these from one command to the next, and so does the launcher.
const VOLATILE_VARIABLES: [&str; 5] = ["_", "OLDPWD", "PWD", "SHLVL", "REPOFETCH_LAUNCHED"];

/// Hashes all variables but the volatile ones.
pub(crate) fn variables_digest(variables: &BTreeMap<OsString, OsString>) -> Digest {
    let mut fingerprint = Fingerprint::new("variables");
    for (name, value) in variables {
        if !VOLATILE_VARIABLES.iter().any(|volatile| name == volatile) {
            fingerprint.field(name.as_bytes()).field(value.as_bytes());
        }
    }
    fingerprint.finish()
}

/// The world as rules see it. All paths are absolute and free of links.
#[derive(Debug)]
pub(crate) struct Environment {
    pub(crate) workspace: PathBuf,
    /// Rules run in this one, which is Bazel's if the trees are for Bazel.
    pub(crate) output_base: PathBuf,
    /// This one is always repofetch's, and holds what resolution concluded.
    pub(crate) own_output_base: PathBuf,
    pub(crate) variables: BTreeMap<OsString, OsString>,
    pub(crate) platform: Platform,
}

impl Environment {
    pub(crate) fn is_in_bazels_output_base(&self) -> bool {
        self.output_base != self.own_output_base
    }

    pub(crate) fn variable(&self, name: &str) -> Option<&OsStr> {
        self.variables.get(OsStr::new(name)).map(OsString::as_os_str)
    }

    /// An unset variable differs from an empty one.
    pub(crate) fn variable_digest(&self, name: &str) -> Digest {
        let mut fingerprint = Fingerprint::new("variable");
        fingerprint.field(name);
        if let Some(value) = self.variable(name) {
            fingerprint.field(value.as_bytes());
        }
        fingerprint.finish()
    }

    pub(crate) fn workspace_digest(&self) -> Digest {
        Digest::of(self.workspace.as_os_str().as_bytes())
    }

    pub(crate) fn output_base_digest(&self) -> Digest {
        Digest::of(self.output_base.as_os_str().as_bytes())
    }

    /// The directory that holds every external repository, or a link to it.
    pub(crate) fn external(&self) -> PathBuf {
        self.output_base.join("external")
    }

    /// Where a repository is, once it has been fetched.
    pub(crate) fn repo_path(&self, repo: &RepoName) -> PathBuf {
        if repo.is_main() { self.workspace.clone() } else { self.external().join(repo.as_str()) }
    }
}
