//! The commands in the README, and the examples.

use std::path::Path;
use std::process::Command;

use crate::support::{Outcome, Registry, Server, Workspace, read, write};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// A shell in the workspace, with the binary under test on its `PATH`.
fn shell(workspace: &Workspace, script: &str) -> Command {
    let folder = Path::new(env!("CARGO_BIN_EXE_repofetch")).parent().unwrap();
    let mut shell = workspace.program("sh");
    shell.args(["-ec", &format!("PATH=$0:$PATH; {script}")]).arg(folder);
    shell
}

fn readme_commands() -> Vec<String> {
    let readme = read(Path::new(PROJECT).join("README.md"));
    let blocks = readme.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    blocks.flat_map(str::lines).map(str::to_owned).collect()
}

/// The examples download nothing, but a blocked URL is not even looked for in a distdir.
fn for_examples(server: &Server) -> Workspace {
    let workspace = Workspace::new();
    let rewrite = format!("rewrite example.com/(.*) {}\n", server.url("/$1"));
    write(&workspace.downloader_config, read(&workspace.downloader_config) + &rewrite);
    workspace
}

fn with_zlib(server: &Server) -> Workspace {
    let (workspace, registry) = (Workspace::new(), Registry::on(server));
    registry.module("zlib", "1.3", "", &[("zlib.h", "")]);
    workspace.file("MODULE.bazel", "bazel_dep(name = 'zlib', version = '1.3')");
    workspace.file(".bazelrc", format!("common {}", registry.flag()));
    workspace
}

#[test]
fn the_readmes_offline_command_prints_a_folder_and_then_hits() {
    let server = Server::start();
    let (workspace, first) = (
        for_examples(&server),
        readme_commands().into_iter().find(|line| line.starts_with("cargo run")).unwrap(),
    );
    let script = format!("repofetch {}", first.strip_prefix("cargo run -- ").unwrap());
    for outcome in ["fetched @@", "hit @@"] {
        let run = Outcome::of(shell(&workspace, &script).current_dir(PROJECT)).succeeds().mentions(outcome);
        assert_eq!(read(run.paths()[0].join("greeting.txt")), "Hello from an archive.\n");
    }
}

#[test]
fn the_readmes_other_commands_work() {
    let server = Server::start();
    let commands: Vec<_> =
        readme_commands().into_iter().filter(|line| line.starts_with("repofetch ")).collect();
    Outcome::of(&mut shell(&with_zlib(&server), &commands.join("\n")))
        .succeeds()
        .mentions("/external/zlib+\n")
        .mentions("is a hit")
        .mentions("1 repository is shared");
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let docs = std::fs::read_dir(Path::new(PROJECT).join("docs")).unwrap().map(|page| page.unwrap().path());
    for page in docs.chain([Path::new(PROJECT).join("README.md")]) {
        for target in read(&page).split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()) {
            assert!(
                target.contains("://") || page.parent().unwrap().join(target).exists(),
                "{page:?} links to {target}"
            );
        }
    }
}

#[test]
fn the_example_of_a_rule_is_shared_and_reproducible() {
    let server = Server::start();
    let workspace = for_examples(&server);
    Outcome::of(workspace.program("cp").arg("-R").arg(Path::new(PROJECT).join("examples")).arg("."))
        .succeeds();
    let fetch = |flags: &[&str]| {
        workspace.run(&[&["fetch", "--workspace=examples/own_rule", "@hello"], flags].concat()).succeeds()
    };
    let greeting = fetch(&[]).mentions("fetched @@").paths()[0].join("greeting.txt");
    assert_eq!(read(&greeting), "Hello from a patched archive!\n");
    fetch(&["--output_base=elsewhere"]).mentions("hit @@");
    fetch(&["--check_reproducible"]).mentions("the same tree twice");

    let patch = workspace.root.join("examples/own_rule/louder.patch");
    write(&patch, read(&patch).replace("patched", "mended"));
    fetch(&[]).mentions("fetched @@");
    assert_eq!(read(&greeting), "Hello from a mended archive!\n");
}
