//! Runs the recipes of `docs/ci.md` with real Bazel: two jobs on new machines, with the cache packed and restored between.

use std::fs;
use std::path::Path;

use crate::support::{Archive, Bazel, JOIN, Outcome, Registry, Server, Workspace, bazel_tests, read, write};

const PAGES: &str = concat!(include_str!("../../docs/ci.md"), include_str!("../../docs/offline.md"));

/// The first block of code below a heading.
fn block(heading: &str) -> &'static str {
    let below = PAGES.split_once(&format!("# {heading}\n")).unwrap().1;
    below.split("```").nth(1).unwrap().split_once('\n').unwrap().1
}

/// What follows `mark` on the lines that start with it.
fn values<'a>(block: &'a str, mark: &str) -> Vec<&'a str> {
    let found: Vec<_> = block.lines().filter_map(|line| line.trim_start().strip_prefix(mark)).collect();
    assert!(!found.is_empty(), "no {mark:?} in:\n{block}");
    found
}

/// A build that needs a module, an archive and a rule's repository, beside one that nobody can fetch.
struct Project {
    bazel: Bazel,
    committed: Workspace,
    server: Option<Server>,
}

impl Project {
    fn new(bazel: &Bazel) -> Self {
        let (workspace, server) = (Workspace::new(), Server::start());
        let (registry, export) = (Registry::on(&server), "exports_files(['x'])");
        registry.module("lib", "1.0", "", &[("x", "module\n"), ("BUILD", export)]);
        let archive = server.serve("/a.tgz", Archive::of(&[("x", "archive\n"), ("BUILD", export)]).tar_gz());
        let target = "load(':join.bzl', 'join')\njoin(name = 'all_three', srcs = ['@lib//:x', '@archive//:x', '@made//:x'])";
        let platform = "--host_platform=//platform:here --platforms=//platform:here --spawn_strategy=local";
        workspace
            .file("MODULE.bazel", "bazel_dep(name = 'lib', version = '1.0')\n")
            .http_archive("archive", &archive, "")
            .counted_rule("made", &format!("ctx.file('x', 'rule\\n')\nctx.file('BUILD', {export:?})"))
            .rule("unused", "fail('not on this platform')")
            .file("BUILD", target)
            .file("join.bzl", JOIN)
            .file("platform/BUILD", "platform(name = 'here')")
            .file(".bazelignore", ".repository-cache\n")
            .file(".bazelrc", format!("common {}\nbuild {platform}\n", registry.flag()));
        let project = Self { bazel: bazel.clone(), committed: workspace, server: Some(server) };

        let developer = project.machine("developer");
        project.run(&developer, block("CI").lines());
        for file in ["repofetch.repos", "MODULE.bazel.lock"] {
            project.committed.file(file, read(developer.root.join(file)));
        }
        developer.bazel(&["shutdown"]).succeeds();
        project
    }

    /// A new checkout, with nothing cached and no settings of repofetch's own.
    fn machine(&self, name: &str) -> Workspace {
        let mut machine =
            self.committed.checkout(name).with_cache(&format!("{name}.cache")).with_bazel(&self.bazel);
        fs::remove_file(machine.home.join(".repofetchrc")).unwrap();
        let ours = Path::new(env!("CARGO_BIN_EXE_repofetch")).parent().unwrap().to_owned();
        machine.set_env(
            "PATH",
            std::env::join_paths([ours].into_iter().chain(std::env::split_paths(&self.bazel.path())))
                .unwrap(),
        );
        machine.set_env("CI_BUILDS_DIR", machine.outside(&format!("{name}.builds")));
        machine
    }

    fn run(&self, machine: &Workspace, commands: impl IntoIterator<Item = impl AsRef<str>>) {
        for command in commands {
            Outcome::of(machine.program("bash").args(["-ec", command.as_ref()])).succeeds().omits("warning:");
        }
    }

    /// Between them, both jobs may run the rule with a program only once, and the second has no network.
    fn two_jobs(mut self, first: impl Fn(&Self, &Workspace), second: impl Fn(&Self, &Workspace)) {
        let runs = |project: &Self| project.committed.runs("made");
        let once_more = runs(&self) + 1;
        first(&self, &self.machine("first"));
        assert_eq!(runs(&self), once_more);
        self.server = None;
        let machine = self.machine("second");
        second(&self, &machine);
        assert_eq!(runs(&self), once_more);
        assert_eq!(read(machine.root.join("bazel-bin/out")), "module\narchive\nrule\n");
    }

