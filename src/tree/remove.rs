//! Deletes a tree.

use std::fs::{Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use super::walk::walk;

/// Removes a file, a link, or a directory with all that it holds, and says whether there was one.
pub(crate) fn remove(path: &Path) -> io::Result<bool> {
    let removed = fs_err::symlink_metadata(path).and_then(|metadata| {
        if metadata.is_dir() { remove_directory(path, &metadata) } else { fs_err::remove_file(path) }
    });
    match removed {
        Ok(()) => Ok(true),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Removes a directory with all that it holds, even if some directories in it are read-only.
fn remove_directory(directory: &Path, metadata: &Metadata) -> io::Result<()> {
    match fs_err::remove_dir_all(directory) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            grant_owner_access(directory, metadata)?;
            walk(directory, |path, metadata| grant_owner_access(&directory.join(path), metadata))?;
            fs_err::remove_dir_all(directory)
        }
        result => result,
    }
}

/// Lets the owner read, write and enter `path`, if it is a directory.
fn grant_owner_access(path: &Path, metadata: &Metadata) -> io::Result<()> {
    if metadata.is_dir() && metadata.mode() & 0o700 != 0o700 {
        fs_err::set_permissions(path, Permissions::from_mode(metadata.mode() | 0o700))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn removes_read_only_directories_and_spares_what_links_name() {
        let scratch = tempfile::tempdir().unwrap();
        let (tree, kept) = (scratch.path().join("tree"), scratch.path().join("kept"));
        fs::create_dir_all(tree.join("locked")).unwrap();
        fs::create_dir_all(kept.join("inner")).unwrap();
        std::os::unix::fs::symlink(&kept, tree.join("locked/link")).unwrap();
        fs::set_permissions(tree.join("locked"), Permissions::from_mode(0o000)).unwrap();

        assert!(remove(&tree).unwrap());
        assert!(!remove(&tree).unwrap());
        assert!(kept.join("inner").exists());
    }
}
