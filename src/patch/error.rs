//! Why a patch does not apply.

use std::path::PathBuf;

use crate::tree::PathError;

/// The error names a line of the patch, and the caller names the patch.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub(crate) struct Error {
    line: usize,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("nothing is left of the name {name:?} with strip = {strip}; check `patch_strip` or `patch_args`")]
    NameStrippedAway { name: String, strip: usize },
    #[error("cannot find {name:?} to patch; check `patch_strip` or `patch_args` (strip is {strip})")]
    NoSuchFile { name: PathBuf, strip: usize },
    #[error("{0:?} is not a regular file")]
    NotAFile(PathBuf),
    #[error("cannot create {0:?}: it already exists")]
    Exists(PathBuf),
    #[error("{0:?} cannot be renamed by a patch that is applied to it alone")]
    OnlyEdits(PathBuf),
    #[error("cannot create {0:?} from a binary diff; use `patch_cmds` with `git apply`")]
    Binary(PathBuf),
    #[error("this hunk does not match {name:?} near line {near}, nor anywhere else{difference}")]
    Mismatch { name: PathBuf, near: usize, difference: String },
    #[error(transparent)]
    Path(#[from] PathError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Problem {
    pub(super) fn at(self, line: usize) -> Error {
        Error { line, problem: self }
    }
}
