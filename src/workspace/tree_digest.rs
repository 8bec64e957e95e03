//! Computes Bazel's hash of a directory tree, which is the value of a `DIRTREE` input.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use indexmap::IndexMap;

use crate::byte_text::ByteText;
use crate::digest::{Digest, JavaFingerprint};
use crate::inputs::{Exclusions, FileHasher};

/// Hashes all that lies below `root`, except what matches one of the `excluded` patterns. Links are followed.
pub(super) fn tree_digest(hasher: &FileHasher, root: &Path, excluded: &[ByteText]) -> Result<Digest> {
    digest_below(hasher, root, &Exclusions { root, patterns: excluded }, &mut Vec::new())
}

fn digest_below(
    hasher: &FileHasher,
    directory: &Path,
    exclusions: &Exclusions,
    ancestors: &mut Vec<PathBuf>,
) -> Result<Digest> {
    let real = fs_err::canonicalize(directory)?;
    if ancestors.contains(&real) {
        bail!("the link {} leads to a directory above it", directory.display());
    }
    let names = exclusions.names_in(directory)?;
    // Two links to one directory count once.
    let mut below = IndexMap::new();
    let mut kinds = Vec::new();
    for path in names.iter().map(|name| directory.join(name)) {
        // The numbers are those of Bazel's kinds of file.
        match hasher.file(&path)? {
            digest if digest == FileHasher::special_file() => kinds.push(1),
            digest if digest == FileHasher::absent() => kinds.push(4),
            digest if digest == FileHasher::directory() => {
                kinds.push(2);
                below.entry(fs_err::canonicalize(&path)?).or_insert(path);
            }
            digest => kinds.extend([0].into_iter().chain(digest.0)),
        }
    }
    ancestors.push(real);
    let below: Vec<_> = below
        .values()
        .map(|path| Ok(digest_below(hasher, path, exclusions, ancestors)?.to_string()))
        .collect::<Result<_>>()?;
    ancestors.pop();
    let mut fingerprint = JavaFingerprint::default();
    Ok(fingerprint.texts(names.iter().map(|name| name.as_bytes())).texts(&below).bytes(&kinds).finish())
}
