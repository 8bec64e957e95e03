//! Bazel itself, with `serve` as its `--remote_cache`.

use crate::support::{CacheServer, Outcome, Workspace, has_peer, read};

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

#[test]
fn a_second_build_is_all_hits_over_either_protocol() {
    if !has_peer("bazel") {
        return;
    }
    let workspace = Workspace::new();
    workspace.file("WORKSPACE", "# __SKIP_WORKSPACE_SUFFIX__\n").file("rules.bzl", RULES);
    workspace.file(
        "BUILD",
        "load(':rules.bzl', 'outputs')\nplatform(name = 'here')\noutputs(name = 'all_three')\n",
    );
    let build = |base: &str, url: String| {
        let mut bazel = workspace.program("bazel");
        bazel.arg("--batch");
        bazel.arg(format!("--output_user_root={}", workspace.outside("root").display()));
        bazel.arg(format!("--output_base={}", workspace.outside(base).display()));
        bazel.args(["build", "//:all_three", "--noenable_bzlmod", "--spawn_strategy=local"]);
        bazel.args(["--host_platform=//:here", "--platforms=//:here", "--remote_download_outputs=all"]);
        bazel.arg(format!("--experimental_downloader_config={}", workspace.downloader_config.display()));
        Outcome::of(bazel.arg(format!("--remote_cache={url}"))).succeeds().omits("Remote Cache:")
    };
    for scheme in ["http", "grpc"] {
        let server = CacheServer::serve(&[]);
        build(&format!("{scheme}-first"), server.url(scheme)).mentions("3 local");
        let first = read(workspace.root.join("bazel-bin/small"));
        build(&format!("{scheme}-second"), server.url(scheme)).mentions("3 remote cache hit");
        assert_eq!(read(workspace.root.join("bazel-bin/small")), first);
        assert_eq!(read(workspace.root.join("bazel-bin/folder/sub/a")), "a\n");
    }
}
