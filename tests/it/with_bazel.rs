//! Real Bazel takes the downloads, vendor folders and overrides that repofetch prepared, and the other way round.

use crate::support::{Archive, Bazel, Outcome, Registry, Server, Workspace, bazel_tests, read};

const JOIN: &str = r#"
def _impl(ctx):
    out = ctx.actions.declare_file("out")
    paths = [file.path for file in [out] + ctx.files.srcs]
    ctx.actions.run_shell(inputs = ctx.files.srcs, outputs = [out], arguments = paths, command = "cat $2 $3 $4 >$1")
    return DefaultInfo(files = depset([out]))

join = rule(_impl, attrs = {"srcs": attr.label_list(allow_files = True)})
"#;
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
}

bazel_tests!(builds_from_overrides);
fn builds_from_overrides(bazel: &Bazel) {
    let mut project = Project::new(bazel);
    let lines = project.repofetch(&["bazelrc", "--repository_cache=../a \"quoted\" #cache"]).stdout;
    project.workspace.append(".bazelrc", &lines);
    project.archives = None;
    project.build("empty", &[]).omits(RULE_RAN);
}
