//! Which Bazel is found, and whose `@bazel_tools` then runs.

use super::{fate, prewarm, write_lookalike};
use crate::support::{Workspace, path_without_bazel, read, write};

/// `bin` is on the `PATH`, and `@origin` loads a file that only the lookalike has.
fn workspace() -> Workspace {
    let mut workspace = Workspace::new();
    let folders = [workspace.root.join("bin")].into_iter().chain(std::env::split_paths(path_without_bazel()));
    workspace.set_env("PATH", std::env::join_paths(folders).unwrap());
    workspace
        .shared_rule("origin", "ctx.file('out', ORIGIN + ' ' + native.bazel_version)")
        .rule("plain", "ctx.file('out')");
    let rule = read(workspace.root.join("origin.bzl"));
    workspace.file("origin.bzl", format!("load('@bazel_tools//tools:origin.bzl', 'ORIGIN')\n{rule}"));
    workspace
}

fn stand_ins(workspace: &Workspace) -> String {
    format!(
        "common {}",
        crate::support::Release::named("9").stand_ins(&workspace.outside("modules")).join(" ")
    )
}

#[cfg(target_os = "linux")]
fn download(workspace: &Workspace, version: &str) -> std::path::PathBuf {
    let downloads = workspace.home.join(".cache/bazelisk/downloads");
    let arch = if cfg!(target_arch = "aarch64") { "arm64" } else { "x86_64" };
    write(downloads.join(format!("metadata/bazelbuild/bazel-{version}-linux-{arch}")), version);
    let program = downloads.join(format!("sha256/{version}/bin/bazel"));
    write_lookalike(&program, version);
    program
}

#[test]
fn every_command_uses_the_bazel_at_hand() {
    let workspace = workspace();
    write_lookalike(&workspace.root.join("bin/bazel"), "9.0.0-homebrew");
    assert_eq!(prewarm(&workspace, &["@origin"])["release"], "9.0.0-homebrew");
    workspace.run(&["explain", "@origin"]).succeeds().mentions("has it in its contents cache");
    assert_eq!(read(workspace.fetch("@origin").join("out")), "the text of Bazel 9.0.0-homebrew");
    workspace.file(".bazelversion", "latest");
    write_lookalike(&workspace.root.join("bin/bazel"), "8.7.0");
    workspace.file(".repofetchrc", stand_ins(&workspace));
    assert_eq!(read(workspace.fetch("@origin").join("out")), "the text of Bazel 8.7.0");
}

#[test]
fn the_bazel_at_hand_decides_what_rc_files_mean() {
    let mut workspace = workspace();
    workspace.rule("sees", "ctx.file('out', ' '.join([ctx.getenv(name, '-') for name in ['A', 'B', 'C']]))");
    workspace
        .file(".bazelrc", "build --action_env=A=a\ntry-import-if-bazel-version <9.0.0 %workspace%/older.rc")
        .file("older.rc", "common --config=older\ncommon:older --repo_env=B=b")
        .file("listed.rc", "build --//:my_flag --repo_env=C=c");
    workspace.file(".repofetchrc", stand_ins(&workspace));
    workspace.set_env("BAZELRC", "listed.rc");
    for (release, seen) in [("7.7.1", "a - -"), ("8.7.0", "a b -"), ("9.0.0", "- - c")] {
        write_lookalike(&workspace.root.join("bin/bazel"), release);
        let tree = workspace.run(&["fetch", "@sees", "--noenable_workspace"]).succeeds().stdout;
        assert_eq!(read(std::path::Path::new(tree.trim()).join("out")), seen, "{release}");
    }
}

#[test]
fn another_digest_function_is_noticed_in_every_spelling() {
    let workspace = workspace();
    write_lookalike(&workspace.root.join("bin/bazel"), "9.0.0");
    for option in ["--digest_function blake3", "--host_jvm_args=-Dbazel.DigestFunction=SHA1"] {
        workspace.file(".bazelrc", format!("startup {option}"));
        assert!(fate(&prewarm(&workspace, &["@plain"]), "plain").contains("--digest_function"), "{option}");
    }
}

