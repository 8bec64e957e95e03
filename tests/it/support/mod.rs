//! What the tests share: throwaway workspaces, a file server, archives and a module registry.

mod archive;
mod bazel;
mod caches;
mod git_server;
mod peers;
mod process;
mod random_tree;
mod registry;
mod release;
mod scratch;
mod scripted;
mod server;
mod upkeep;
mod workspace;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use sha2::Digest;

pub use self::archive::Archive;
pub(crate) use self::bazel::bazel_tests;
pub use self::bazel::{Bazel, JOIN};
pub use self::caches::{CacheServer, Mishap, Proxy, Reply, noise};
pub use self::git_server::GitServer;
pub use self::peers::{path_without_bazel, peer};
pub use self::process::{Outcome, Running, is_alive, wait_until};
pub use self::random_tree::{Node, Tree};
pub use self::registry::Registry;
pub use self::release::Release;
pub use self::scratch::Scratch;
pub use self::scripted::{Answer, Asked, Scripted};
pub use self::server::{Fault, Request, Served, Server};
pub use self::upkeep::{disk_usage, files_below, set_age, tamper};
pub use self::workspace::Workspace;

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    faster_hex::hex_string(&sha2::Sha256::digest(bytes))
}

#[track_caller]
pub fn read(path: impl AsRef<Path>) -> String {
    fs_err::read_to_string(path.as_ref()).unwrap()
}

/// Writes a file, and makes the folders above it.
pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
    fs_err::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs_err::write(path.as_ref(), contents).unwrap();
}

/// Each file below `root` with its text, and each link with `-> target`.
pub fn snapshot(root: &Path) -> BTreeMap<String, String> {
    let members = walkdir::WalkDir::new(root).min_depth(1).into_iter().map(Result::unwrap);
    let describe = |path: &Path| match fs::read_link(path) {
        Ok(target) => format!("-> {}", target.display()),
        Err(_) => String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned(),
    };
    members
        .filter(|member| !member.file_type().is_dir())
        .map(|member| {
            (member.path().strip_prefix(root).unwrap().display().to_string(), describe(member.path()))
        })
        .collect()
}
