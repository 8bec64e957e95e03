//! Extensions: we use the pins that Bazel wrote, and Bazel uses the results that we wrote.

use super::{bazel_fetch, prewarm, tree_of_bazel};
use crate::support::{Bazel, Registry, Server, Workspace, bazel_tests, read};

const RAN: &str = "the extension ran";

const EXTENSION: &str = r#"
load("@bazel_tools//tools/build_defs/repo:utils.bzl", "maybe")

def _repo(ctx):
    ctx.file("BUILD")
    ctx.file("out", "%s %s" % (ctx.attr.text, ctx.attr.file))

repo = repository_rule(_repo, attrs = {"text": attr.string(default = "none"), "file": attr.label()})

def _ext(ctx):
    print("the extension ran")
    tags = [tag.text for module in ctx.modules for tag in module.tags.tag]
    data = ctx.read(ctx.modules[0].tags.tag[0].file)
    maybe(repo, name = "made", text = "@@%s %s %s" % (tags, data, ctx.getenv("TASTE")), file = "@other//:BUILD")
    repo(name = "other", text = None)
    repo(name = "replaced")
    return ctx.extension_metadata(reproducible = REPRODUCIBLE, root_module_direct_deps = ["made"], root_module_direct_dev_deps = [])

tag = tag_class({"text": attr.string(), "file": attr.label(), "number": attr.int()})
ext = module_extension(_ext, tag_classes = {"tag": tag}, os_dependent = True, environ = ["DECLARED"])
"#;

/// Two modules use the extension, and the root replaces one of its repositories.
fn workspace(bazel: &Bazel, server: &Server, is_reproducible: bool) -> Workspace {
    let (workspace, registry) = (Workspace::new().with_bazel(bazel), Registry::on(server));
    let code = EXTENSION.replace("REPRODUCIBLE", if is_reproducible { "True" } else { "False" });
    let own_use = "use_extension(':ext.bzl', 'ext').tag(text = \"'é'\")";
    // Bazel 7 writes text from a module file in another encoding than text from elsewhere.
    let own_use = own_use.replace('é', if bazel.release.major == 7 { "e" } else { "é" });
    registry.module("rules", "1.0", &own_use, &[("BUILD", ""), ("ext.bzl", &code)]);
    let module = "module(name = 'root', version = '2.0')
bazel_dep(name = 'rules', version = '1.0', repo_name = 'named')
ext = use_extension('@named//:ext.bzl', 'ext')
ext.tag(text = '@@text', file = '//:data')
use_extension('@named//:ext.bzl', 'ext', dev_dependency = True).tag(number = 3)
override_repo(ext, replaced = 'named')
use_repo(ext, 'made')\n";
    workspace.file("MODULE.bazel", module).file("data", "one");
    workspace.file(".bazelrc", format!("common {} --repo_env=TASTE=sweet\n", registry.flag()));
    workspace
}

bazel_tests!(a_pin_holds_until_what_it_covers_changes);
fn a_pin_holds_until_what_it_covers_changes(bazel: &Bazel) {
    let server = Server::start();
    let workspace = workspace(bazel, &server, false);
    bazel_fetch(&workspace, &["@made"]).mentions(RAN);
    let ours =
        workspace.run(&["fetch", "@made", "--lockfile_mode=error"]).succeeds().omits(RAN).paths().remove(0);
    assert_eq!(read(ours.join("out")), read(tree_of_bazel(&workspace, "made").join("out")));

    let module = read(workspace.root.join("MODULE.bazel"));
    for (file, text, reason) in [
        ("data", "two".to_owned(), "the file @@//data has changed"),
        ("MODULE.bazel", module.replace("number = 3", "number = 4"), "its usages have changed"),
        (".repofetchrc", "common --repo_env=DECLARED=1".to_owned(), "the variable DECLARED has changed"),
    ] {
        let edited = workspace.checkout(&file.replace('.', "_")).with_bazel(bazel);
        edited
            .file(file, text)
            .run(&["fetch", "@made", "--lockfile_mode=error"])
            .fails()
            .mentions(reason)
            .omits(RAN);
        edited.run(&["fetch", "@made"]).succeeds().mentions(RAN);
    }
}

bazel_tests!(bazel_takes_the_result_of_a_reproducible_extension: bazel_8, bazel_9);
fn bazel_takes_the_result_of_a_reproducible_extension(bazel: &Bazel) {
    let server = Server::start();
    let workspace = workspace(bazel, &server, true);
    let alone = workspace.checkout("alone").with_cache("other-cache").with_bazel(bazel);
    bazel_fetch(&alone, &["@made"]);
    prewarm(&workspace, &["@made"]);
    let pins = |workspace: &Workspace| {
        let file = read(workspace.bazel_output_base().join("MODULE.bazel.lock"));
        serde_json::from_str::<serde_json::Value>(&file).unwrap()["moduleExtensions"].take()
    };
    assert_eq!(pins(&workspace), pins(&alone));
    bazel_fetch(&workspace, &["@made"]).omits(RAN);
    workspace.file("data", "two");
    bazel_fetch(&workspace, &["@made"]).mentions(RAN);
}
