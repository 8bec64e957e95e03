//! Follows paths as the kernel would, but never out of a tree.

use std::ffi::OsString;
use std::io;
use std::path::{Component, Path, PathBuf};

/// More links in one path than any kernel follows.
const MAX_LINKS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PathError {
    #[error("{} is outside the repository directory {}", path.display(), root.display())]
    Outside { path: PathBuf, root: PathBuf },
    #[error("{} leads outside the repository directory, through the link {}", path.display(), link.display())]
    ThroughLink { path: PathBuf, link: PathBuf },
    #[error("{} leads into a loop of links", .0.display())]
    Loop(PathBuf),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Creates the parents of `path`, which is absolute, and returns it with no link on the way. The last
/// name is not followed: whoever writes there replaces what they find.
pub(crate) fn writable_path(root: &Path, path: &Path) -> Result<PathBuf, PathError> {
    if path == root {
        return Ok(root.to_owned());
    }
    let resolved = match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => {
            resolve(root, parent).map_err(|error| error.with_path(path))?.join(name)
        }
        _ => resolve(root, path)?,
    };
    if let Some(parent) = resolved.parent().filter(|parent| !parent.is_dir()) {
        fs_err::create_dir_all(parent)?;
    }
    Ok(resolved)
}

/// Returns where `path`, which is absolute and need not exist, leads once every link is followed. It is an error to
/// step out of `root`, even to come back.
pub(crate) fn resolve(root: &Path, path: &Path) -> Result<PathBuf, PathError> {
    let outside = |link: Option<PathBuf>| match link {
        Some(link) => PathError::ThroughLink { path: path.to_owned(), link },
        None => PathError::Outside { path: path.to_owned(), root: root.to_owned() },
    };
    let mut ahead: Vec<OsString> =
        names_in_reverse(strip_root(root, path).ok_or_else(|| outside(None))?).collect();
    if root.is_symlink() {
        return Err(outside(Some(root.to_owned())));
    }
    let mut here = root.to_owned();
    let mut last_link = None;
    let mut links = 0;
    while let Some(step) = ahead.pop() {
        if step == ".." {
            if here == root {
                return Err(outside(last_link));
            }
            here.pop();
            continue;
        }
        here.push(step);
        let Some(target) = link_target(&here)? else { continue };
        links += 1;
        if links > MAX_LINKS {
            return Err(PathError::Loop(path.to_owned()));
        }
        last_link = Some(here.clone());
        if target.is_absolute() {
            let Some(inner) = strip_root(root, &target) else { return Err(outside(last_link)) };
            ahead.extend(names_in_reverse(inner));
            root.clone_into(&mut here);
        } else {
            ahead.extend(names_in_reverse(&target));
            here.pop();
        }
    }
    Ok(here)
}

/// Returns the rest of `path` after `root`, which may be spelt as it was given or as `realpath` gives it.
pub(super) fn strip_root<'a>(root: &Path, path: &'a Path) -> Option<&'a Path> {
    path.strip_prefix(root).ok().or_else(|| path.strip_prefix(root.canonicalize().ok()?).ok())
}

/// Returns the components of a relative path, last first, without any `.`.
fn names_in_reverse(path: &Path) -> impl Iterator<Item = OsString> {
    path.components().rev().filter(|step| *step != Component::CurDir).map(|step| step.as_os_str().to_owned())
}

/// Returns the target of the link at `path`, or `None` if there is no link.
fn link_target(path: &Path) -> io::Result<Option<PathBuf>> {
    use io::ErrorKind::{InvalidFilename, InvalidInput, NotADirectory, NotFound};
    match fs_err::read_link(path) {
        Ok(target) => Ok(Some(target)),
        Err(error) if matches!(error.kind(), InvalidInput | NotFound | NotADirectory) => Ok(None),
        // No file has such a name. A path that is too long as a whole may still hide a link.
        Err(error)
            if error.kind() == InvalidFilename && path.file_name().is_some_and(|name| name.len() > 255) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

impl PathError {
    /// Makes the error name `subject` as the path that failed.
    fn with_path(mut self, subject: &Path) -> Self {
        if let Self::Outside { path, .. } | Self::ThroughLink { path, .. } | Self::Loop(path) = &mut self {
            subject.clone_into(path);
        }
        self
    }
}

/// Returns `path` with its links resolved, as far as it exists.
pub(crate) fn without_links(path: &Path) -> PathBuf {
    let resolve = |above: &Path| {
        Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?).components().collect())
    };
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.to_owned())
}

/// Normalises an absolute path as Bazel does: `..` drops the name before it, even if that is a link.
pub(crate) fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => _ = plain.pop(),
            Component::CurDir => {}
            other => plain.push(other),
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_paths_that_stay_inside_are_writable() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("root");
        std::fs::create_dir_all(root.join("real")).unwrap();
        for (link, target) in [("inner", "real"), ("here", "."), ("out", ".."), ("loop", "loop")] {
            symlink(target, root.join(link)).unwrap();
        }
        symlink(root.join("real"), root.join("absolute")).unwrap();
        let writable = |path: &str| writable_path(&root, &root.join(path));

        assert_eq!(writable("inner/new/file").unwrap(), root.join("real/new/file"));
        assert!(root.join("real/new").is_dir());
        assert_eq!(writable("absolute/file").unwrap(), root.join("real/file"));
        assert_eq!(writable("out").unwrap(), root.join("out"));
        for path in ["../x/y", "..", "out/x/y", "here/../x/y", "missing/../../x/y", "loop/x", "/x/y"] {
            assert!(writable(path).is_err(), "{path}");
        }
        assert!(!scratch.path().join("x").exists());
        assert!(writable_path(&root.join("inner"), &root.join("inner/file")).is_err());
    }
}