#[test]
fn no_tree_is_handed_over_under_a_flag_that_could_change_it() {
    let workspace = workspace();
    write_lookalike(&workspace.root.join("bin/bazel"), "9.0.0");
    workspace
        .file(".bazelrc", "common --experimental_repo_remote_exec --experimental_remote_downloader=grpc://a");
    assert_eq!(fate(&prewarm(&workspace, &["@plain"]), "plain"), "output_base");
    for (line, flag) in [
        ("common --package_path /elsewhere", "--package_path"),
        ("startup --invocation_policy=x", "--invocation_policy"),
        (
            "common --experimental_repo_remote_exec --remote_executor=grpc://a",
            "--experimental_repo_remote_exec",
        ),
    ] {
        workspace.file(".bazelrc", line);
        assert!(fate(&prewarm(&workspace, &["@plain"]), "plain").contains(flag), "{line}");
    }
}

#[test]
fn a_bazel_under_rosetta_gets_only_downloads() {
    let workspace = workspace();
    let (install, other_cpu) =
        (workspace.outside("bazel-install"), if cfg!(target_arch = "aarch64") { 0x07 } else { 0x0c });
    write(install.join("build-label.txt"), "9.0.0");
    write(install.join("install_base_key"), "key");
    write(install.join("embedded_tools/MODULE.bazel"), "module(name = 'bazel_tools')");
    write(install.join("process-wrapper"), [0xcf, 0xfa, 0xed, 0xfe, other_cpu, 0, 0, 1]);
    workspace.executable("bin/bazel", format!("#!/bin/sh\n# {}\n", install.display()));
    assert!(fate(&prewarm(&workspace, &["@plain"]), "plain").contains("another CPU"));
}

#[test]
fn another_release_or_none_gets_only_downloads() {
    let workspace = workspace();
    workspace
        .run(&["prewarm", "@plain"])
        .succeeds()
        .mentions("gets only the downloads")
        .mentions("no bazel on the PATH");
    write_lookalike(&workspace.root.join("bin/bazel"), "8.7.0");
    assert!(fate(&prewarm(&workspace, &["@plain", "--bazel=absent"]), "plain").contains("no program absent"));
    workspace.file(".bazelversion", "9.0.0");
    workspace.file(".bazelrc", stand_ins(&workspace));
    assert!(
        fate(&prewarm(&workspace, &["@plain"]), "plain")
            .ends_with("is Bazel 8.7.0, but the workspace asks for 9.0.0")
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_download_of_bazelisk_comes_before_the_path_and_is_put_in_front_of_it() {
    let workspace = workspace();
    write_lookalike(&workspace.root.join("bin/bazel"), "8.7.0");
    let program = download(&workspace, "9.0.0");
    workspace.file(".bazelversion", "9.0.0").rule("path", "ctx.file('out', ctx.getenv('PATH'))");
    assert_eq!(prewarm(&workspace, &["@origin"])["program"], program.to_str().unwrap());
    assert!(
        read(workspace.fetch("@path").join("out")).starts_with(program.parent().unwrap().to_str().unwrap())
    );
}

#[test]
fn a_script_that_names_its_bazel_is_read_and_not_run() {
    let workspace = workspace();
    write_lookalike(&workspace.outside("opt/bazel-real"), "9.0.0");
    let script =
        format!("#!/bin/sh\ntouch ran\nexec \"{}\" \"$@\"\n", workspace.outside("opt/bazel-real").display());
    workspace.executable("bin/bazel", script);
    assert_eq!(fate(&prewarm(&workspace, &["@origin"]), "origin"), "contents_cache");
    assert!(!workspace.root.join("ran").exists());
}

#[test]
#[cfg(target_os = "linux")]
fn a_launcher_is_asked_once() {
    let workspace = workspace();
    download(&workspace, "9.0.0");
    workspace.executable("bin/bazel", "#!/bin/sh\necho \"$@\" >> asked\necho bazel 9.0.0\n");
    for _ in 0..2 {
        assert_eq!(prewarm(&workspace, &["@origin"])["release"], "9.0.0");
    }
    assert_eq!(read(workspace.root.join("asked")), "--version\n");

    workspace.executable("bin/bazel", "#!/bin/sh\necho no network >&2\nexit 3\n");
    assert!(fate(&prewarm(&workspace, &["@plain"]), "plain").contains("no network"));
}
