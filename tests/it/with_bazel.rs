//! Real Bazel takes the downloads, vendor folders and overrides that repofetch prepared, and the other way round.

use crate::support::{Archive, Bazel, JOIN, Outcome, Registry, Server, Workspace, bazel_tests, read, write};

const REPOS: [&str; 3] = ["@lib", "@patched", "@generated"];
const EXPORT: &str = "exports_files(['x'])";
const RULE_RAN: &str = "the extension's rule ran";

/// A target that joins a file each from a registry module, a patched archive and an extension's repository.
struct Project {
    workspace: Workspace,
    archives: Option<Server>,
    _index: Server,
}

impl Project {
    fn new(bazel: &Bazel) -> Self {
        let (workspace, index, archives) =
            (Workspace::new().with_bazel(bazel), Server::start(), Server::start());
        let registry = Registry::on(&index).with_archives_on(&archives);
        registry.module("lib", "1.0", "", &[("x", "module\n"), ("BUILD", EXPORT)]);

        let generated = archives.serve("/generated.txt", "extension\n");
        let extension = format!(
            r#"
def _impl(ctx):
    print({RULE_RAN:?})
    ctx.download({:?}, "x", sha256 = {:?}, canonical_id = "an id")
    ctx.file("BUILD", {EXPORT:?})
    return ctx.repo_metadata(reproducible = True) if hasattr(ctx, "repo_metadata") else None
generate = repository_rule(_impl)
ext = module_extension(lambda ctx: generate(name = "generated"))
"#,
            generated.url, generated.sha256
        );
        let module = "bazel_dep(name = 'lib', version = '1.0')\nuse_repo(use_extension('//:ext.bzl', 'ext'), 'generated')\n";
        let target = "load(':join.bzl', 'join')\njoin(name = 'all_three', srcs = ['@lib//:x', '@patched//:x', '@generated//:x'])";
        workspace.file(".bazelrc", format!("common {}\n", registry.flag()));
        workspace.file("MODULE.bazel", module).file("join.bzl", JOIN);
        workspace
            .file("ext.bzl", extension)
            .file("BUILD", target)
            .file("fix.patch", "--- x\n+++ x\n@@ -1 +1 @@\n-plain\n+patched\n");
        let archive =
            archives.serve("/patched.tar.gz", Archive::of(&[("x", "plain\n"), ("BUILD", EXPORT)]).tar_gz());
        workspace.http_archive("patched", &archive, "patches = ['//:fix.patch']");
        Self { workspace, archives: Some(archives), _index: index }
    }

    /// Builds with the cache in the folder `cache` beside the workspace, and checks the result.
    fn build(&self, cache: &str, flags: &[&str]) -> Outcome {
        let cache = format!("--repository_cache={}", self.workspace.outside(cache).display());
        let outcome = self.workspace.bazel_build(&[&["//:all_three", &cache], flags].concat()).succeeds();
        assert_eq!(read(self.workspace.root.join("bazel-bin/out")), "module\npatched\nextension\n");
        outcome
    }

    fn repofetch(&self, words: &[&str]) -> Outcome {
        self.workspace.run(&[words, &REPOS].concat()).succeeds()
    }
}

bazel_tests!(builds_offline_from_downloads_alone);
fn builds_offline_from_downloads_alone(bazel: &Bazel) {
    let mut project = Project::new(bazel);
    project.repofetch(&["fetch"]);
    project.workspace.run(&["cache", "gc", "--only=contents"]).succeeds();
    project.repofetch(&["prewarm", "--nohand_over"]).omits("fetched @@lib");
    project.archives = None;
    project.build("cache", &["--repository_disable_download"]).mentions(RULE_RAN);
}

bazel_tests!(builds_from_a_mirror_on_disk_and_on_a_server);
fn builds_from_a_mirror_on_disk_and_on_a_server(bazel: &Bazel) {
    let Project { workspace, archives, _index: index } = Project::new(bazel);
    let (registry, server) = (read(workspace.root.join(".bazelrc")), Server::start());
    let mirror = |words: &[&str]| workspace.run(&[&["mirror"], words, &REPOS].concat()).succeeds().stdout;
    // Each machine has the files of the workspace as they are now, and an empty cache.
    let machine = |name: &str, rc: &str| {
        let machine = workspace.checkout(name).with_cache(&format!("{name}.cache")).with_bazel(bazel);
        machine.file(".bazelrc", rc);
        machine
    };
    let without_lock_file = (mirror(&["m"]), machine("unlocked", ""));
    workspace.bazel(&["fetch", "--repo=@lib"]).succeeds();
    workspace.bazel(&["shutdown"]).succeeds();
    let with_lock_file = (mirror(&["m"]), machine("locked", &registry));
    std::fs::remove_file(workspace.root.join("MODULE.bazel.lock")).unwrap();
    crate::mirror::read_a_page(&workspace, &index);
    let served = (mirror(&["m", "--url", &server.url(""), "@page"]), machine("served", &registry));
    crate::mirror::serve_directory(&server, &workspace.root.join("m"));
    drop((archives, index));

    for (flags, machine) in [without_lock_file, with_lock_file, served] {
        let flags = Vec::from_iter(flags.lines());
        machine.bazel_build(&[&["//:all_three"], &flags[..]].concat()).succeeds();
        assert_eq!(read(machine.root.join("bazel-bin/out")), "module\npatched\nextension\n");
        if machine.root.join("pages.bzl").exists() {
            machine.bazel(&[&["fetch", "--repo=@page"], &flags[..]].concat()).succeeds();
        }
        machine.bazel(&["shutdown"]).succeeds();
    }
}

