//! Learns from Bazel's output base which repositories a build needs.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::select::{LIST_FILE, RepoList};
use crate::bazel::BazelOutputBase;
use crate::config::Options;
use crate::fetch::OutputBase;
use crate::label::RepoName;

/// What becomes of the lines that the list has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OldLines {
    Keep,
    Drop,
}

pub(crate) struct Learned {
    pub(crate) list: PathBuf,
    /// Bazel's.
    pub(crate) output_base: PathBuf,
    /// All that Bazel has there.
    pub(crate) found: Vec<RepoName>,
    pub(crate) added: Vec<RepoName>,
}

/// Adds the repositories that Bazel has to the workspace's list. It resolves and downloads nothing.
pub(crate) fn learn(options: &Options, old_lines: OldLines) -> Result<Learned> {
    // Learning has no output base of its own, so a user may well name Bazel's by Bazel's flag.
    let named = Some(&options.output_base).filter(|base| OutputBase::is_bazels(base));
    let output_base = (named.or(options.bazel.output_base.as_ref()).cloned())
        .context("cannot tell where Bazel's output base is; name it with --bazel_output_base=DIR")?;
    let found = BazelOutputBase::new(&output_base).repositories(&options.workspace)?;
    if found.is_empty() {
        bail!(
            "Bazel has no repository in {}\n  Run your build first; `bazel build --nobuild //...` is enough. If \
             it uses another output base, pass --bazel_output_base=\"$(bazel info output_base)\"",
            output_base.display()
        );
    }
    let old = match old_lines {
        OldLines::Keep => RepoList::read(&options.workspace)?.unwrap_or_default(),
        OldLines::Drop => RepoList::default(),
    };
    let (mut list, path) = (old.clone(), options.workspace.join(LIST_FILE));
    let added = list.add(&found);
    if list != old {
        replace(&path, &list.to_text()).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(Learned { list: path, output_base, found, added })
}

/// In one step, so that a full disk costs nobody the list. A link to the file, and its mode, stay.
fn replace(path: &Path, text: &str) -> Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let mut file = tempfile::Builder::new()
        .prefix(".repofetch")
        .permissions(PermissionsExt::from_mode(0o666))
        .tempfile_in(path.parent().context("it is in no folder")?)?;
    file.write_all(text.as_bytes())?;
    if let Ok(old) = path.metadata() {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.persist(&path)?;
    Ok(())
}
