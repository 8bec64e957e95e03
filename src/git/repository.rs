//! A git repository that a rule is filling, and git's local commands on it.

use std::ffi::{OsStr, OsString};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::call::{Call, Outcome, Runner};
use crate::redact::redact;

/// Each of these variables points git at another clone's files.
const REDIRECTING_VARIABLES: [&str; 4] =
    ["GIT_OBJECT_DIRECTORY", "GIT_COMMON_DIR", "GIT_SHALLOW_FILE", "GIT_WORK_TREE"];

/// Runs git as the rule does: the same program, settings and variables.
#[derive(Clone)]
pub(super) struct Repository<'a> {
    /// Its arguments are those that go before a subcommand.
    base: Call,
    /// The outermost checkout, below which all of its submodules' repositories lie.
    top: PathBuf,
    run: Runner<'a>,
}

impl<'a> Repository<'a> {
    /// Returns the clone in which `call` runs.
    pub(super) fn of(call: &Call, settings: &[OsString], run: Runner<'a>) -> Self {
        Self { base: Call { arguments: settings.to_vec(), ..call.clone() }, top: call.directory.clone(), run }
    }

    pub(super) fn directory(&self) -> &Path {
        &self.base.directory
    }

    /// Returns the submodule that is checked out at `path`.
    pub(super) fn checkout_at(&self, path: &str) -> Self {
        let mut submodule = self.clone();
        submodule.base.directory.push(path);
        submodule
    }

    /// Returns the repository of a submodule that has no checkout yet. Its URL comes from the tree, so git must allow
    /// it only the protocols that it allows submodules.
    pub(super) fn for_submodule(&self, git_dir: &Path) -> Self {
        let mut submodule = self.clone();
        submodule.base.arguments.extend(["--git-dir".into(), git_dir.into()]);
        submodule.base.variables.insert("GIT_PROTOCOL_FROM_USER".into(), "0".into());
        submodule
    }

    /// Runs a command that may reach the network.
    pub(super) fn run(&self, words: &[&str]) -> Outcome {
        let mut call = self.base.clone();
        call.arguments.extend(words.iter().map(Into::into));
        (self.run)(&call)
    }

    /// Runs a local command, and returns its output without the final line ends.
    pub(super) fn output(&self, words: &[&str]) -> io::Result<String> {
        let Outcome { code, outputs: [stdout, stderr] } = self.run(words);
        if code != 0 {
            return Err(failure(words, &stderr));
        }
        let mut text = String::from_utf8_lossy(&stdout).into_owned();
        text.truncate(text.trim_end_matches('\n').len());
        Ok(text)
    }

    /// Runs a local command with `input` as its standard input, which a [`Runner`] cannot supply.
    pub(super) fn run_with_input(&self, words: &[&str], input: &str) -> io::Result<Vec<u8>> {
        let mut stdin = tempfile::tempfile_in(self.directory())?;
        stdin.write_all(input.as_bytes())?;
        stdin.rewind()?;
        let mut git = Command::new(&self.base.program);
        git.args(&self.base.arguments).args(words).env_clear().envs(&self.base.variables);
        let output = git.current_dir(self.directory()).stdin(stdin).output()?;
        if output.status.success() { Ok(output.stdout) } else { Err(failure(words, &output.stderr)) }
    }

    /// Returns the clone's `.git` directory. Fails if the variables of an outer git lead to another clone.
    pub(super) fn git_dir(&self) -> io::Result<PathBuf> {
        let git_dir = PathBuf::from(self.output(&["rev-parse", "--absolute-git-dir"])?);
        let is_ours = git_dir.starts_with(self.top.canonicalize()?)
            && !REDIRECTING_VARIABLES.iter().any(|name| self.base.variables.contains_key(OsStr::new(name)));
        if is_ours { Ok(git_dir) } else { Err(io::Error::other("git works in another clone")) }
    }

    /// Returns the hash of the commit that `revision` names here.
    pub(super) fn commit(&self, revision: &str) -> io::Result<String> {
        self.output(&["rev-parse", "--verify", &format!("{revision}^{{commit}}")])
    }
}

fn failure(words: &[&str], stderr: &[u8]) -> io::Error {
    let stderr = redact(String::from_utf8_lossy(stderr).trim());
    io::Error::other(format!("`git {}` failed: {stderr}", words[0]))
}
