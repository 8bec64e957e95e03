//! The root module's overrides, and the flags that outrank them.

use super::{dep, selected, workspace};
use crate::support::{Archive, Registry, Server, read, write};

#[test]
fn a_patch_to_the_module_file_changes_resolution() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", "# end", &[]);
    registry.module("b", "1", "", &[]);
    let with = "single_version_override(module_name = 'a', version = '1', patches = ['//:fix.patch'], patch_strip = 1)";
    let workspace = workspace(&registry, &(dep("a", "2") + with));
    let patch = |line: &str| format!("--- a/MODULE.bazel\n+++ b/MODULE.bazel\n@@ -2 +2 @@\n-# end\n+{line}");
    workspace.file("fix.patch", patch(&dep("b", "1")));
    assert_eq!(selected(&workspace), "a@1 b@1");
    assert!(read(workspace.fetch("@a").join("MODULE.bazel")).contains("bazel_dep"));
    workspace.file("fix.patch", patch("# nothing\n"));
    assert_eq!(selected(&workspace), "a@1");
}

#[test]
fn flags_outrank_the_module_files_overrides() {
    let server = Server::start();
    let workspace = workspace(
        &Registry::on(&server),
        "bazel_dep(name = 'a')\nlocal_path_override(module_name = 'a', path = 'a')",
    );
    workspace.file("a/MODULE.bazel", "module(name = 'a')").file("a/version", "vendored\n");
    assert_eq!(read(workspace.fetch("@a").join("version")), "vendored\n");
    let other = workspace.outside("other");
    write(other.join("MODULE.bazel"), "module(name = 'a')");
    write(other.join("version"), "by flag\n");
    for flag in ["--override_module=a", "--override_repository=a", "--override_repository=a+"] {
        let tree = workspace
            .run(&["fetch", "@a", &format!("{flag}={}", other.display())])
            .succeeds()
            .paths()
            .remove(0);
        assert_eq!(read(tree.join("version")), "by flag\n");
        assert_eq!(read(workspace.fetch("@a").join("version")), "vendored\n");
    }
}

#[test]
fn an_overridden_module_takes_part_in_resolution() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("b", "1", "", &[]);
    let files = [
        ("MODULE.bazel", "module(name = 'a')\ninclude('//:more.MODULE.bazel')"),
        ("more.MODULE.bazel", &dep("b", "1")),
    ];
    let fork = server.serve("/fork.zip", Archive::of(&files).zip());
    let with =
        format!("archive_override(module_name = 'a', urls = '{}', sha256 = '{}')", fork.url, fork.sha256);
    let workspace = workspace(&registry, &(dep("a", "9") + &with));
    assert!(workspace.fetch("@@b+").is_dir());
    workspace.run(&["fetch", "@a", "--force"]).succeeds().mentions("fetched @@a+");
}

#[test]
fn mistakes_in_a_module_file_are_located() {
    let server = Server::start();
    for (module, message) in [
        (
            dep("a", "1") + &dep("a", "1"),
            "MODULE.bazel:2: the repository name a is already used at MODULE.bazel:1",
        ),
        (dep("a", "1") + "module()", "MODULE.bazel:2: module() may be called only once"),
        (dep("../a", "1"), "invalid module name"),
        (dep("a", "../1"), "invalid version"),
        ("bazel_dep(name = 'a')".to_owned(), "has no version"),
        ("include('//:x.MODULE.bazel')".to_owned(), "includes itself"),
        ("module(bazel_compatibility = ['>=99.0.0'])".to_owned(), "bazel_compatibility"),
    ] {
        let workspace = workspace(&Registry::on(&server), &module);
        workspace.file("x.MODULE.bazel", "include('//:x.MODULE.bazel')");
        workspace.run(&["modules"]).fails().mentions(message);
    }
}
