//! An entry is compared with its manifest before an output base first uses it, and before it is passed on.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use crate::support::{CacheServer, Workspace, read, snapshot, tamper, write};

const TREE: &str =
    "ctx.file('d/small', 'text', False)\nctx.file('d/large', 'x' * 100000)\nctx.symlink('d/small', 'd/link')";

fn fetched() -> Workspace {
    let workspace = Workspace::new();
    workspace.counted_rule("a", TREE).fetch("@a");
    workspace
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn replace_with_link(path: &Path, target: &str) {
    fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)).unwrap();
    symlink(target, path).unwrap();
}

#[test]
fn any_change_is_a_miss_for_a_new_output_base() {
    let changes: [fn(&Path); 6] = [
        |tree| tamper(&tree.join("d/small"), "longer text"),
        |tree| {
            set_mode(&tree.join("d/small"), 0o644);
            fs::write(tree.join("d/small"), "evil").unwrap();
        },
        |tree| set_mode(&tree.join("d/small"), 0o555),
        |tree| fs::remove_file(tree.join("d/large")).unwrap(),
        |tree| replace_with_link(&tree.join("d/link"), "large"),
        |tree| replace_with_link(&tree.join("d/small"), "large"),
    ];
    let mut workspace = fetched();
    let whole = snapshot(&workspace.fetch("@a"));
    for (number, change) in changes.iter().enumerate() {
        change(&workspace.fetch("@a"));
        workspace = workspace.checkout(&number.to_string());
        assert!(snapshot(&workspace.fetch("@a")) == whole, "change {number}");
        assert_eq!(workspace.runs("a"), number + 2);
    }
}

#[test]
fn added_files_are_dropped_and_the_entry_serves() {
    let first = fetched();
    let (tree, whole) = (first.fetch("@a"), snapshot(&first.fetch("@a")));
    write(tree.join("d/__pycache__/m.pyc"), "");
    write(tree.join("top"), "");
    set_mode(&tree.join("d/small"), 0o644);
    let second = first.checkout("second").fetch("@a");
    assert!(snapshot(&second) == whole);
    assert_eq!(second.join("d/small").metadata().unwrap().mode() & 0o222, 0);
    assert_eq!(first.runs("a"), 1);
}

#[test]
fn nothing_is_dropped_through_a_link_in_a_folders_place() {
    let first = fetched();
    write(first.outside("mine/precious"), "kept");
    replace_with_link(&first.fetch("@a").join("d"), first.outside("mine").to_str().unwrap());
    assert_eq!(read(first.checkout("second").fetch("@a").join("d/small")), "text");
    assert_eq!(read(first.outside("mine/precious")), "kept");
}

#[test]
fn entries_that_share_a_damaged_file_go_together() {
    let first = fetched();
    first.counted_rule("b", TREE).fetch("@b");
    tamper(&first.fetch("@a").join("d/large"), "short");
    first.checkout("second").fetch("@a");
    // This output base has used @b before, and so does not look at its files.
    assert_eq!(read(first.fetch("@b").join("d/large")).len(), 100_000);
}

#[test]
fn a_damaged_entry_is_not_uploaded() {
    let (first, server) = (fetched(), CacheServer::serve(&[]));
    let remote = format!("--remote_repository_cache={}", server.url("http"));
    tamper(&first.fetch("@a").join("d/small"), "longer text");
    first
        .run(&["fetch", "@a", &remote, "--remote_repository_cache_upload"])
        .succeeds()
        .mentions("was changed");
    let other = first.checkout("other").with_cache("other.cache");
    let fetched = other.run(&["fetch", "@a", &remote]).succeeds().omits("warning");
    assert_eq!(read(fetched.paths()[0].join("d/small")), "text");
}

#[test]
fn a_damaged_entry_is_not_given_to_bazel() {
    let workspace = fetched();
    for command in [&["bazelrc", "@a"][..], &["vendor", "vendored", "@a"]] {
        tamper(&workspace.fetch("@a").join("d/small"), "longer text");
        workspace.run(command).succeeds();
        assert_eq!(read(workspace.fetch("@a").join("d/small")), "text");
    }
}
