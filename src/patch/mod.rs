//! Applies unified diffs, without the `patch` program.
//!
//! Where Bazel's own patcher gives a sound result, this one gives the same: a patched file has LF line
//! ends and a last newline. Where Bazel fails or spoils a file, this one does what GNU `patch` does.

mod error;
mod files;
mod hunk;
mod names;
mod parse;

use std::path::{Path, PathBuf};

pub(crate) use self::error::Error;
use self::error::Problem;
use self::parse::{Operation, Section};
use crate::text;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// How many leading folders to drop from each name.
    pub(crate) strip: usize,
    /// How many lines of context may differ at each end of a hunk.
    pub(crate) fuzz: usize,
}

/// What the caller has to pass on, once a patch is applied.
#[derive(Debug, Default)]
pub(crate) struct Applied {
    /// Each is a sentence that can follow the patch's name.
    pub(crate) warnings: Vec<String>,
    /// Files outside the tree that were read through a link, and so are inputs of the rule.
    pub(crate) read_outside: Vec<PathBuf>,
}

/// Patches the files under `directory`, an absolute path under `root`. A file is replaced, never written
/// through. After an error, earlier sections stay applied.
pub(crate) fn apply(
    patch: &[u8],
    options: &Options,
    directory: &Path,
    root: &Path,
) -> Result<Applied, Error> {
    let patch = text::unmark(patch);
    let sections = parse::parse(&patch, options.strip)?;
    let mut applied = files::apply(&sections, options, directory, root)?;
    if sections.is_empty() {
        applied.warnings.push("it holds no unified diff, so it changes nothing".to_owned());
    }
    Ok(applied)
}

/// Applies to `contents` only the sections for the file `name`.
pub(crate) fn apply_to_file(
    patch: &[u8],
    options: &Options,
    name: &str,
    contents: &[u8],
) -> Result<Vec<u8>, Error> {
    let patch = text::unmark(patch);
    let name = Path::new(name);
    let is_it = |side: &Option<PathBuf>| side.as_deref() == Some(name);
    let mut contents = contents.to_vec();
    for Section { line, old, new, operation, hunks, .. } in parse::parse(&patch, options.strip)? {
        match operation {
            Operation::Rename if is_it(&old) || is_it(&new) => {
                return Err(Problem::OnlyEdits(name.into()).at(line));
            }
            // As in Bazel, a section that creates or deletes the file is passed over.
            Operation::Edit if is_it(&old) && is_it(&new) => {
                contents = hunk::apply(&hunks, options.fuzz, name, contents)?
            }
            _ => {}
        }
    }
    Ok(contents)
}

#[cfg(test)]
mod tests;
