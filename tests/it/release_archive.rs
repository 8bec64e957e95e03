//! `scripts/package`, and what installs its archive: the GitHub action, and `cargo binstall` by its metadata.

use std::env::consts::ARCH;
use std::path::Path;

use crate::support::{Outcome, Server, Workspace, read};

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
    let action = read(Path::new(PROJECT).join("action.yml"));
    let mut shell = workspace.program("bash");
    shell.args(["-eo", "pipefail", "-c", action.split_once("run: |\n").unwrap().1]);
    shell.envs([("GITHUB_ACTION_PATH", PROJECT), ("REPOSITORY", "team/repofetch"), ("VERSION", version)]);
    shell.env("GITHUB_SERVER_URL", server.url("")).env("GITHUB_PATH", workspace.outside("path"));
    Outcome::of(shell.env("RUNNER_TEMP", workspace.outside("runner")))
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
