//! Files that several trees share, and the sizes that are counted for them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::{Workspace, disk_usage, files_below, read, tamper};

const LARGE: &str = "ctx.file('large', 'x' * 100000)";

fn inode(path: impl AsRef<Path>) -> u64 {
    path.as_ref().metadata().unwrap().ino()
}

/// The size that the limit bounds is never less than what `du` shows, and more only by bookkeeping.
#[track_caller]
fn assert_size_is_true(workspace: &Workspace) {
    let counted = workspace.run(&["cache", "info", "--json"]).succeeds().json()["size"].as_u64().unwrap();
    let measured = disk_usage(&workspace.cache);
    assert!((measured..measured + 100_000).contains(&counted), "counted {counted}, measured {measured}");
}

#[test]
fn a_pooled_file_counts_once_and_goes_with_its_last_tree() {
    let workspace = Workspace::new();
    workspace
        .shared_rule("a", LARGE)
        .shared_rule("b", &format!("{LARGE}\nctx.file('plain', 'x' * 100000, executable = False)"));
    let (a, b) = (workspace.fetch("@a"), workspace.fetch("@b"));
    assert_eq!(inode(a.join("large")), inode(b.join("large")));
    assert_ne!(inode(b.join("large")), inode(b.join("plain")));
    assert_eq!(workspace.run(&["cache", "info", "--json"]).json()["saved_by_pooling"], 102_400);
    assert_size_is_true(&workspace);

    workspace.run(&["cache", "remove", "b"]).succeeds();
    assert_eq!(files_below(&workspace.cache.join("pool")).len(), 1);
    workspace.run(&["cache", "remove", "a"]).succeeds();
    assert_eq!(files_below(&workspace.cache.join("pool")).len(), 0);
}

#[test]
fn holes_take_no_room() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", "ctx.execute(['dd', 'if=/dev/null', 'of=sparse', 'bs=1', 'seek=5000000'])");
    let outcome =
        workspace.run(&["fetch", "@a", "--repository_cache_max_size=1M"]).succeeds().omits("exceeds");
    assert_eq!(outcome.paths()[0].join("sparse").metadata().unwrap().len(), 5_000_000);
    assert_size_is_true(&workspace);
}

#[test]
fn an_edited_file_is_never_linked_into_a_new_tree() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", LARGE).shared_rule("b", LARGE).shared_rule("c", LARGE);
    tamper(&workspace.fetch("@a").join("large"), "y".repeat(100_000));
    let (b, c) = (workspace.fetch("@b"), workspace.fetch("@c"));
    assert!(read(b.join("large")) == "x".repeat(100_000));
    assert_eq!(inode(b.join("large")), inode(c.join("large")));
}

#[test]
fn trees_keep_their_own_copies_where_links_fail() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", LARGE).shared_rule("b", LARGE);
    crate::support::write(workspace.cache.join("pool"), "not a folder");
    let (a, b) = (workspace.fetch("@a"), workspace.fetch("@b"));
    assert_ne!(inode(a.join("large")), inode(b.join("large")));
    workspace.run(&["cache", "verify"]).succeeds().mentions("2 entries");
    assert_size_is_true(&workspace);
}

#[test]
fn a_file_linked_from_outside_stays_its_owners() {
    let workspace = Workspace::new();
    let outside = workspace.outside("mine");
    fs::write(&outside, "x".repeat(100_000)).unwrap();
    workspace.shared_rule("a", &format!("ctx.execute(['ln', '{}', 'large'])", outside.display()));
    let a = workspace.fetch("@a");
    fs::write(&outside, "edited").unwrap();
    assert_eq!(read(a.join("large")).len(), 100_000);
}

#[test]
#[ignore = "needs /dev/shm as a second file system"]
fn a_tree_is_copied_to_a_cache_on_another_file_system() {
    let workspace = Workspace::new();
    let other = workspace.folder_on_another_disk();
    let workspace = workspace.with_cache(other.path().to_str().unwrap());
    let body = format!("{LARGE}\nctx.file('d/x', 'text', executable = False)\nctx.symlink('d/x', 'link')");
    workspace.counted_rule("a", &body).counted_rule("b", &body);
    let (a, b) = (workspace.fetch("@a"), workspace.fetch("@b"));
    assert!(a.canonicalize().unwrap().starts_with(other.path()));
    assert_eq!(read(a.join("link")), "text");
    assert_eq!(inode(a.join("large")), inode(b.join("large")));
    assert!(a.join("d/x").metadata().unwrap().permissions().readonly());
    workspace.run(&["cache", "verify"]).succeeds().mentions("2 entries");
}
