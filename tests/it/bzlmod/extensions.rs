//! Module extensions: what they see, and how often they run.

use super::{USE_FOO, extension};
use crate::support::{Workspace, read, snapshot};

const REPRODUCIBLE: &str = "return ctx.extension_metadata(reproducible = True)";

fn with_extension(body: &str) -> Workspace {
    let workspace = Workspace::new();
    workspace.file("MODULE.bazel", USE_FOO).file("ext.bzl", extension(body)).file("data", "one");
    workspace
}

#[track_caller]
fn is_evaluated(workspace: &Workspace) -> bool {
    workspace.run(&["fetch", "@foo"]).succeeds().stderr.contains("EVALUATED")
}

#[test]
fn a_result_outlasts_a_comment_but_not_a_new_tag_and_is_not_shared() {
    let workspace = with_extension("make(name = 'foo', text = ctx.read(Label('//:data')))");
    assert!(is_evaluated(&workspace));
    assert!(!is_evaluated(workspace.append("MODULE.bazel", "# a comment\n")));
    assert!(is_evaluated(workspace.append("MODULE.bazel", "ext.item()\n")));
    assert!(is_evaluated(&workspace.checkout("second")));
}

#[test]
fn a_reproducible_result_is_shared_where_its_inputs_hold() {
    let first =
        with_extension(&format!("make(name = 'foo', text = ctx.read(Label('//:data')))\n{REPRODUCIBLE}"));
    assert!(is_evaluated(&first));
    assert!(!is_evaluated(&first.checkout("same")));
    assert!(is_evaluated(first.checkout("different").file("data", "two")));
}

#[test]
fn a_result_with_a_secret_stays_out_of_the_cache() {
    for text in ["ctx.getenv('TOKEN')", "'https://user:hunter' + '2@example.com/'"] {
        let mut workspace = with_extension(&format!("make(name = 'foo', text = {text})\n{REPRODUCIBLE}"));
        workspace.set_env("TOKEN", "hunter2");
        assert_eq!([(); 2].map(|()| is_evaluated(&workspace)), [true, false]);
        assert!(snapshot(&workspace.cache).values().all(|text| !text.contains("hunter2")));
    }
}

#[test]
fn isolated_usages_run_apart() {
    let workspace =
        with_extension("make(name = 'foo', text = ''.join([t.text for t in ctx.modules[0].tags.item]))");
    let isolated = "own = use_extension('//:ext.bzl', 'ext', isolate = True)\nown.item(text = 'own')\nuse_repo(own, bar = 'foo')\n";
    workspace.append("MODULE.bazel", "ext.item(text = 'common')\n").append("MODULE.bazel", isolated);
    assert_eq!(read(workspace.fetch("@foo").join("out")), "common");
    let bar = workspace.fetch("@bar");
    assert!(bar.ends_with("+_ext+++own+foo"));
    assert_eq!(read(bar.join("out")), "own");
}

#[test]
fn the_root_may_override_and_inject_repositories() {
    let workspace =
        with_extension("make(name = 'inner', text = 'theirs')\nmake(name = 'foo', file = '@inner//:out')");
    workspace.append("MODULE.bazel", "use_repo_rule('//:ext.bzl', 'make')(name = 'mine', text = 'mine')\n");
    assert_eq!(read(workspace.fetch("@foo").join("out")), "theirs");
    workspace
        .checkout("wrong")
        .append("MODULE.bazel", "inject_repo(ext, inner = 'mine')")
        .run(&["fetch", "@foo"])
        .fails()
        .mentions("use override_repo");
    workspace.append("MODULE.bazel", "override_repo(ext, inner = 'mine')");
    assert_eq!(read(workspace.fetch("@foo").join("out")), "mine");
}

#[test]
fn all_covers_repositories_that_nobody_imports() {
    let workspace = with_extension("make(name = 'foo')\nmake(name = 'hidden')");
    workspace.append(
        "MODULE.bazel",
        "use_extension('@bazel_tools//tools/android:android_extensions.bzl', 'tools')",
    );
    workspace.run(&["fetch", "--all"]).succeeds().mentions("only Bazel has");
    assert!(workspace.output_base.join("external/+ext+hidden/out").exists());
}
