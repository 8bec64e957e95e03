//! The release is chosen as Bazelisk chooses it.

use crate::support::{Workspace, read, write};

fn workspace() -> Workspace {
    let workspace = Workspace::new();
    std::fs::remove_file(workspace.root.join("MODULE.bazel")).unwrap();
    let rule = "V = native.bazel_version\nr = repository_rule(lambda ctx: ctx.file('version', V))";
    workspace.file("r.bzl", rule).file("WORKSPACE", "load('//:r.bzl', 'r')\nr(name = 'foo')");
    workspace
}

#[track_caller]
fn release(workspace: &Workspace) -> String {
    read(workspace.fetch("@foo").join("version"))
}

#[test]
fn each_source_beats_the_one_before() {
    let mut workspace = workspace();
    write(workspace.home.join(".bazeliskrc"), "USE_BAZEL_FALLBACK_VERSION=warn:7.1.0\n");
    assert_eq!(release(&workspace), "7.1.0");
    workspace.set_env("USE_BAZEL_FALLBACK_VERSION", "7.2.0");
    assert_eq!(release(&workspace), "7.2.0");
    workspace.file(".bazelversion", "buildbuddy-io/5.0.321\r\n7.3.0\r\n");
    assert_eq!(release(&workspace), "7.3.0");
    write(workspace.home.join(".bazeliskrc"), "USE_BAZEL_VERSION=7.4.0\n");
    assert_eq!(release(&workspace), "7.4.0");
    workspace.file(".bazeliskrc", "\u{feff}USE_BAZEL_VERSION = a-fork/7.5.0\r\n#USE_BAZEL_VERSION=9.0.0\r\n");
    assert_eq!(release(&workspace), "7.5.0");
    workspace.set_env("USE_BAZEL_VERSION", "7.6.0");
    assert_eq!(release(&workspace), "7.6.0");
    workspace.file(".repofetchrc", "common --bazel_version=7.7.0");
    assert_eq!(release(&workspace), "7.7.0");
}

#[test]
fn a_launcher_leaves_the_choice_to_the_next_source() {
    let mut workspace = workspace();
    workspace.set_env("USE_BAZEL_VERSION", "aspect/2025.11.5");
    workspace
        .file(".bazelversion", "8.7.0")
        .file(".bazelrc", "try-import-if-bazel-version ~8 %workspace%/8.rc");
    assert_eq!(release(&workspace), "8.7.0");
    workspace.file("8.rc", "common --config=undefined").run(&["fetch", "@foo"]).mentions("8.rc:1");
}

#[test]
fn an_old_or_malformed_release_is_refused_at_once() {
    let workspace = workspace();
    workspace.file(".bazelversion", "6.5.0");
    workspace
        .run(&["fetch", "@foo"])
        .fails()
        .mentions(".bazelversion names Bazel 6.5.0, which is not supported");
    workspace.run(&["fetch", "@foo", "--bazel_version=7.x"]).succeeds();
    workspace.file(".bazeliskrc", "USE_BAZEL_VERSION=eight");
    workspace
        .run(&["fetch", "@foo"])
        .fails()
        .mentions(".bazeliskrc")
        .mentions("\"eight\" is no Bazel release");
}
