//! Other projects' programs.
//!
//! A test that needs one is marked `#[ignore = "needs nginx"]`, so that it never passes without having run.
//! `cargo test -- --include-ignored` runs it, and it then fails if the program is missing.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::{env, fs};

/// Where `scripts/install-peers` and `scripts/install-bazel` put things.
pub(super) fn installed() -> PathBuf {
    env::home_dir().unwrap().join(".cache/repofetch-tests")
}

/// The path of another project's program.
#[track_caller]
pub fn peer(program: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut folders = env::split_paths(&path).chain([installed().join("bin"), "/usr/sbin".into()]);
    match folders.find(|folder| folder.join(program).is_file()) {
        Some(folder) => folder.join(program),
        None => panic!("this test needs {program}; scripts/install-peers installs it"),
    }
}

/// The `PATH` for the programs that tests start. With the developer's Bazel on it, repofetch would act otherwise.
pub fn path_without_bazel() -> &'static OsStr {
    static PATH: LazyLock<OsString> = LazyLock::new(|| {
        let path = env::var_os("PATH").unwrap_or_default();
        env::join_paths(env::split_paths(&path).map(without_bazel)).unwrap()
    });
    &PATH
}

/// `folder`, or if a Bazel is in it, a folder of links to all its other programs.
fn without_bazel(folder: PathBuf) -> PathBuf {
    let programs = fs::read_dir(&folder).into_iter().flatten().flatten().map(|program| program.file_name());
    let (bazels, others): (Vec<_>, Vec<_>) = programs.partition(|name| name.as_bytes().starts_with(b"bazel"));
    if bazels.is_empty() {
        return folder;
    }
    let links = Path::new(env!("CARGO_TARGET_TMPDIR")).join(super::sha256(folder.as_os_str().as_bytes()));
    fs_err::create_dir_all(&links).unwrap();
    for name in others {
        // Another run may have made it.
        let _ = std::os::unix::fs::symlink(folder.join(&name), links.join(&name));
    }
    links
}

#[test]
fn a_bazel_on_the_path_is_hidden_and_its_neighbours_are_not() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["bazel", "bazelisk", "git"] {
        super::write(folder.path().join(name), "");
    }
    let links = without_bazel(folder.path().to_owned());
    assert_eq!(super::snapshot(&links).into_keys().collect::<Vec<_>>(), ["git"]);
    fs_err::remove_dir_all(links).unwrap();
}
