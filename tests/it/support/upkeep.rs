//! Looks into a workspace's cache, and counts how often its rules ran.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::Workspace;

impl Workspace {
    /// A [shared rule](Self::shared_rule) whose [runs](Self::runs) are counted.
    pub fn counted_rule(&self, name: &str, body: &str) -> &Self {
        let log = self.outside(&format!("{name}.runs"));
        self.shared_rule(name, &format!("ctx.execute(['sh', '-c', 'echo >> {}'])\n{body}", log.display()))
    }

    pub fn runs(&self, name: &str) -> usize {
        fs::read(self.outside(&format!("{name}.runs"))).map_or(0, |log| log.len())
    }

    /// The repository of each entry, without what makes its name canonical, sorted.
    #[track_caller]
    pub fn cached(&self) -> Vec<String> {
        let list = self.run(&["cache", "list", "--json"]).succeeds().json();
        let names = list.as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap());
        let mut names: Vec<_> = names.map(|name| name.rsplit('+').next().unwrap().to_owned()).collect();
        names.sort();
        names
    }

    /// Makes every last use in the cache so many days earlier.
    pub fn let_days_pass(&self, days: u64) {
        for path in files_below(&self.cache) {
            let name = path.file_name().unwrap().to_str().unwrap();
            if name.ends_with(".metadata") || name.ends_with(".superseded") || name == "file" {
                set_age(
                    &path,
                    path.metadata().unwrap().modified().unwrap().elapsed().unwrap_or_default()
                        + Duration::from_secs(days * 86_400),
                );
            }
        }
    }
}

pub fn set_age(path: &Path, age: Duration) {
    File::open(path).unwrap().set_modified(SystemTime::now() - age).unwrap();
}

/// It copes with a folder that is changing.
pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let members = walkdir::WalkDir::new(folder).into_iter().flatten();
    members.filter(|member| member.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
}

/// What `du` shows, in bytes.
pub fn disk_usage(folder: &Path) -> u64 {
    let mut seen = HashSet::new();
    let members = walkdir::WalkDir::new(folder)
        .into_iter()
        .flatten()
        .filter_map(|member| member.path().symlink_metadata().ok());
    members.filter(|metadata| seen.insert(metadata.ino())).map(|metadata| metadata.blocks() * 512).sum()
}

/// Writes through to a published file, and leaves its mode and mtime as they were.
pub fn tamper(path: &Path, contents: impl AsRef<[u8]>) {
    let before = path.metadata().unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
    fs::write(path, contents).unwrap();
    File::open(path).unwrap().set_modified(before.modified().unwrap()).unwrap();
    fs::set_permissions(path, before.permissions()).unwrap();
}
