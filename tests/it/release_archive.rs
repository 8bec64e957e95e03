//! `scripts/package`, and what installs its archive: the GitHub action, and `cargo binstall` by its metadata.

use std::env::consts::ARCH;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use crate::support::{
    Archive, Fault, Outcome, Server, Workspace, path_without_bazel, peer, read, sha256, write,
};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A value of `[package.metadata.binstall]`, filled in as `cargo binstall` does.
fn binstall(key: &str, repository: &str) -> String {
    let manifest = read(Path::new(PROJECT).join("Cargo.toml"));
    let template = manifest.lines().find_map(|line| line.strip_prefix(key)?.split('"').nth(1)).unwrap();
    let target = format!("{ARCH}-unknown-linux-gnu");
    [
        ("repo", repository),
        ("name", "repofetch"),
        ("bin", "repofetch"),
        ("version", VERSION),
        ("target", &target),
    ]
    .iter()
    .fold(template.to_owned(), |text, (name, value)| text.replace(&format!("{{ {name} }}"), value))
}

/// Runs the action's step as a runner would, with `server` for GitHub.
fn action(workspace: &Workspace, server: &Server, version: &str) -> Outcome {
    Outcome::of(&mut action_command(workspace, server, version))
}

fn action_command(workspace: &Workspace, server: &Server, version: &str) -> Command {
    let action = read(Path::new(PROJECT).join("action.yml"));
    let mut shell = workspace.program("bash");
    shell.args(["-eo", "pipefail", "-c", action.split_once("run: |\n").unwrap().1]);
    shell.envs([("GITHUB_ACTION_PATH", PROJECT), ("REPOSITORY", "team/repofetch"), ("VERSION", version)]);
    shell.env("GITHUB_SERVER_URL", server.url("")).env("GITHUB_PATH", workspace.outside("path"));
    shell.env("RUNNER_TEMP", workspace.outside("runner")).env("GITHUB_OUTPUT", workspace.outside("output"));
    shell.env("GITHUB_API_URL", server.url("/api"));
    shell
}

/// A release of a program that does nothing: the name of its archive, and the archive.
fn small_release() -> (String, Vec<u8>) {
    let archive = Archive::of(&[("top/share/doc/README", "")]).executable("top/bin/repofetch", "#!/bin/sh\n");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&archive.tar()).unwrap();
    (format!("repofetch-1.0.0-{ARCH}-unknown-linux-gnu.tar.gz"), gzip.finish().unwrap())
}

#[test]
#[cfg(target_os = "linux")]
fn the_action_installs_what_was_packaged_and_nothing_else() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let mut package = workspace.program(Path::new(PROJECT).join("scripts/package"));
    package.args(["--binary", env!("CARGO_BIN_EXE_repofetch"), "--out", "dist"]);
    let archive = Outcome::of(&mut package).succeeds().paths().remove(0);
    let program = binstall("bin-dir", "");
    Outcome::of(workspace.program("tar").arg("-tzf").arg(&archive))
        .succeeds()
        .mentions(&format!("{program}\n"))
        .mentions("/share/man/man1/repofetch-fetch.1\n")
        .mentions("/share/zsh/site-functions/_repofetch\n")
        .mentions("/LICENSE\n");

    let path = binstall("pkg-url", "/team/repofetch");
    server.serve(&format!("{path}.sha256"), read(archive.with_extension("gz.sha256")));
    server.serve(&path, "another file");
    action(&workspace, &server, "").fails().mentions("does not match its checksum");
    action(&workspace, &server, "99.0.0").fails().mentions("is 99.0.0 a release?");
    assert!(!workspace.outside("runner").exists());

    server.serve(&path, std::fs::read(archive).unwrap());
    action(&workspace, &server, "").succeeds();
    let installed = Path::new(read(workspace.outside("path")).trim_end()).join("repofetch");
    workspace.rule("made", "ctx.file('x', 'by the installed program')");
    let tree =
        Outcome::of(workspace.program(installed).args(["fetch", "@made"])).succeeds().paths().remove(0);
    assert_eq!(read(tree.join("x")), "by the installed program");
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs jq"]
fn the_action_gets_a_private_release_through_the_api() {
    peer("jq");
    let (workspace, github, storage, (name, archive)) =
        (Workspace::new(), Server::start(), Server::start(), small_release());
    let assets =
        serde_json::json!({"assets": [{"name": format!("{name}.sha256"), "id": 1}, {"name": name, "id": 2}]});
    let api = "/api/repos/team/repofetch/releases";
    github.serve(&format!("{api}/tags/v1.0.0"), assets.to_string());
    github.serve(&format!("{api}/assets/1"), sha256(&archive));
    let elsewhere = storage.serve("/blob", archive).url.replace("127.0.0.1", "localhost");
    github.fault(&format!("{api}/assets/2"), Fault::Redirect(elsewhere));
    let with_token = |url: &str| {
        Outcome::of(action_command(&workspace, &github, "1.0.0").env("RELEASE_TOKEN", "hush").env("URL", url))
    };

    with_token("").succeeds().omits("hush");
    assert_eq!(read(workspace.outside("output")), "installed=true\n");
    for request in github.requests() {
        let expected = request.path.starts_with(api).then_some("Bearer hush");
        assert_eq!(request.headers.get("authorization").map(String::as_str), expected);
    }
    with_token(&storage.url("/mirror")).fails().mentions("cannot download");
    assert!(storage.requests().iter().all(|request| !request.headers.contains_key("authorization")));
}

