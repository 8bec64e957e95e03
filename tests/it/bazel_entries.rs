//! The limits and `cache info` cover the entries of Bazel's repo contents cache, and neither collector harms the other.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::support::{
    Archive, Bazel, Outcome, Running, Server, Workspace, bazel_tests, disk_usage, files_below, noise, read,
    set_age, sha256, wait_until, write,
};

const ID: &str = "0b9f7c52-3d1e-4a67-9c1d-5e8f2a4b6c70";
const DAY: Duration = Duration::from_secs(86_400);
const RAN: &str = "the rule ran";

/// Records a tree in `contents` as Bazel would, last used so many days ago. Returns the tree's path.
fn record(contents: &Path, name: &str, days: u32) -> PathBuf {
    let (hash, tree) = (sha256(name), contents.join(sha256(name)).join(ID));
    write(tree.with_extension("recorded_inputs"), hash + "\n");
    set_age(&tree.with_extension("recorded_inputs"), DAY * days);
    write(contents.join("gc_lock"), "");
    tree
}

pub fn plant(contents: &Path, name: &str, days: u32) -> PathBuf {
    let tree = record(contents, name, days);
    write(tree.join("data"), noise(1, 1 << 20));
    tree
}

/// Makes `copy` a folder of hard links to the files of `tree`, as release 0.2 did.
fn link_files(workspace: &Workspace, tree: &Path, copy: &Path) {
    Outcome::of(workspace.program("cp").arg("-al").arg(tree.join(".")).arg(copy)).succeeds();
}

/// With a pooled file of 1 MB, and as much in files that are too small for the pool.
pub fn define_large(workspace: &Workspace, name: &str) {
    let files = format!(
        "ctx.file('large', '{name}' * 1000000)\nfor n in range(20):\n    ctx.file(str(n), 'x' * 50000)"
    );
    workspace.shared_rule(name, &files);
}

pub fn gc(workspace: &Workspace, flags: &[&str]) -> Outcome {
    workspace.run(&[&["cache", "gc"], flags].concat()).succeeds()
}

fn records_in(contents: &Path) -> Vec<PathBuf> {
    let mut files = files_below(contents);
    files.retain(|path| path.extension().is_some_and(|extension| extension == "recorded_inputs"));
    files
}

#[track_caller]
fn assert_near(size: &serde_json::Value, actual: u64) {
    assert!(size.as_u64().unwrap().abs_diff(actual) < 100_000, "{size} is not about {actual}");
}

#[test]
fn the_age_limit_covers_the_usual_folder_and_a_named_one() {
    let workspace = Workspace::new();
    let (usual, named) = (workspace.cache.join("contents"), workspace.outside("named"));
    workspace.file(".bazelrc", format!("common --repo_contents_cache={}", named.display()));
    let [old, young] =
        [40, 20].map(|days| [&usual, &named].map(|folder| plant(folder, &days.to_string(), days)));
    let info = workspace.run(&["cache", "info", "--json"]).succeeds().json();
    assert_eq!(info["bazel_entries"]["count"], 4);
    assert_near(&info["size"], disk_usage(&workspace.cache) + disk_usage(&named));

    gc(&workspace, &["--dry_run"]).mentions(old[1].to_str().unwrap()).mentions("2 of Bazel's");
    assert!(old.iter().all(|tree| tree.exists()));
    gc(&workspace, &[]).mentions("2 of Bazel's");
    assert!(old.iter().all(|tree| !tree.parent().unwrap().exists()));
    assert!(young.iter().all(|tree| tree.join("data").exists()));
    assert_eq!(files_below(&named).len(), 3);
}

#[test]
fn the_daily_sweep_covers_them() {
    let workspace = Workspace::new();
    let named = workspace.outside("named");
    let old = [plant(&workspace.cache.join("contents"), "old", 40), plant(&named, "old", 40)];
    workspace.shared_rule("a", "ctx.file('x')");
    workspace.run(&["fetch", "@a", &format!("--repo_contents_cache={}", named.display())]).succeeds();
    wait_until("the sweep has taken both", || old.iter().all(|tree| !tree.exists()));
}

#[test]
fn the_least_recently_used_make_room_whoever_made_them() {
    let workspace = Workspace::new();
    let trees = [3, 2, 1].map(|days| plant(&workspace.cache.join("contents"), &days.to_string(), days));
    define_large(&workspace, "a");
    workspace.run(&["fetch", "@a", "--repository_cache_max_size=4M"]).succeeds();
    assert_eq!(trees.map(|tree| tree.exists()), [false, false, true]);
    assert!(disk_usage(&workspace.cache) < 4 << 20);
}

#[test]
fn a_tree_that_release_0_2_linked_counts_once_and_outlives_our_entry() {
    let workspace = Workspace::new();
    define_large(&workspace, "a");
    let ours = workspace.fetch("@a");
    let theirs = record(&workspace.cache.join("contents"), "a", 1);
    link_files(&workspace, &ours, &theirs);
    let size = || workspace.run(&["cache", "info", "--json"]).succeeds().json()["size"].take();
    assert_near(&size(), disk_usage(&workspace.cache));

    workspace.let_days_pass(40);
    gc(&workspace, &[]);
    assert!(!ours.exists());
    assert_eq!(read(theirs.join("large")).len(), 1_000_000);
    assert_near(&size(), disk_usage(&workspace.cache));
    gc(&workspace, &["--repository_cache_ttl=0"]);
    assert!(disk_usage(&workspace.cache) < 100_000);
}

