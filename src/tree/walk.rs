//! Lists a tree, following no link.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

use crate::tasks::try_map_on_cores;

/// This many directories are read in parallel, and their listings are held at once.
const DIRECTORIES_PER_ROUND: usize = 256;

/// Visits all that is below `root`, with its relative path. A directory is read after its visit.
pub(crate) fn walk<E: From<io::Error>>(
    root: &Path,
    mut visit: impl FnMut(PathBuf, &Metadata) -> Result<(), E>,
) -> Result<(), E> {
    let mut directories = vec![PathBuf::new()];
    while !directories.is_empty() {
        let round = directories.split_off(directories.len().saturating_sub(DIRECTORIES_PER_ROUND));
        for (path, metadata) in
            try_map_on_cores(&round, |directory| list(root, directory))?.into_iter().flatten()
        {
            if metadata.is_dir() {
                directories.push(path.clone());
            }
            visit(path, &metadata)?;
        }
    }
    Ok(())
}

/// Returns the members of one directory, with their paths relative to `root`.
fn list(root: &Path, directory: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    // An entry's metadata is asked for relative to the open directory, so the kernel looks up one name.
    let describe = |entry: fs_err::DirEntry| Ok((directory.join(entry.file_name()), entry.metadata()?));
    fs_err::read_dir(root.join(directory))?.map(|entry| describe(entry?)).collect()
}