    /// `folder` is what the service keeps, as a shell reads it.
    fn with_cached_folder(self, folder: &str, tar_flags: &str, commands: &[&str]) {
        let artifact = self.committed.outside("artifact.tar");
        let artifact = artifact.display();
        let restore = format!("mkdir -p {folder} && tar -xf {artifact} -C {folder}");
        let save = format!("tar {tar_flags} -cf {artifact} -C {folder} . && rm -rf {folder}");
        self.two_jobs(
            |project, machine| project.run(machine, [commands, &[&save]].concat()),
            |project, machine| project.run(machine, [&[&*restore], commands].concat()),
        );
    }
}

bazel_tests!(github_actions: bazel_8, bazel_9);
fn github_actions(bazel: &Bazel) {
    let recipe = block("GitHub Actions");
    Project::new(bazel).with_cached_folder(values(recipe, "path: ")[0], "", &values(recipe, "- run: "));
}

bazel_tests!(github_actions_with_setup_bazel: bazel_8, bazel_9);
fn github_actions_with_setup_bazel(bazel: &Bazel) {
    let recipe = block("GitHub Actions with setup-bazel");
    assert!(recipe.contains("repository-cache: ") && recipe.contains("- repofetch.repos"));
    // What that action writes.
    let setup = r#"printf 'startup --output_base=%s/.bazel\ncommon --repository_cache=%s/.cache/bazel-repo\n' ~ ~ >> ~/.bazelrc"#;
    let commands = [vec![setup], values(recipe, "- run: ")].concat();
    Project::new(bazel).with_cached_folder("~/.cache/bazel-repo", "", &commands);
}

bazel_tests!(gitlab: bazel_8, bazel_9);
fn gitlab(bazel: &Bazel) {
    let recipe = block("GitLab");
    let folder = values(recipe, "paths: ")[0].trim_matches(['[', ']']);
    Project::new(bazel).with_cached_folder(folder, "--hard-dereference", &values(recipe, "- "));
}

bazel_tests!(docker_image: bazel_8, bazel_9);
fn docker_image(bazel: &Bazel) {
    let project = Project::new(bazel);
    let (root, layer) = (project.committed.outside("root"), project.committed.outside("layer.tar"));
    let recipe = ["/opt/", "/etc/", "/tmp/warm"]
        .iter()
        .fold(block("A Docker image").to_owned(), |text, path| text.replace(path, &format!("$ROOT{path}")))
        .replace("--mount=type=bind,target=/src \\\n", "")
        .replace("/src", "$PWD");
    write(root.join("etc/bazel.bazelrc"), "");
    // The image's system rc file is not the machine's.
    let enter = |machine: &Workspace| {
        let rc = machine.home.join(".bazelrc");
        write(&rc, read(&rc) + &format!("import {}/etc/bazel.bazelrc\n", root.display()));
    };
    let recipe = recipe.replace("$ROOT", root.to_str().unwrap());
    let (root, layer) = (root.display(), layer.display());
    let repack = format!("tar -cf {layer} -C {root} . && rm -rf {root}/* && tar -xf {layer} -C {root}");
    project.two_jobs(
        |project, machine| {
            enter(machine);
            project.run(machine, [values(&recipe, "RUN "), vec![&repack]].concat());
        },
        |project, machine| {
            enter(machine);
            project.run(machine, values(&recipe, "CMD "));
        },
    );
}

bazel_tests!(overrides_and_vendor_folders: bazel_8, bazel_9);
fn overrides_and_vendor_folders(bazel: &Bazel) {
    let project = Project::new(bazel);
    // `bazelrc` fetches all that the root module names.
    project.committed.rule("unused", "ctx.file('BUILD')");
    for heading in ["bazelrc", "vendor"] {
        let (machine, before) = (project.machine(heading), project.committed.runs("made"));
        project.run(&machine, values(block(heading), "$ "));
        assert_eq!(read(machine.root.join("bazel-bin/out")), "module\narchive\nrule\n");
        assert_eq!(project.committed.runs("made"), before + 1);
    }
}
