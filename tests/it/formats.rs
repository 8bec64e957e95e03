//! What earlier releases stored still opens, and what others store is left alone.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{Outcome, Workspace, read, snapshot, write};

/// A copy of the sample of a format. Git keeps no times, hard links or read-only modes, like a careless archiver.
fn sample(format: u32) -> Workspace {
    let testdata = Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata");
    let cache = format!("cache-format-{format}/cache");
    let workspace = Workspace::new();
    // The same workspace filled every sample.
    for (from, to) in [("cache-format-1/workspace/.", &workspace.root), (&cache, &workspace.cache)] {
        Outcome::of(Command::new("cp").arg("-R").arg(testdata.join(from)).arg(to)).succeeds();
    }
    workspace
}

#[test]
fn a_cache_of_each_format_opens_whole() {
    [1, 2].map(sample).iter().for_each(assert_opens_whole);
}

fn assert_opens_whole(workspace: &Workspace) {
    workspace.run(&["cache", "verify"]).succeeds().mentions("2 entries and 1 download are whole");
    let list = workspace.run(&["cache", "list", "--json"]).succeeds().json();
    let current = list.as_array().unwrap().iter().find(|entry| entry["superseded"] == false).unwrap();

    // The rule runs from the cached download alone, which also tells today's key.
    let rerun = workspace.checkout("rerun").with_cache("rerun.cache");
    fs::create_dir(&rerun.cache).unwrap();
    let downloads = workspace.cache.join("content_addressable");
    Outcome::of(Command::new("cp").arg("-R").arg(downloads).arg(&rerun.cache)).succeeds();
    let fresh = rerun.fetch("@sample").canonicalize().unwrap();

    // A later release may compute other keys, but must understand the entry that it finds under one.
    let key_folder = workspace.cache.join(fresh.parent().unwrap().strip_prefix(&rerun.cache).unwrap());
    fs::rename(Path::new(current["path"].as_str().unwrap()).parent().unwrap(), &key_folder).unwrap();
    let hit = workspace.fetch("@sample").canonicalize().unwrap();
    assert_eq!(hit, key_folder.join(current["id"].as_str().unwrap()));
    assert!(snapshot(&hit) == snapshot(&fresh));

    let gc = ["cache", "gc", "--repository_cache_max_size=0"];
    workspace.run(&gc).succeeds().mentions("Removed 2 entries and 1 download");
}

#[test]
fn what_bazel_or_a_later_release_stored_is_left_alone() {
    let workspace = Workspace::new();
    workspace.counted_rule("a", "ctx.file('x')");
    let tree = workspace.fetch("@a").canonicalize().unwrap();
    let record = tree.with_extension("metadata");
    write(&record, read(&record).replace("\"format\":2,", "\"format\":3,"));
    let bazel_key = format!("contents/{:064}", 1);
    for path in [
        &format!("{bazel_key}/0f8fad5b-d9cb-469f-a165-70867728950e/BUILD"),
        &format!("{bazel_key}/0f8fad5b-d9cb-469f-a165-70867728950e.recorded_inputs"),
        &format!("{bazel_key}/1/BUILD"),
        &format!("{bazel_key}/1.recorded_inputs"),
        &format!("{bazel_key}/counter"),
        "contents/gc_lock",
        "content_addressable/future/00/file",
        "future/file",
    ] {
        write(workspace.cache.join(path), "");
    }
    let before = snapshot(&workspace.cache);

    assert_ne!(workspace.fetch("@a").canonicalize().unwrap(), tree);
    workspace.run(&["cache", "verify"]).succeeds();
    workspace.run(&["cache", "gc", "--repository_cache_ttl=0"]).succeeds().mentions("Removed 1 entry");
    assert_eq!(snapshot(&workspace.cache), before);
}
