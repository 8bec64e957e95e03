//! Real Bazel takes a tree from each way of defining a repository, and it is the tree that Bazel would make.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde_json::json;

use super::{bazel_fetch, fate, prewarm, trees_of_bazel};
use crate::support::{Archive, Bazel, Outcome, Registry, Server, Workspace, bazel_tests, read, write};

const PATCH: &str = "--- a/x\n+++ b/x\n@@ -1 +1 @@\n-plain\n+patched\n";
const LOADS: &str = "'@bazel_tools//tools/build_defs/repo:";

const RULES: &str = r#"
def _impl(ctx):
    print("the rule ran")
    ctx.file("BUILD")
    ctx.file("text", ctx.attr.text + str(Label("//:BUILD")) + ctx.execute(["echo", ctx.name]).stdout)
    if ctx.attr.link:
        ctx.symlink(ctx.attr.link, "link")

own = repository_rule(_impl, attrs = {"text": attr.string(), "link": attr.label()})

def outer(name):
    inner(name)

def inner(name):
    own(name = name, text = "within a macro")
"#;

/// Returns the remote and the commit.
fn git_origin(workspace: &Workspace, module: &str) -> (String, String) {
    let folder = workspace.outside(&format!("origins/{module}"));
    write(folder.join("MODULE.bazel"), format!("module(name = '{module}', version = '1.0')"));
    write(folder.join("x"), "plain\n");
    let script = "touch BUILD; git init -q; git add .; git commit -qm one; git rev-parse HEAD";
    let identity = ["GIT_AUTHOR_NAME", "GIT_COMMITTER_NAME", "EMAIL"].map(|name| (name, "test"));
    let commit =
        Outcome::of(workspace.program("sh").args(["-ec", script]).current_dir(&folder).envs(identity));
    (format!("file://{}", folder.display()), commit.succeeds().stdout.trim().to_owned())
}

/// Prewarms, takes every source away, and compares what Bazel then has with what it makes alone.
fn check(
    workspace: &Workspace,
    bazel: &Bazel,
    archives: Server,
    repos: &[&str],
    fetch: impl Fn(&Workspace) -> Outcome,
) {
    let alone = workspace.checkout("alone").with_cache("other-cache").with_bazel(bazel);
    fetch(&alone);
    let report = prewarm(workspace, repos);
    let left = report["left"].as_array().unwrap();
    assert!(left.iter().all(|repo| repo["reason"].as_str().unwrap().contains("local = True")), "{report:#}");
    drop(archives);
    std::fs::remove_dir_all(workspace.cache.join("content_addressable")).unwrap();
    std::fs::remove_dir_all(workspace.outside("origins")).unwrap();
    fetch(workspace).omits("the rule ran");
    let endings =
        Vec::from_iter(repos.iter().flat_map(|repo| ["", "+", "~"].map(|end| format!("{repo}{end}"))));
    let endings = Vec::from_iter(endings.iter().map(String::as_str));
    let expected = trees_of_bazel(&alone, &endings);
    assert!(expected.len() > 2 * repos.len());
    assert_eq!(trees_of_bazel(workspace, &endings), expected);
}

