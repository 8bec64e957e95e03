//! Modules, registries, extensions and the lock file.

mod extensions;
mod lockfile;
mod overrides;
mod registries;
mod releases;
mod selection;

use crate::support::{Registry, Workspace};

/// A workspace that uses `registry`, with this `MODULE.bazel`.
fn workspace(registry: &Registry, module: &str) -> Workspace {
    let workspace = Workspace::new();
    workspace
        .file(".bazelrc", format!("common {}\n", registry.flag()))
        .file("MODULE.bazel", format!("{module}\n"));
    workspace
}

fn dep(name: &str, version: &str) -> String {
    format!("bazel_dep(name = '{name}', version = '{version}')\n")
}

/// The selected versions, sorted.
#[track_caller]
fn selected(workspace: &Workspace) -> String {
    let mut lines: Vec<_> =
        workspace.run(&["modules"]).succeeds().stdout.lines().map(str::to_owned).collect();
    lines.sort();
    lines.join(" ")
}

/// An extension in `ext.bzl` with the tag class `item`. `make(name, text, file)` defines a repository with a file `out`.
fn extension(body: &str) -> String {
    let body: String = body.lines().map(|line| format!("    {line}\n")).collect();
    format!(
        "def _make(ctx):
    ctx.file('BUILD')
    ctx.file('out', ctx.attr.text + (ctx.read(ctx.attr.file) if ctx.attr.file else ''))

make = repository_rule(_make, attrs = {{'text': attr.string(), 'file': attr.label()}})

def _ext(ctx):
    print('EVALUATED')
{body}
ext = module_extension(_ext, tag_classes = {{'item': tag_class({{'text': attr.string(), 'file': attr.label()}})}})
"
    )
}

const USE_FOO: &str = "ext = use_extension('//:ext.bzl', 'ext')\nuse_repo(ext, 'foo')\n";

/// Serves empty modules for all that `@bazel_tools` depends on in Bazel 7, 8 or 9.
fn serve_tools_deps(registry: &Registry) {
    let versions = "rules_cc 0.0.11 0.0.16 0.1.1 0.2.14, rules_java 7.6.5 8.6.1 8.14.0 9.0.3, rules_license 0.0.3 1.0.0, \
        rules_proto 4.0.0 7.0.2, rules_python 0.22.1 0.40.0 1.7.0, buildozer 7.1.2 8.2.1, platforms 0.0.9 0.0.10 0.0.11 1.0.0, \
        protobuf 3.19.6 29.0 33.4, zlib 1.3.1.bcr.3 1.3.1.bcr.5, apple_support 1.23.1, bazel_features 1.21.0 1.30.0, \
        rules_shell 0.2.0 0.6.1";
    for (name, versions) in versions.split(", ").filter_map(|line| line.split_once(' ')) {
        versions.split(' ').for_each(|version| _ = registry.module(name, version, "", &[]));
    }
}