#[test]
fn on_a_runner_without_an_archive_the_same_steps_run_plain_bazel() {
    let (mut workspace, server) = (Workspace::new(), Server::start());
    workspace
        .executable("bin/uname", "#!/bin/sh\necho Darwin arm64")
        .executable("bin/bazel", "#!/bin/sh\necho \"bazel $*\"");
    workspace.set_env(
        "PATH",
        format!("{}:{}", workspace.root.join("bin").display(), path_without_bazel().display()),
    );
    action(&workspace, &server, "").succeeds();
    assert_eq!(read(workspace.outside("output")), "installed=false\n");
    assert!(server.requests().is_empty());
    let installed = Path::new(read(workspace.outside("path")).trim_end()).join("repofetch");
    let run = |words: &[&str]| Outcome::of(workspace.program(&installed).args(words));
    assert_eq!(run(&["--verbose", "bazel", "test", "//..."]).succeeds().stdout, "bazel test //...\n");
    run(&["prewarm"]).succeeds();
    run(&["fetch", "@a"]).fails().mentions("not installed");
}

#[test]
#[cfg(target_os = "linux")]
fn installing_leaves_the_links_and_modes_of_a_prefix() {
    let (workspace, server, (name, archive)) = (Workspace::new(), Server::start(), small_release());
    server.serve(&format!("/{name}.sha256"), server.serve(&format!("/{name}"), archive).sha256);
    let (prefix, dotfiles) = (workspace.outside("prefix"), workspace.outside("dotfiles"));
    write(dotfiles.join("mine"), "");
    write(prefix.join("share/mine"), "");
    symlink(&dotfiles, prefix.join("bin")).unwrap();
    std::fs::set_permissions(prefix.join("share"), PermissionsExt::from_mode(0o700)).unwrap();
    let mut install = workspace.program(Path::new(PROJECT).join("scripts/install"));
    Outcome::of(install.args([&server.url(""), "1.0.0"]).arg(&prefix)).succeeds();
    assert!(
        prefix.join("bin/mine").exists()
            && dotfiles.join("repofetch").exists()
            && prefix.join("share/doc/README").exists()
    );
    assert_eq!(prefix.join("share").metadata().unwrap().permissions().mode() & 0o777, 0o700);
}

/// An unrelated crate has the same name, and `cargo binstall` would fall back to it.
#[test]
fn binstall_takes_nothing_but_the_release_archive() {
    let manifest = read(Path::new(PROJECT).join("Cargo.toml"));
    assert!(manifest.contains("\ndisabled-strategies = [\"quick-install\", \"compile\"]\n"));
}
