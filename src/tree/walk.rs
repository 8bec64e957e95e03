//! Lists a tree, following no link.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

/// Visits all that is below `root`, with its relative path. A folder is read after its visit.
pub(crate) fn walk<E: From<io::Error>>(
    root: &Path,
    mut visit: impl FnMut(PathBuf, &Metadata) -> Result<(), E>,
) -> Result<(), E> {
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        for entry in fs_err::read_dir(root.join(&folder))? {
            let entry = entry?;
            // This asks relative to the open folder, so the kernel looks up one name.
            let metadata = entry.metadata()?;
            let path = folder.join(entry.file_name());
            if metadata.is_dir() {
                folders.push(path.clone());
            }
            visit(path, &metadata)?;
        }
    }
    Ok(())
}
