//! What follows the release that is emulated.

use super::{USE_FOO, dep, extension, serve_tools_deps, workspace};
use crate::support::{Registry, Server, read};

#[test]
fn names_and_the_dependencies_of_bazel_tools_follow_the_release() {
    let server = Server::start();
    let registry = Registry::on(&server);
    serve_tools_deps(&registry);
    registry.module("a", "1", "", &[]);
    for (file, text, names, rules_cc) in [
        (
            ".bazelversion",
            "7.7.1",
            ["a~", "_main~ext~foo", "_main~_repo_rules~one", "_main~_repo_rules~two"],
            "0.0.11",
        ),
        (
            "MODULE.bazel.lock",
            r#"{"lockFileVersion": 16}"#,
            ["a+", "+ext+foo", "+_repo_rules+one", "+_repo_rules2+two"],
            "0.0.16",
        ),
        (".bazelversion", "9.0.0\r\n", ["a+", "+ext+foo", "+make+one", "+make2+two"], "0.2.14"),
    ] {
        let workspace = workspace(&registry, &(dep("a", "1") + USE_FOO));
        workspace.file(file, text).file("ext.bzl", extension("make(name = 'foo')"));
        workspace.rule("one", "ctx.file('x')").rule("two", "ctx.file('x')");
        let paths = workspace.run(&["fetch", "@a", "@foo", "@one", "@two"]).succeeds().paths();
        assert_eq!(paths, names.map(|name| workspace.output_base.join("external").join(name)));
        workspace.run(&["modules"]).succeeds().mentions(&format!("rules_cc@{rules_cc}"));
    }
}

#[test]
fn bazel_7_reads_workspace_beside_the_module_file() {
    let server = Server::start();
    let registry = Registry::on(&server);
    serve_tools_deps(&registry);
    registry.module("a", "1", "", &[("BUILD", ""), ("defs.bzl", "WORD = 'from a module'")]);
    let workspace = workspace(&registry, &dep("a", "1"));
    workspace
        .file(".bazelversion", "7.7.1")
        .file("ext.bzl", extension(""))
        .file("WORKSPACE", "fail('not this one')");
    workspace.file(
        "WORKSPACE.bzlmod",
        "load('@a//:defs.bzl', 'WORD')\nload('//:ext.bzl', 'make')\n\
         load('@local_config_platform//:constraints.bzl', 'HOST_CONSTRAINTS')\n\
         make(name = 'old', text = '%s %d' % (WORD, len(HOST_CONSTRAINTS)))",
    );
    assert_eq!(read(workspace.fetch("@old").join("out")), "from a module 2");
    workspace.run(&["fetch", "@old", "--noenable_workspace"]).fails();
    workspace.run(&["fetch", "@old", "--bazel_version=8.0.0"]).fails();
}

#[test]
fn with_no_release_named_bazel_tools_only_raises_what_is_yanked() {
    let server = Server::start();
    let registry = Registry::on(&server);
    serve_tools_deps(&registry);
    registry.module("zlib", "1.2.11", "", &[]);
    server.serve("/registry/modules/zlib/metadata.json", r#"{"yanked_versions": {"1.2.11": "CVE"}}"#);
    let workspace = workspace(&registry, &(dep("zlib", "1.2.11") + &dep("rules_cc", "0.0.11")));
    assert_eq!(super::selected(&workspace), "rules_cc@0.0.11 zlib@1.3.1.bcr.5");
}
