//! Tells whether the checkout that an output base belongs to still exists.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::Serialize;

/// Disks and shares appear in these directories, or in one for each user within them, and leave no trace when they go.
const MOUNT_PLACES: [&str; 6] = ["/", "/mnt", "/media", "/run/media", "/Volumes", "/net"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Checkout {
    Exists,
    Deleted,
    /// It is not there, but it may be on a disk that is not mounted, or in a container. Or its path is not known.
    Unknown,
}

impl Checkout {
    pub(super) fn at(workspace: &Path) -> Self {
        Self::judge(workspace, &mount_points(&std::fs::read_to_string("/etc/fstab").unwrap_or_default()))
    }

    fn judge(workspace: &Path, mount_points: &[PathBuf]) -> Self {
        let is_missing =
            |path: &Path| path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        let Some(nearest) = workspace.ancestors().find(|above| !is_missing(above)) else {
            return Self::Unknown;
        };
        if nearest == workspace {
            return if workspace.is_dir() { Self::Exists } else { Self::Unknown };
        }
        // A mount point without its disk is an empty directory, or none at all.
        let has_members = nearest.read_dir().is_ok_and(|mut members| members.next().is_some());
        let is_mount_place = MOUNT_PLACES.iter().any(|place| nearest == Path::new(place))
            || nearest.parent().is_some_and(|above| above == "/media" || above == "/run/media");
        let lacks_its_disk =
            mount_points.iter().any(|point| workspace.starts_with(point) && !is_mounted(point));
        if has_members && !is_mount_place && !lacks_its_disk { Self::Deleted } else { Self::Unknown }
    }
}

fn mount_points(fstab: &str) -> Vec<PathBuf> {
    let lines = fstab.lines().filter(|line| !line.trim_start().starts_with('#'));
    lines.filter_map(|line| Some(line.split_whitespace().nth(1)?.replace("\\040", " ").into())).collect()
}

fn is_mounted(point: &Path) -> bool {
    let device = |path: &Path| rustix::fs::stat(path).map(|stat| stat.st_dev).ok();
    point.parent().is_none_or(|above| device(point).is_some() && device(point) != device(above))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_gap_among_other_files_is_a_deletion() {
        let scratch = tempfile::tempdir().unwrap();
        let path = |name: &str| scratch.path().join(name);
        for directory in ["empty", "listed disk/stray"] {
            std::fs::create_dir_all(path(directory)).unwrap();
        }
        std::os::unix::fs::symlink("nowhere", path("link")).unwrap();
        let fstab = format!("# a b\n/dev/a / ext4\n/dev/b {}/listed\\040disk ext4", scratch.path().display());
        let judge = |workspace: &Path| Checkout::judge(workspace, &mount_points(&fstab));

        assert_eq!(judge(&path("empty")), Checkout::Exists);
        assert_eq!(judge(&path("gone/deeper")), Checkout::Deleted);
        for absent in ["empty/work", "listed disk/work", "link/work", "/no-such-directory/work"] {
            assert_eq!(judge(&path(absent)), Checkout::Unknown, "{absent}");
        }
    }
}
