//! `MODULE.bazel.lock` is honoured, and never written.

use serde_json::json;

use super::{USE_FOO, dep, extension, workspace};
use crate::support::{Fault, Registry, Server, Workspace, read, sha256, wait_until};

#[test]
fn registry_hashes_are_checked_and_spare_the_network() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", "", &[]);
    let first = workspace(&registry, &dep("a", "1"));
    let source = json!({"type": "local_path", "path": first.root}).to_string();
    let files = [
        ("bazel_registry.json", "{}"),
        ("modules/a/1/MODULE.bazel", "module(name = 'a', version = '1')"),
        ("modules/a/1/source.json", &source),
    ];
    let served = files.map(|(path, text)| server.serve(&format!("/registry/{path}"), text));
    let hashes: serde_json::Map<_, _> =
        served.iter().map(|file| (file.url.clone(), json!(file.sha256))).collect();
    let lock = json!({"registryFileHashes": hashes}).to_string();
    first.file("MODULE.bazel.lock", &lock).run(&["modules", "--lockfile_mode=error"]).succeeds();
    assert_eq!(read(first.root.join("MODULE.bazel.lock")), lock);

    server.requests();
    first.checkout("second").run(&["modules"]).succeeds().mentions("a@1");
    assert_eq!(server.requested_paths(), [""; 0]);

    first.file("MODULE.bazel.lock", lock.replace(&served[1].sha256, &sha256("other")));
    first.run(&["modules"]).fails().mentions("checksum").mentions(&served[1].url);
    first.run(&["modules", "--lockfile_mode=off"]).succeeds();
    first
        .file("MODULE.bazel.lock", "{}")
        .run(&["modules", "--lockfile_mode=error"])
        .fails()
        .mentions("has no hash");
    first.file("MODULE.bazel.lock", "<<<<<<< HEAD").run(&["modules"]).fails().mentions("--lockfile_mode=off");
}

#[test]
fn facts_reach_the_extension() {
    let workspace = Workspace::new();
    workspace
        .file("MODULE.bazel", USE_FOO)
        .file("ext.bzl", extension("make(name = 'foo', text = ctx.facts.get('k', ['none'])[0])"));
    assert_eq!(read(workspace.fetch("@foo").join("out")), "none");
    workspace.file("MODULE.bazel.lock", json!({"facts": {"//:ext.bzl%ext": {"k": ["known"]}}}).to_string());
    assert_eq!(read(workspace.fetch("@foo").join("out")), "known");
}

#[test]
fn other_repositories_than_those_pinned_are_a_warning_or_an_error() {
    let workspace = Workspace::new();
    workspace.file("MODULE.bazel", USE_FOO).file(
        "ext.bzl",
        extension("make(name = 'foo', text = 'now', file = Label('//:BUILD'), tags = None)"),
    );
    let pin = |text: &str| {
        let foo = json!({"repoRuleId": "@@//:ext.bzl%make", "attributes": {"text": text, "file": "@@//:BUILD", "tags": []}});
        let lock = json!({"moduleExtensions": {"//:ext.bzl%ext": {"general": {"generatedRepoSpecs": {"foo": foo}}}}});
        workspace.file("MODULE.bazel.lock", lock.to_string())
    };
    pin("now").run(&["fetch", "@foo", "--lockfile_mode=error"]).succeeds().omits("pins");
    pin("then").run(&["fetch", "@foo"]).succeeds().mentions("the attribute text of foo differs");
    pin("then").run(&["fetch", "@foo", "--lockfile_mode=error"]).fails();
    pin("then").run(&["fetch", "@foo", "--lockfile_mode=off"]).succeeds().omits("pins");
}

#[test]
fn the_files_that_it_pins_are_asked_for_together() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", &dep("b", "1"), &[]);
    registry.module("b", "1", "", &[]);
    let paths = ["a", "b"].map(|name| format!("/registry/modules/{name}/1/MODULE.bazel"));
    let texts = [
        format!("module(name = 'a', version = '1')\n{}", dep("b", "1")),
        "module(name = 'b', version = '1')".into(),
    ];
    let served = paths.iter().zip(texts).map(|(path, text)| server.serve(path, text));
    let hashes = serde_json::Map::from_iter(served.map(|file| (file.url, json!(file.sha256))));
    let workspace = workspace(&registry, &dep("a", "1"));
    workspace.file("MODULE.bazel.lock", json!({"registryFileHashes": hashes}).to_string());

    // Only the first file tells that the second is needed.
    server.fault(&paths[0], Fault::Stall);
    let modules = workspace.spawn(&["modules"]);
    wait_until("the second file is asked for", || server.requested_paths().contains(&paths[1]));
    server.release();
    modules.finish().succeeds().mentions("b@1");
}