#[test]
fn nothing_of_bazels_goes_while_its_lock_is_held() {
    let workspace = Workspace::new();
    let contents = workspace.cache.join("contents");
    let [old, unrecorded] = ["old", "unrecorded"].map(|name| plant(&contents, name, 40));
    fs::remove_file(unrecorded.with_extension("recorded_inputs")).unwrap();
    let staged = contents.join("_trash").join(ID);
    write(staged.join("x"), "");
    let all = [old, unrecorded, staged];

    let lock = fs::File::open(contents.join("gc_lock")).unwrap();
    rustix::fs::fcntl_lock(&lock, rustix::fs::FlockOperation::LockShared).unwrap();
    gc(&workspace, &[]).mentions("1 of Bazel's entries cannot go");
    assert!(all.iter().all(|path| path.exists()));
    drop(lock);
    gc(&workspace, &[]);
    assert_eq!(files_below(&contents), [contents.join("gc_lock")]);
}

/// Bazel's contents cache lies among our entries, and `@made` goes into it.
fn beside(bazel: &Bazel) -> Workspace {
    let workspace = Workspace::new().with_bazel(bazel);
    let contents = workspace.cache.join("contents");
    workspace.file(".bazelrc", format!("common --repo_contents_cache={}\n", contents.display()));
    workspace.shared_rule("made", &format!("print('{RAN}')\nctx.file('BUILD')\nctx.file('x', 'text')"));
    workspace
}

bazel_tests!(bazel_makes_again_what_we_evicted_after_its_command: bazel_8, bazel_9);
fn bazel_makes_again_what_we_evicted_after_its_command(bazel: &Bazel) {
    let workspace = beside(bazel);
    let (contents, [started, go_on]) =
        (workspace.cache.join("contents"), ["started", "go"].map(|name| workspace.outside(name)));
    let wait = format!("touch {}; until [ -e {} ]; do sleep 0.1; done", started.display(), go_on.display());
    workspace.rule("slow", &format!("ctx.execute(['sh', '-c', '{wait}'])\nctx.file('BUILD')"));
    workspace.bazel(&["fetch", "--repo=@made"]).succeeds().mentions(RAN);
    let [record] = &records_in(&contents)[..] else { panic!("Bazel did not make one record") };
    let tree = record.with_extension("");
    set_age(record, DAY * 40);

    let running = Running::start(workspace.program("bazel").args(["--nosystem_rc", "fetch", "--repo=@slow"]));
    wait_until("Bazel runs the rule", || started.exists());
    gc(&workspace, &[]).mentions("cannot go");
    assert!(tree.exists());
    write(go_on, "");
    running.finish().succeeds();

    gc(&workspace, &[]).mentions("1 of Bazel's");
    assert!(!tree.exists());
    workspace.bazel(&["fetch", "--repo=@made"]).succeeds().mentions(RAN);
    assert_eq!(read(records_in(&contents)[0].with_extension("").join("x")), "text");
}

bazel_tests!(bazels_collector_leaves_our_entries_whole: bazel_8, bazel_9);
fn bazels_collector_leaves_our_entries_whole(bazel: &Bazel) {
    let workspace = beside(bazel);
    let contents = workspace.cache.join("contents");
    define_large(&workspace, "a");
    let theirs = record(&contents, "a", 20);
    link_files(&workspace, &workspace.fetch("@a"), &theirs);
    workspace.let_days_pass(20);
    workspace.bazel(&["fetch", "--repo=@made", "--repo_contents_cache_gc_idle_delay=1s"]).succeeds();
    wait_until("Bazel has collected", || {
        !theirs.exists() && files_below(&contents.join("_trash")).is_empty()
    });
    workspace.run(&["cache", "verify"]).succeeds().mentions("1 entry");
    workspace.run(&["fetch", "@a", "--output_base=../second"]).succeeds().mentions("1 hit");
}

bazel_tests!(keep_workspace_keeps_what_only_bazel_fetched: bazel_9);
fn keep_workspace_keeps_what_only_bazel_fetched(bazel: &Bazel) {
    let (workspace, server) = (beside(bazel), Server::start());
    let archive = server.serve("/a.tgz", Archive::of(&[("BUILD", "")]).tar_gz());
    let extension = format!(
        "load('@bazel_tools//tools/build_defs/repo:http.bzl', 'http_archive')\n\
         ext = module_extension(lambda ctx: http_archive(name = 'a', url = {:?}, sha256 = {:?}))",
        archive.url, archive.sha256
    );
    workspace
        .file("ext.bzl", extension)
        .append("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'a')\n");
    workspace.bazel(&["fetch", "--repo=@made", "--repo=@a"]).succeeds();
    let contents = workspace.cache.join("contents");
    plant(&contents, "of another workspace", 0);
    gc(&workspace, &["--keep_workspace=."]);
    assert_eq!(records_in(&contents).len(), 2);

    gc(&workspace, &["--keep_workspace=.", "--only=downloads"]);
    assert_eq!(records_in(&contents).len(), 0);
    drop(server);
    workspace.bazel(&["fetch", "--repo=@a"]).succeeds();
}