bazel_tests!(modules_overrides_and_rules);
fn modules_overrides_and_rules(bazel: &Bazel) {
    let (workspace, index, archives) = (Workspace::new().with_bazel(bazel), Server::start(), Server::start());
    let registry = Registry::on(&index).with_archives_on(&archives);
    let files = [("x", "plain\n"), ("BUILD", "")];
    let [_, _, archived, _] =
        ["listed", "patched", "archived", "cloned"].map(|name| registry.module(name, "1.0", "", &files));
    let [(remote, commit), (other_remote, other_commit)] =
        ["cloned", "pinned"].map(|name| git_origin(&workspace, name));
    let source = json!({ "type": "git_repository", "remote": remote, "commit": commit });
    index.serve("/registry/modules/cloned/1.0/source.json", source.to_string());
    let (zip, file) = (
        archives.serve("/a.zip", Archive::of(&files).executable("run", "").zip()),
        archives.serve("/f", "f"),
    );
    let text = if bazel.release.major == 7 { "ASCII" } else { "日本 \u{2028}" };
    let module = format!(
        "[bazel_dep(name = name, version = '1.0') for name in ['listed', 'patched', 'archived', 'cloned', 'pinned']]
single_version_override(module_name = 'patched', patches = ['//:fix.patch'], patch_strip = 1)
archive_override(module_name = 'archived', urls = ['{}'], integrity = '{}', patches = ['//:fix.patch'], patch_strip = 1)
git_override(module_name = 'pinned', remote = '{other_remote}', commit = '{other_commit}')
archive = use_repo_rule({LOADS}http.bzl', 'http_archive')
archive(name = 'zipped', url = '{}', sha256 = '{}', patch_cmds = ['echo more >> x'], build_file = '//:BUILD')
file = use_repo_rule({LOADS}http.bzl', 'http_file')
file(name = 'single', url = '{}', sha256 = '{}', executable = True)
git = use_repo_rule({LOADS}git.bzl', 'git_repository')
git(name = 'checked_out', remote = '{remote}', commit = '{commit}', patches = ['//:fix.patch'], patch_args = ['-p1'])
own = use_repo_rule('//:rules.bzl', 'own')
own(name = 'linking', text = '{text}', link = '@listed//:x')",
        archived.url, archived.integrity(), zip.url, zip.sha256, file.url, file.sha256
    );
    workspace.file("MODULE.bazel", module).file("rules.bzl", RULES).file("fix.patch", PATCH);
    workspace.file(".bazelrc", format!("common {}", registry.flag()));
    let repos = [
        "@listed",
        "@patched",
        "@archived",
        "@cloned",
        "@pinned",
        "@zipped",
        "@single",
        "@checked_out",
        "@linking",
    ];
    check(&workspace, bazel, archives, &repos, |workspace| bazel_fetch(workspace, &repos));
}

bazel_tests!(a_workspace_file: bazel_7, bazel_8);
fn a_workspace_file(bazel: &Bazel) {
    let (workspace, archives) = (Workspace::new().with_bazel(bazel), Server::start());
    let (remote, commit) = git_origin(&workspace, "cloned");
    let archive = archives.serve("/a.tar.gz", Archive::of(&[("x", "plain\n"), ("BUILD", "")]).tar_gz());
    let file = format!(
        "load({LOADS}http.bzl', 'http_archive')
load({LOADS}git.bzl', 'git_repository')
load({LOADS}utils.bzl', 'maybe')
load('//:rules.bzl', 'outer', 'own')
http_archive(name = 'direct', url = '{url}', sha256 = '{sha256}', patches = ['//:fix.patch'], patch_args = ['-p1'])
maybe(http_archive, name = 'perhaps', url = '{url}', sha256 = '{sha256}', strip_prefix = None)
git_repository(name = 'cloned', remote = '{remote}', commit = '{commit}')
own(name = 'mapped', link = '@direct//:x', repo_mapping = {{'@a': '@b'}})
outer('wrapped')",
        url = archive.url,
        sha256 = archive.sha256
    );
    // With this file, Bazel adds no text of its own, which in release 8 needs whole rulesets.
    workspace
        .file("WORKSPACE.bzlmod", file)
        .file("WORKSPACE", "")
        .file("rules.bzl", RULES)
        .file("fix.patch", PATCH);
    workspace.file(".bazelrc", "");
    let rc = workspace.home.join(".bazelrc");
    let enable = |rc: PathBuf| {
        write(&rc, read(&rc).replace("'--noenable_workspace'", "") + "common --enable_workspace\n")
    };
    enable(rc);
    let repos = ["@direct", "@perhaps", "@cloned", "@mapped", "@wrapped"];
    check(&workspace, bazel, archives, &repos, |workspace| {
        enable(workspace.home.join(".bazelrc"));
        bazel_fetch(workspace, &repos)
    });
}

bazel_tests!(what_bazel_adds_to_the_workspace_file_is_defined: bazel_7);
fn what_bazel_adds_to_the_workspace_file_is_defined(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    write(
        workspace.home.join(".bazelrc"),
        read(workspace.home.join(".bazelrc")) + "common --enable_workspace --noenable_bzlmod\n",
    );
    workspace.file("WORKSPACE", "");
    assert!(read(workspace.fetch("@platforms").join("os/BUILD")).contains("linux"));
    let repos = ["@local_config_cc_toolchains", "@local_config_xcode", "@host_platform"];
    assert_eq!(fate(&prewarm(&workspace, &repos), "cc_toolchains"), "output_base");
    let marker = workspace.bazel_output_base().join("external/@local_config_xcode.marker");
    let ours = marker.metadata().unwrap().ino();
    workspace.bazel(&["query", "@local_config_xcode//:all"]).succeeds();
    assert_eq!((marker.metadata().unwrap().ino(), marker.metadata().unwrap().mode() & 0o777), (ours, 0o600));
    workspace.run(&["fetch", "@remote_coverage_tools"]).fails().mentions("coverage_output_generator");
}
