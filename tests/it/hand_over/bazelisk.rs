//! Our imitation of Bazelisk against the real one, which downloads from loopback.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{lookalike, prewarm};
use crate::support::{Outcome, Server, Workspace, path_without_bazel, peer, read, write};

const PLATFORM: &str = match (cfg!(target_os = "macos"), cfg!(target_arch = "aarch64")) {
    (true, true) => "darwin-arm64",
    (true, false) => "darwin-x86_64",
    (false, true) => "linux-arm64",
    (false, false) => "linux-x86_64",
};

/// Returns a lookalike that can tell its release, with `flavor` to make it another file.
fn program(flavor: &str) -> Vec<u8> {
    [format!("#!/bin/sh\necho bazel 9.0.0 # {flavor}\nexit\n").into_bytes(), lookalike("9.0.0")].concat()
}

/// Prewarms on a machine where Bazelisk has downloaded nothing, and compares the `PATH` that rules see.
fn check(what: &str, prepare: impl Fn(&Workspace)) {
    let (server, mut workspace) = (Server::start(), Workspace::new());
    for flavor in ["bazel", "bazel_nojdk"] {
        server.serve(&format!("/9.0.0/{flavor}-9.0.0-{PLATFORM}"), program(flavor));
    }
    let bin = workspace.outside("bin");
    std::fs::create_dir(&bin).unwrap();
    std::os::unix::fs::symlink(peer("bazelisk"), bin.join("bazel")).unwrap();
    let path = [bin].into_iter().chain(std::env::split_paths(path_without_bazel()));
    workspace.set_env("PATH", std::env::join_paths(path).unwrap());
    workspace.set_env("BAZELISK_BASE_URL", server.url(""));
    write(workspace.home.join(".bazeliskrc"), "USE_BAZEL_VERSION=9.0.0\n");
    workspace.rule("path", "ctx.file('out', ctx.getenv('PATH'))");
    prepare(&workspace);

    assert_eq!(prewarm(&workspace, &["@path"])["release"], "9.0.0", "{what}");
    assert!(server.requests().len() <= 1, "{what}: {:?}", server.requested_paths());
    let printed = Outcome::of(workspace.program("bazel").arg("--print_env")).succeeds().stdout;
    let expected = printed.lines().find_map(|line| line.strip_prefix("PATH=")).unwrap();
    assert_eq!(read(workspace.fetch("@path").join("out")), expected, "{what}");
}

#[test]
#[ignore = "needs bazelisk"]
fn rules_see_the_path_that_bazelisk_gives_bazel() {
    for settings in [
        "",
        "USE_BAZEL_VERSION=",
        "BAZELISK_HOME=$HOME/one/${USER}x",
        "BAZELISK_HOME=~/two",
        "BAZELISK_NOJDK=1",
    ] {
        check(settings, |workspace| _ = workspace.file(".bazeliskrc", settings));
    }
    let (for_system, for_cpu) = (format!("tools/bazel.{PLATFORM}"), PLATFORM.split('-').nth(1).unwrap());
    for (wrapper, settings) in [
        ("tools/bazel", ""),
        (&for_system, ""),
        (&format!("tools/bazel.{for_cpu}"), ""),
        ("scripts/bazel", "BAZELISK_WRAPPER_DIRECTORY=./scripts"),
        ("tools/bazel", "BAZELISK_SKIP_WRAPPER=1"),
    ] {
        check(&format!("{wrapper} {settings}"), |workspace| {
            workspace.executable(wrapper, "#!/bin/sh\nexit 1\n").file(".bazeliskrc", settings);
        });
    }
    check("a wrapper that cannot be run", |workspace| _ = workspace.file("tools/bazel", ""));
    check("a program by its path", |workspace| {
        let path: &Path = &workspace.outside("own/my.bazel");
        write(path, program("own"));
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
        workspace.file(".bazeliskrc", format!("USE_BAZEL_VERSION={}", path.display()));
    });
}
