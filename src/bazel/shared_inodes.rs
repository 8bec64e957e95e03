//! Finds the trees that repofetch 0.2 gave to Bazel. Their files are hard links to ours, and most are read-only and
//! have no times, so a build with them is not the build without us. Their records are dropped wherever they are met.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use crate::inputs::Environment;
use crate::label::RepoName;
use crate::tree::SEALED_MTIME;
use crate::workspace::BOUNDARY_FILES;

/// Whether a tree's files are hard links to ours, or have the mode and time of an entry's. Only its boundary file is
/// looked at, which tells for all.
pub(super) fn has_shared_inodes(tree: &Path, repo: &RepoName, environment: &Environment) -> bool {
    let ours = environment.own_output_base.join("external").join(repo.as_str());
    let find =
        |name: &&'static str| Some((*name, tree.join(name).metadata().ok().filter(|file| file.is_file())?));
    let Some((name, file)) = BOUNDARY_FILES.iter().find_map(find) else { return false };
    let is_sealed =
        file.mode() & 0o222 == 0 && file.modified().is_ok_and(|time| time == UNIX_EPOCH + SEALED_MTIME);
    let is_ours =
        || ours.join(name).metadata().is_ok_and(|own| (own.dev(), own.ino()) == (file.dev(), file.ino()));
    is_sealed || file.nlink() > 1 && is_ours()
}
