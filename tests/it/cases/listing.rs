//! Describes a fetched tree as text: names, contents, execute bits and the targets of links.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use super::words::{decode, quote};
use crate::support::sha256;

/// Bazel's releases differ in which of these they add to a repository that has none.
const BOUNDARY_FILES: [&str; 3] = ["REPO.bazel", "WORKSPACE", "WORKSPACE.bazel"];
const LONGEST_TEXT: usize = 20_000;

pub struct Listing<'a> {
    /// As the step named it, such as `@foo`.
    pub repo: &'a str,
    pub root: &'a Path,
    /// Replaces what differs from run to run.
    pub scrub: &'a dyn Fn(&str) -> String,
}

impl Listing<'_> {
    pub fn lines(&self) -> Vec<String> {
        self.folder(self.root)
    }

    fn folder(&self, folder: &Path) -> Vec<String> {
        let mut paths: Vec<_> =
            fs_err::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().flat_map(|path| self.entry(path)).collect()
    }

    fn entry(&self, path: &Path) -> Vec<String> {
        let relative = decode(path.strip_prefix(self.root).unwrap().as_os_str().as_bytes());
        let name = format!("{}/{relative}", self.repo);
        let about = fs_err::symlink_metadata(path).unwrap();
        if about.is_symlink() {
            let dangling = if path.exists() { "" } else { " (dangling)" };
            vec![format!("{name} -> {}{dangling}", (self.scrub)(&self.target(path)))]
        } else if about.is_dir() && relative == ".git" {
            Vec::new()
        } else if about.is_dir() {
            let lines = self.folder(path);
            if lines.is_empty() { vec![name + "/"] } else { lines }
        } else if !about.is_file() {
            vec![name + " (special file)"]
        } else if about.len() == 0 && BOUNDARY_FILES.contains(&relative.as_str()) {
            Vec::new()
        } else {
            let mark = if about.permissions().mode() & 0o100 == 0 { "" } else { "*" };
            self.file(name + mark, &fs_err::read(path).unwrap())
        }
    }

    /// Names a target inside the repository from its root, however the link spells it.
    fn target(&self, link: &Path) -> String {
        let mut target = PathBuf::new();
        for part in link.parent().unwrap().join(link.read_link().unwrap()).components() {
            match part {
                Component::ParentDir => drop(target.pop()),
                part => target.push(part),
            }
        }
        let inside =
            target.strip_prefix(self.root).or(target.strip_prefix(self.root.canonicalize().unwrap()));
        match inside {
            Ok(inside) if inside.as_os_str().is_empty() => "./.".to_owned(),
            Ok(inside) => format!("./{}", inside.display()),
            Err(_) => target.display().to_string(),
        }
    }

    fn file(&self, name: String, bytes: &[u8]) -> Vec<String> {
        if bytes.len() > LONGEST_TEXT || bytes.contains(&0) {
            return vec![format!("{name} {} bytes, sha256 {}", bytes.len(), &sha256(bytes)[..16])];
        }
        let text = (self.scrub)(&decode(bytes));
        if text.matches('\n').count() < 2 || !text.ends_with('\n') || text.contains('\r') {
            return vec![format!("{name} {}", quote(&text))];
        }
        let lines =
            text.lines().map(|line| if line.is_empty() { "  |".to_owned() } else { format!("  | {line}") });
        [name].into_iter().chain(lines).collect()
    }
}
