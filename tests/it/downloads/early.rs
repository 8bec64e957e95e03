//! A module's patches and overlay do not wait for its archive.

use crate::support::{Archive, Bazel, Fault, Server, Workspace, bazel_tests, read, wait_until};

const ARCHIVE: &str = "/a.tar.gz";
const ALL_FILES: [&str; 4] = ["/1.patch", "/2.patch", ARCHIVE, "/overlay"];

/// Defines `@foo`, whose `x` two patches take from 0 to 2, and whose `y` is an overlay.
fn add_patched_archive(workspace: &Workspace, server: &Server) {
    let archive = server.serve(ARCHIVE, Archive::of(&[("x", "0\n"), ("BUILD", "")]).tar_gz());
    let patches = [1, 2].map(|step| {
        let text = format!("--- x\n+++ x\n@@ -1 +1 @@\n-{}\n+{step}\n", step - 1);
        let patch = server.serve(&format!("/{step}.patch"), text);
        format!("'{}': '{}'", patch.url, patch.integrity())
    });
    let overlay = server.serve("/overlay", "laid over");
    let attributes = format!(
        "remote_patches = {{{}}}, remote_file_urls = {{'y': ['{}']}}, remote_file_integrity = {{'y': '{}'}}",
        patches.join(", "),
        overlay.url,
        overlay.integrity()
    );
    workspace.http_archive("foo", &archive, &attributes);
}

fn all_are_asked_for_at_once(workspace: &Workspace, command: &str) {
    let server = Server::start();
    add_patched_archive(workspace, &server);
    server.fault(ARCHIVE, Fault::Stall);
    let (running, mut asked) = (workspace.spawn(&[command, "@foo"]), Vec::new());
    wait_until("all files are asked for", || {
        asked.extend(server.requested_paths());
        asked.len() == ALL_FILES.len() && server.is_stalled(ARCHIVE)
    });
    server.release();
    running.finish().succeeds();

    let tree = workspace.fetch("@foo");
    assert_eq!([read(tree.join("x")), read(tree.join("y"))], ["2\n", "laid over"]);
    asked.extend(server.requested_paths());
    asked.sort();
    assert_eq!(asked, ALL_FILES);
}

#[test]
fn with_our_rules() {
    all_are_asked_for_at_once(&Workspace::new(), "fetch");
}

bazel_tests!(with_the_rules_of_bazel);
fn with_the_rules_of_bazel(bazel: &Bazel) {
    all_are_asked_for_at_once(&Workspace::new().with_bazel(bazel), "prewarm");
}

#[test]
fn nothing_is_asked_for_twice_or_without_its_login() {
    let (server, mut workspace) = (Server::start(), Workspace::new());
    add_patched_archive(&workspace, &server);
    workspace.run(&["fetch", "@foo", "--repository_cache="]).succeeds();
    assert_eq!(server.requested_paths(), ALL_FILES);

    workspace.file("netrc", "machine 127.0.0.1 login ann password pw\n");
    workspace.set_env("NETRC", workspace.root.join("netrc"));
    workspace.run(&["fetch", "@foo", "--force"]).succeeds();
    let logins = server.requests().into_iter().map(|mut request| request.headers.remove("authorization"));
    assert_eq!(Vec::from_iter(logins), ALL_FILES.map(|_| Some("Basic YW5uOnB3".to_owned())));
}

#[test]
fn a_patch_that_cannot_be_had_fails_the_rule() {
    let (server, workspace) = (Server::start(), Workspace::new());
    add_patched_archive(&workspace, &server);
    server.serve("/2.patch", "changed since");
    workspace.run(&["fetch", "@foo"]).fails().mentions("2.patch").mentions("the checksum is");
}
