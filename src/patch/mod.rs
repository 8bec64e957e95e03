//! Applies unified diffs, without the `patch` program.
//!
//! Where Bazel's own patcher gives a sound result, this one gives the same: a patched file has LF line
//! ends and a last newline. Where Bazel fails or spoils a file, this one does what GNU `patch` does, and says so.

mod error;
mod files;
mod hunk;
mod names;
mod parse;

use std::borrow::Cow;
use std::path::{Path, PathBuf};

pub(crate) use self::error::Error;
use self::error::Problem;
use self::parse::{Operation, Section};
use crate::release::{Feature, Release};
use crate::text;
use crate::tree::Draft;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// How many leading directories to drop from each name.
    strip: usize,
    /// How many lines of context may differ at each end of a hunk.
    fuzz: usize,
    /// Whether Bazel passes over `\ No newline at end of file`. Otherwise that line ends the diff of a file.
    bazel_skips_markers: bool,
}

impl Options {
    pub(crate) fn new(strip: usize, release: &Release) -> Self {
        Self {
            strip,
            fuzz: release.patch_fuzz(),
            bazel_skips_markers: release.has(Feature::PatchNewlineMarkers),
        }
    }
}

/// What the caller has to pass on, once a patch is applied.
#[derive(Debug, Default)]
pub(crate) struct Applied {
    /// Each is a sentence that can follow the patch's name.
    pub(crate) warnings: Vec<String>,
    /// Files outside the tree that were read through a link, and so are inputs of the rule.
    pub(crate) read_outside: Vec<PathBuf>,
    /// The first thing that Bazel would have applied otherwise, or refused. It reads well after "the patch has".
    pub(crate) unlike_bazel: Option<&'static str>,
}

impl Applied {
    fn note_unlike_bazel(&mut self, what: &'static str) {
        self.unlike_bazel.get_or_insert(what);
    }
}

/// Patches the files under `directory`, an absolute path in the draft. A file is replaced, never written
/// through. After an error, earlier sections stay applied.
pub(crate) fn apply(
    patch: &[u8],
    options: &Options,
    directory: &Path,
    draft: &Draft,
) -> Result<Applied, Error> {
    let mut applied = Applied::default();
    let text = text::unmark(patch);
    if text.len() != patch.len() || matches!(text, Cow::Owned(_)) {
        applied.note_unlike_bazel("a byte order mark, or text in UTF-16");
    }
    let sections = parse::parse(&text, options, &mut applied)?;
    files::apply(&sections, options, directory, draft, &mut applied)?;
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
    // The module's repository gets the whole patch later, and is kept from Bazel then if need be.
    let applied = &mut Applied::default();
    for Section { line, old, new, operation, hunks, .. } in parse::parse(&patch, options, applied)? {
        match operation {
            Operation::Rename if is_it(&old) || is_it(&new) => {
                return Err(Problem::OnlyEdits(name.into()).at(line));
            }
            // As in Bazel, a section that creates or deletes the file is passed over.
            Operation::Edit if is_it(&old) && is_it(&new) => {
                contents = hunk::apply(&hunks, options.fuzz, name, contents, applied)?
            }
            _ => {}
        }
    }
    Ok(contents)
}

#[cfg(test)]
mod tests;
