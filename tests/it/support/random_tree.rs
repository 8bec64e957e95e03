//! Seeded trees of files, for tests of properties.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::write;

/// Files and links. Folders are implied.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tree(pub BTreeMap<PathBuf, Node>);

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    File { contents: Vec<u8>, executable: bool },
    Link(PathBuf),
}

impl Tree {
    /// Adds up to `count` members, with the contents that `contents` makes.
    pub fn grow(&mut self, rng: &mut Rng, count: usize, contents: fn(&mut Rng) -> Vec<u8>) {
        for _ in 0..count {
            let node = match rng.u8(..10) {
                0 => Node::Link(random_name(rng).into()),
                _ => Node::File { contents: contents(rng), executable: rng.bool() },
            };
            self.add_somewhere(rng, node);
        }
    }

    /// Does nothing if the path that it draws is taken.
    pub fn add_somewhere(&mut self, rng: &mut Rng, node: Node) {
        let path: PathBuf = (0..rng.usize(1..=3).max(rng.usize(1..=3))).map(|_| random_name(rng)).collect();
        if !self.0.keys().any(|other| other.starts_with(&path) || path.starts_with(other)) {
            self.0.insert(path, node);
        }
    }

    pub fn read(root: &Path) -> Self {
        let node = |path: &Path| match fs::read_link(path) {
            Ok(target) => Node::Link(target),
            Err(_) => Node::File {
                contents: fs::read(path).unwrap(),
                executable: path.metadata().unwrap().permissions().mode() & 0o100 != 0,
            },
        };
        let members = walkdir::WalkDir::new(root).min_depth(1).into_iter().map(Result::unwrap);
        let files =
            members.filter(|member| !member.file_type().is_dir() && member.file_name() != "REPO.bazel");
        Self(
            files
                .map(|file| (file.path().strip_prefix(root).unwrap().to_owned(), node(file.path())))
                .collect(),
        )
    }

    pub fn write(&self, root: &Path) {
        fs::create_dir_all(root).unwrap();
        for (path, node) in &self.0 {
            let path = root.join(path);
            match node {
                Node::File { contents, executable } => {
                    write(&path, contents);
                    let mode = if *executable { 0o755 } else { 0o644 };
                    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
                }
                Node::Link(target) => {
                    fs::create_dir_all(path.parent().unwrap()).unwrap();
                    symlink(target, path).unwrap();
                }
            }
        }
    }

    /// The paths at which two trees differ.
    pub fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a PathBuf> {
        self.0.keys().chain(other.0.keys()).filter(|path| self.0.get(*path) != other.0.get(*path)).collect()
    }
}

fn random_name(rng: &mut Rng) -> &'static OsStr {
    const LONG: [u8; 120] = [b'n'; 120];
    let names: [&[u8]; 12] = [
        b"a",
        b"b",
        b"src",
        b"main.c",
        b".hidden",
        b"-dash",
        b"with space",
        b"a b",
        b"\"quoted\"",
        b"new\nline",
        "日本".as_bytes(),
        &LONG,
    ];
    OsStr::from_bytes(names[rng.usize(..names.len())])
}
