//! What is asked of registries, and what happens without them.

use serde_json::json;

use super::{USE_FOO, dep, extension, selected, workspace};
use crate::support::{Registry, Server, read, write};

#[test]
fn a_fetched_workspace_fetches_again_with_every_server_down() {
    let server = Server::start();
    let registry = Registry::on(&server);
    let ext = extension("make(name = 'foo', file = '@b//:data')");
    registry.module("a", "1", &dep("b", "1"), &[("BUILD", ""), ("ext.bzl", &ext)]);
    registry.module("b", "1", "", &[("BUILD", ""), ("data", "from b")]);
    let first = workspace(&registry, &(dep("a", "1") + &USE_FOO.replace("//", "@a//")));
    first.fetch("@foo");
    drop(server);
    let second = first.checkout("second");
    let outcome = second.run(&["fetch", "@foo"]).succeeds().mentions("last seen");
    assert_eq!(read(outcome.paths()[0].join("out")), "from b");
}

#[test]
fn a_file_is_asked_for_once_in_an_output_base() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", "", &[]);
    registry.module("b", "1", "", &[]);
    let workspace = workspace(&registry, &dep("a", "1"));
    selected(&workspace);
    server.requests();
    workspace.append("MODULE.bazel", &dep("b", "1"));
    assert_eq!(selected(&workspace), "a@1 b@1");
    let expected = ["1/MODULE.bazel", "1/source.json", "metadata.json"]
        .map(|file| format!("/registry/modules/b/{file}"));
    assert_eq!(server.requested_paths(), expected);
}

#[test]
fn a_yanked_version_needs_leave() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", "", &[]);
    server.serve(
        "/registry/modules/a/metadata.json",
        json!({"yanked_versions": {"1": "loses data"}}).to_string(),
    );
    let workspace = workspace(&registry, &dep("a", "1"));
    workspace.run(&["modules", "--allow_yanked_versions=b@1,a@1"]).succeeds();
    workspace.run(&["modules"]).fails().mentions("loses data");
}

#[test]
fn mirrors_come_before_the_origin() {
    let server = Server::start();
    let registry = Registry::on(&server);
    let origin = registry.module("a", "1", "", &[]).url;
    server.serve("/registry/bazel_registry.json", json!({"mirrors": [server.url("/own")]}).to_string());
    let flag = format!("--module_mirrors={}", server.url("/flag/"));
    workspace(&registry, &dep("a", "1")).run(&["fetch", "@a", &flag]).succeeds();
    let archives: Vec<_> = server
        .requests()
        .into_iter()
        .map(|request| request.path)
        .filter(|path| path.ends_with(".gz"))
        .collect();
    let bare = origin.trim_start_matches("http://");
    assert_eq!(
        archives,
        [format!("/flag/{bare}"), format!("/own/{bare}"), "/archives/a-1.tar.gz".to_owned()]
    );
}

#[test]
fn a_registry_on_disk_is_read_anew_and_may_hold_local_modules() {
    let server = Server::start();
    let workspace = workspace(&Registry::on(&server), &dep("a", "1"));
    workspace.append(".bazelrc", "common --registry=file://%workspace%/index\n");
    workspace.file("index/bazel_registry.json", "\u{feff}{\"module_base_path\": \"../src\"}\r\n");
    workspace.file("index/modules/a/1/MODULE.bazel", "module(name = 'a', version = '1')");
    for folder in ["one", "two"] {
        workspace.file(format!("src/{folder}/MODULE.bazel"), "").file(format!("src/{folder}/x"), folder);
        workspace
            .file("index/modules/a/1/source.json", json!({"type": "local_path", "path": folder}).to_string());
        assert_eq!(read(workspace.fetch("@a").join("x")), folder);
    }
}

#[test]
fn a_registry_may_point_at_git() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", "# from the registry", &[]);
    let workspace = workspace(&registry, &dep("a", "1"));
    let remote = workspace.outside("remote");
    write(remote.join("x"), "from git");
    let script = "git init -q && git add . && git -c user.name=t -c user.email=t@example.com commit -qm x && git tag v1";
    assert!(workspace.program("sh").current_dir(&remote).args(["-c", script]).status().unwrap().success());
    server.serve(
        "/registry/modules/a/1/source.json",
        json!({"type": "git_repository", "remote": remote, "tag": "v1"}).to_string(),
    );
    let tree = workspace.fetch("@a");
    assert_eq!(read(tree.join("x")), "from git");
    assert!(read(tree.join("MODULE.bazel")).contains("from the registry"));
}
