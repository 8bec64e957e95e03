//! Lists a tree, following no link.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

use crate::tasks::try_map_on_cores;

/// So many folders are read side by side, and their listings held at once.
const FOLDERS_PER_ROUND: usize = 256;

/// Visits all that is below `root`, with its relative path. A folder is read after its visit.
pub(crate) fn walk<E: From<io::Error>>(
    root: &Path,
    mut visit: impl FnMut(PathBuf, &Metadata) -> Result<(), E>,
) -> Result<(), E> {
    let mut folders = vec![PathBuf::new()];
    while !folders.is_empty() {
        let round = folders.split_off(folders.len().saturating_sub(FOLDERS_PER_ROUND));
        for (path, metadata) in try_map_on_cores(&round, |folder| list(root, folder))?.into_iter().flatten() {
            if metadata.is_dir() {
                folders.push(path.clone());
            }
            visit(path, &metadata)?;
        }
    }
    Ok(())
}

fn list(root: &Path, folder: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    // An entry's metadata is asked for relative to the open folder, so the kernel looks up one name.
    let describe = |entry: fs_err::DirEntry| Ok((folder.join(entry.file_name()), entry.metadata()?));
    fs_err::read_dir(root.join(folder))?.map(|entry| describe(entry?)).collect()
}
