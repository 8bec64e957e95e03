//! Real Bazel takes what repofetch prepared, and the other way round. These run if `bazel` is on the `PATH`.

use std::process::Command;

use crate::support::{Archive, Outcome, Registry, Server, Workspace, has_peer, read, write};

/// What `@bazel_tools` depends on in Bazel 7.7. The target needs none of them.
const TOOLS_DEPS: [(&str, &str); 10] = [
    ("apple_support", "1.23.1"),
    ("buildozer", "7.1.2"),
    ("platforms", "0.0.9"),
    ("protobuf", "3.19.6"),
    ("rules_cc", "0.0.11"),
    ("rules_java", "7.6.5"),
    ("rules_license", "0.0.3"),
    ("rules_proto", "4.0.0"),
    ("rules_python", "0.22.1"),
    ("zlib", "1.3.1.bcr.3"),
];
/// Debian's Bazel brings its own copies of the others.
const NOT_BUNDLED: [&str; 4] = ["apple_support", "buildozer", "protobuf", "zlib"];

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
    fn new() -> Option<Self> {
        has_peer("bazel").then_some(())?;
        let (workspace, index, archives) = (Workspace::new(), Server::start(), Server::start());
        let registry = Registry::on(&index).with_archives_on(&archives);
        registry.module("lib", "1.0", "", &[("x", "module\n"), ("BUILD", EXPORT)]);
        let mut bazelrc = format!("common {} --noenable_workspace\n", registry.flag());
        for (name, version) in TOOLS_DEPS {
            registry.module(name, version, "", &[]);
        }
        for name in NOT_BUNDLED {
            write(workspace.outside(name).join("MODULE.bazel"), format!("module(name = '{name}')"));
            bazelrc += &format!("common --override_module={name}={}\n", workspace.outside(name).display());
        }
        bazelrc +=
            &format!("common --experimental_downloader_config={}\n", workspace.downloader_config.display());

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
        let target = "genrule(name = 'all_three', srcs = ['@lib//:x', '@patched//:x', '@generated//:x'], outs = ['out'], cmd = 'cat $(SRCS) > $@')";
        workspace.file(".bazelrc", bazelrc).file(".bazelversion", "7.7.1\n").file("MODULE.bazel", module);
        workspace
            .file("ext.bzl", extension)
            .file("BUILD", target)
            .file("fix.patch", "--- x\n+++ x\n@@ -1 +1 @@\n-plain\n+patched\n");
        let archive =
            archives.serve("/patched.tar.gz", Archive::of(&[("x", "plain\n"), ("BUILD", EXPORT)]).tar_gz());
        workspace.http_archive("patched", &archive, "patches = ['//:fix.patch']");
        Some(Self { workspace, archives: Some(archives), _index: index })
    }

    fn bazel(&self) -> Command {
        let mut bazel = self.workspace.program("bazel");
        bazel.arg(format!("--output_base={}", self.workspace.outside("bazel").display()));
        bazel.args([
            "--batch",
            "--host_jvm_args=-XX:TieredStopAtLevel=1",
            "--host_jvm_args=-XX:+UseSerialGC",
        ]);
        bazel
    }

    /// Builds with the cache in the folder `cache` beside the workspace, and checks the result.
    fn build(&self, cache: &str, flags: &[&str]) -> Outcome {
        let cache = format!("--repository_cache={}", self.workspace.outside(cache).display());
        let outcome =
            Outcome::of(self.bazel().args(["build", "//:all_three", &cache]).args(flags)).succeeds();
        assert_eq!(read(self.workspace.root.join("bazel-bin/out")), "module\npatched\nextension\n");
        outcome
    }

    fn repofetch(&self, words: &[&str]) -> Outcome {
        self.workspace.run(&[words, &REPOS].concat()).succeeds()
    }
}

#[test]
fn real_bazel_builds_offline_after_prewarm() {
    let Some(mut project) = Project::new() else { return };
    project.repofetch(&["fetch"]);
    project.workspace.run(&["cache", "gc", "--only=contents"]).succeeds();
    project.repofetch(&["prewarm"]).mentions("3 hit");
    project.archives = None;
    project.build("cache", &["--repository_disable_download"]).mentions(RULE_RAN);
}

#[test]
fn real_bazel_fills_a_cache_that_leaves_nothing_to_download() {
    let Some(mut project) = Project::new() else { return };
    project.build("cache", &[]);
    project.archives = None;
    project
        .repofetch(&["fetch", "--repository_disable_download"])
        .mentions("fetched @@lib~")
        .mentions(RULE_RAN);
}

#[test]
fn real_bazel_builds_from_a_vendor_folder() {
    let Some(mut project) = Project::new() else { return };
    project.repofetch(&["vendor", "vendor"]);
    project.archives = None;
    std::fs::remove_dir_all(&project.workspace.cache).unwrap();
    project.build("empty", &["--vendor_dir=vendor"]).omits(RULE_RAN);
}

#[test]
fn real_bazel_builds_from_overrides() {
    let Some(mut project) = Project::new() else { return };
    let lines = project.repofetch(&["bazelrc", "--repository_cache=../a \"quoted\" #cache"]).stdout;
    project.workspace.append(".bazelrc", &lines);
    project.archives = None;
    project.build("empty", &[]).omits(RULE_RAN);
}
