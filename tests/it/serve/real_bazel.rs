//! Bazel itself, with `serve` as its `--remote_cache` and its remote downloader.

use super::assets::allow;
use crate::support::{Archive, Bazel, CacheServer, Server, Workspace, bazel_tests, read};

/// A small file, one that needs ByteStream, and a folder.
const RULES: &str = r#"
def _impl(ctx):
    small, large = ctx.actions.declare_file("small"), ctx.actions.declare_file("large")
    folder = ctx.actions.declare_directory("folder")
    for output, command in [
        (small, "date +%s%N >$1"),
        (large, "head -c 9000000 /dev/urandom >$1"),
        (folder, "mkdir -p $1/sub; echo a >$1/sub/a; : >$1/empty; echo said"),
    ]:
        ctx.actions.run_shell(outputs = [output], command = command, arguments = [output.path])
    return DefaultInfo(files = depset([small, large, folder]))

outputs = rule(_impl)
"#;

bazel_tests!(a_second_build_is_all_hits_over_either_protocol_and_with_zstd);
fn a_second_build_is_all_hits_over_either_protocol_and_with_zstd(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let targets = "load(':rules.bzl', 'outputs')\noutputs(name = 'all_three')\n";
    workspace.file("rules.bzl", RULES).file("BUILD", targets);
    let build = |url: String, compression: &str| {
        workspace.bazel(&["clean"]).succeeds();
        let cache = format!("--remote_cache={url}");
        let outcome =
            workspace.bazel_build(&["//:all_three", "--remote_download_outputs=all", &cache, compression]);
        outcome.succeeds().omits("Remote Cache:")
    };
    let (plain, zstd) = ("--noremote_cache_compression", "--remote_cache_compression");
    for (scheme, compression) in [("http", plain), ("grpc", plain), ("grpc", zstd)] {
        let server = CacheServer::serve(&[]);
        build(server.url(scheme), compression).mentions("3 local");
        let first = read(workspace.root.join("bazel-bin/small"));
        build(server.url(scheme), compression).mentions("3 remote cache hit");
        assert_eq!(read(workspace.root.join("bazel-bin/small")), first);
        assert_eq!(read(workspace.root.join("bazel-bin/folder/sub/a")), "a\n");
    }
}

bazel_tests!(it_is_a_remote_downloader);
fn it_is_a_remote_downloader(bazel: &Bazel) {
    let (origin, uploader) = (Server::start(), Workspace::new().with_cache("uploader"));
    let [uploaded, new] = ["uploaded", "new"]
        .map(|name| origin.serve(&format!("/{name}.tar"), Archive::of(&[("f", name), ("BUILD", "")]).tar()));
    let server = CacheServer::serve(&[]);
    let remote = format!("--remote_repository_cache={}", server.url("grpc"));
    uploader.http_archive("uploaded", &uploaded, "");
    uploader.run(&["fetch", "@uploaded", &remote, "--remote_repository_cache_upload"]).succeeds();
    origin.requests();

    let workspace = Workspace::new().with_bazel(bazel);
    workspace.http_archive("uploaded", &uploaded, "").http_archive("new", &new, "");
    let fetch = |server: &CacheServer, repo: &str| {
        let flags = ["remote_cache", "experimental_remote_downloader"]
            .map(|flag| format!("--{flag}={}", server.url("grpc")));
        workspace.bazel(&["fetch", "--force", "--repository_cache=", repo, &flags[0], &flags[1]])
    };
    fetch(&server, "--repo=@uploaded").succeeds();
    let refusal = if bazel.release.major == 7 { "0000000000/1" } else { "--fetch_from" };
    assert!(!fetch(&server, "--repo=@new").mentions(refusal).status.success());
    assert!(origin.requests().is_empty());
    workspace.file(".bazelrc", "common --experimental_remote_downloader_local_fallback");
    fetch(&server, "--repo=@new").succeeds();
    assert_eq!(origin.requested_paths(), ["/new.tar"]);
    workspace.file(".bazelrc", "");

    let server = server.restart(&[&allow(&origin)]);
    (0..2).for_each(|_| _ = fetch(&server, "--repo=@new").succeeds());
    let requests = origin.requests();
    assert!(
        requests.len() == 1 && requests[0].headers["user-agent"].starts_with("repofetch"),
        "{requests:?}"
    );
}