bazel_tests!(fills_a_cache_that_leaves_nothing_to_download);
fn fills_a_cache_that_leaves_nothing_to_download(bazel: &Bazel) {
    let mut project = Project::new(bazel);
    project.build("cache", &[]);
    project.archives = None;
    project
        .repofetch(&["fetch", "--repository_disable_download"])
        .mentions("fetched @@lib")
        .mentions(RULE_RAN);
}

bazel_tests!(builds_from_a_vendor_folder);
fn builds_from_a_vendor_folder(bazel: &Bazel) {
    let mut project = Project::new(bazel);
    project.repofetch(&["vendor", "vendor"]);
    project.archives = None;
    std::fs::remove_dir_all(&project.workspace.cache).unwrap();
    project.build("empty", &["--vendor_dir=vendor"]).omits(RULE_RAN);

    // Bazel notices that a tree is stale, and then has nowhere to fetch it from.
    project.workspace.file("fix.patch", "--- x\n+++ x\n@@ -1 +1 @@\n-plain\n+mended\n");
    let flags = ["//:all_three", "--vendor_dir=vendor", "--repository_disable_download"];
    project.workspace.bazel_build(&flags).fails().mentions("patched");
}

bazel_tests!(vendors_trees_that_serve_us_offline_until_they_are_stale);
fn vendors_trees_that_serve_us_offline_until_they_are_stale(bazel: &Bazel) {
    let mut project = Project::new(bazel);
    let repos = REPOS.map(|repo| format!("--repo={repo}"));
    project.workspace.append(".bazelrc", "common --vendor_dir=vendor\n");
    project.workspace.bazel(&["vendor", &repos[0], &repos[1], &repos[2]]).succeeds();
    project.archives = None;
    let Project { workspace, _index, .. } = project;
    drop(_index);
    let offline = ["--repository_cache=../empty", "--repository_disable_download"];
    let trees =
        workspace.run(&[&["fetch"], &REPOS[..], &offline].concat()).succeeds().omits(RULE_RAN).paths();
    assert!(trees.iter().all(|tree| tree.canonicalize().unwrap().starts_with(workspace.root.join("vendor"))));

    workspace.file("fix.patch", "--- x\n+++ x\n@@ -1 +1 @@\n-plain\n+mended\n");
    assert_eq!(read(workspace.fetch("@patched").join("x")), "mended\n");
}

bazel_tests!(takes_overrides_although_only_a_dependency_names_platforms);
fn takes_overrides_although_only_a_dependency_names_platforms(bazel: &Bazel) {
    let (workspace, server) = (Workspace::new().with_bazel(bazel), Server::start());
    let registry = Registry::on(&server);
    registry.module("platforms", "99", "", &[("BUILD", "")]);
    registry.module("lib", "1", "bazel_dep(name = 'platforms', version = '99')", &[("BUILD", "")]);
    let rc =
        read(workspace.home.join(".bazelrc")).replace("--override_module=platforms=", "--repo_env=UNUSED=");
    write(workspace.home.join(".bazelrc"), rc + &format!("common {}\n", registry.flag()));
    let pinned = "single_version_override(module_name = 'platforms', version = '99')\n";
    for name in ["", "'platforms'", "'aliased'"] {
        let direct = format!("bazel_dep(name = 'platforms', version = '99', repo_name = {name})");
        let module = format!(
            "{pinned}bazel_dep(name = 'lib', version = '1')\n{}",
            if name.is_empty() { "" } else { &direct }
        );
        let lines =
            workspace.file("MODULE.bazel", module).run(&["bazelrc", "@lib", "@@platforms"]).succeeds().stdout;
        assert_eq!(lines.contains("=platforms="), bazel.release.major < 9 || name == "'platforms'");
        workspace.file(".bazelrc", lines).bazel(&["fetch", "--repo=@lib", "--repo=@@platforms"]).succeeds();
    }
}

bazel_tests!(builds_from_overrides);
fn builds_from_overrides(bazel: &Bazel) {
    let project = Project::new(bazel);
    let lines = project.repofetch(&["bazelrc", "--repository_cache=../a \"quoted\" #cache"]).stdout;
    project.workspace.append(".bazelrc", &lines);
    let archives = project.archives.as_ref().unwrap();
    archives.requests();
    project.build("empty", &[]);
    // Under Bazel 7 the rule finds no `repo_metadata`, so its tree is not shared and gets no line.
    let expected = Vec::from_iter((bazel.release.major == 7).then_some("/generated.txt"));
    assert_eq!(archives.requested_paths(), expected);
}
