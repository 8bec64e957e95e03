//! git's configuration, as it holds outside of any clone.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::call::Variables;

/// git has the same limit.
const MAX_INCLUDE_DEPTH: usize = 10;

pub(super) struct Config {
    /// These are in the order in which git reads them.
    pub(super) entries: Vec<Entry>,
    pub(super) variables: Variables,
}

pub(super) struct Entry {
    /// The section and the name are in lower case.
    pub(super) key: String,
    pub(super) value: String,
    pub(super) scope: Scope,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Scope {
    Always,
    /// The entry comes from an outer git, through variables that some releases of Bazel remove.
    Inherited,
    /// The entry holds only in some clones, since it comes from this `includeIf` or from a template.
    Conditional(String),
}

impl Config {
    /// Asks git for its configuration. Without git the result is empty, so that the machine accepts the cached trees
    /// that git's defaults give.
    pub(super) fn load(variables: &Variables) -> io::Result<Self> {
        let mut config = Self { entries: Vec::new(), variables: variables.clone() };
        match config.read(None, &Scope::Always, 0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(config),
            result => result?,
        }
        for template in config.templates() {
            config.read(Some(&template.join("config")), &Scope::Conditional("template".into()), 1)?;
        }
        Ok(config)
    }

    fn read(&mut self, file: Option<&Path>, scope: &Scope, depth: usize) -> io::Result<()> {
        if depth > MAX_INCLUDE_DEPTH || file.is_some_and(|file| !file.is_file()) {
            return Ok(());
        }
        let mut git = Command::new("git");
        git.args(["config", "--list", "--includes", "--show-origin", "-z"]);
        git.args(file.into_iter().flat_map(|file| [OsStr::new("--file"), file.as_os_str()]));
        git.env_clear().envs(&self.variables).env_remove("GIT_CONFIG").env("GIT_DIR", "/dev/null");
        let output = git.current_dir("/").stdin(Stdio::null()).output()?;
        if !output.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
        }
        let mut fields = output.stdout.split(|&byte| byte == 0);
        while let (Some(origin), Some(entry)) = (fields.next(), fields.next()) {
            let entry = String::from_utf8_lossy(entry);
            let (key, value) = entry.split_once('\n').unwrap_or((&entry, "true"));
            let origin = origin.strip_prefix(b"file:").map(|path| Path::new(OsStr::from_bytes(path)));
            if key.starts_with("includeif.") {
                let directory = origin.and_then(Path::parent).unwrap_or(Path::new("/"));
                let included = directory.join(self.expand(value));
                self.read(Some(&included), &Scope::Conditional(key.to_owned()), depth + 1)?;
            } else {
                let scope = if origin.is_some() { scope.clone() } else { Scope::Inherited };
                self.entries.push(Entry { key: key.to_owned(), value: value.to_owned(), scope });
            }
        }
        Ok(())
    }

    /// Returns the entries for `key` that may hold in some clone: the last that always holds, and all of other scopes.
    pub(super) fn candidates(&self, key: &str) -> Vec<&Entry> {
        let all = || self.entries.iter().filter(|entry| entry.key == key);
        let last = all().rfind(|entry| entry.scope == Scope::Always);
        last.into_iter().chain(all().filter(|entry| entry.scope != Scope::Always)).collect()
    }

    pub(super) fn variable(&self, name: &str) -> Option<&OsStr> {
        self.variables.get(OsStr::new(name)).map(AsRef::as_ref).filter(|value: &&OsStr| !value.is_empty())
    }

    /// Expands a leading `~/`.
    pub(super) fn expand(&self, path: &str) -> PathBuf {
        match (path.strip_prefix("~/"), self.variable("HOME")) {
            (Some(rest), Some(home)) => Path::new(home).join(rest),
            _ => path.into(),
        }
    }

    /// Returns the user's template directories, from which `git init` may copy.
    pub(super) fn templates(&self) -> Vec<PathBuf> {
        match self.variable("GIT_TEMPLATE_DIR") {
            Some(directory) => vec![directory.into()],
            None => {
                self.candidates("init.templatedir").iter().map(|entry| self.expand(&entry.value)).collect()
            }
        }
    }
}

/// Parses a boolean as git does. Returns `None` for any other value.
pub(super) fn boolean(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" | "" => Some(false),
        number => number.parse::<i64>().ok().map(|number| number != 0),
    }
}
