//! Which results of extensions are shared, and the ways out of one that is wrong.

use std::os::unix::fs::{MetadataExt, symlink};

use serde_json::Value;

use crate::support::{CacheServer, Workspace, files_below, read, snapshot, write};

const SECRET: &str = "s3cr3t";

/// Its `@foo` holds the value of an expression of a reproducible extension, which prints `RAN`.
fn with_extension(expression: &str) -> Workspace {
    let workspace = Workspace::new();
    let text = format!(
        "repo = repository_rule(lambda ctx: ctx.file('x', ctx.attr.text), attrs = {{'text': attr.string()}})
def _impl(ctx):
    print('RAN')
    repo(name = 'foo', text = {expression})
    return ctx.extension_metadata(reproducible = True)
ext = module_extension(_impl)
"
    );
    workspace
        .file("ext.bzl", text)
        .file("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'foo')\n");
    workspace
}

#[track_caller]
fn explained(workspace: &Workspace) -> Value {
    workspace.run(&["explain", "--json", "@foo"]).succeeds().json()["repositories"][0]["extension"].clone()
}

#[test]
fn nothing_of_the_users_own_reaches_the_cache() {
    for expression in [
        "ctx.getenv('TOKEN')",
        "ctx.os.environ['TOKEN']",
        "ctx.os.environ.get('TOKEN')",
        "dict(ctx.os.environ).get('TOKEN')",
        "ctx.read('OUTSIDE/token')",
        "ctx.read('OUTSIDE/token', watch = 'no')",
        "ctx.read(Label('//:link'))",
        "ctx.read(Label('//:.token'), watch = 'no')",
        "ctx.path('OUTSIDE').readdir()[0].basename",
        "ctx.execute(['sh', '-c', 'echo $TOKEN']).stdout",
        "ctx.download('file://OUTSIDE/token', 'got') and ctx.read('got')",
    ] {
        let mut workspace = with_extension(&format!("'-'.join(({expression}).elems())"));
        let outside = workspace.outside("private");
        workspace.file(
            "ext.bzl",
            read(workspace.root.join("ext.bzl")).replace("OUTSIDE", outside.to_str().unwrap()),
        );
        write(outside.join("token"), SECRET);
        symlink(outside.join("token"), workspace.file(".token", SECRET).root.join("link")).unwrap();
        workspace.set_env("TOKEN", SECRET);
        workspace.fetch("@foo");
        assert_eq!(workspace.cached(), [""; 0], "{expression}");
        assert!(explained(&workspace)["not_shared_because"].as_str().unwrap().contains("secret"));
        let [kept] = &files_below(&workspace.output_base.join("extensions"))[..] else {
            panic!("one is kept")
        };
        assert_eq!(kept.metadata().unwrap().mode() & 0o077, 0);
    }
}

#[test]
fn files_of_the_workspace_and_unset_variables_are_no_obstacle() {
    let first = with_extension(
        "ctx.read(Label('//:data')) + ctx.getenv('UNSET', '') + ctx.os.environ.get('DEBUG', '')",
    );
    first.file("data", "text").fetch("@foo");
    let mut second = first.checkout("second");
    second.run(&["fetch", "@foo"]).succeeds().omits("RAN");
    second.set_env("DEBUG", "!");
    assert_eq!(read(second.fetch("@foo").join("x")), "text!");
}

#[test]
fn force_runs_the_extension_again_for_everyone() {
    let first = with_extension("str(ctx.path('UNWATCHED').exists)");
    let unwatched = first.outside("unwatched");
    first.file("ext.bzl", read(first.root.join("ext.bzl")).replace("UNWATCHED", unwatched.to_str().unwrap()));
    let second = first.checkout("second");
    for (arguments, latest) in [(["--force", "@foo"], "True"), (["--force", "--all"], "False")] {
        first.fetch("@foo");
        std::fs::remove_file(&unwatched).unwrap_or_else(|_| write(&unwatched, ""));
        second.run(&[&["fetch"], &arguments[..]].concat()).succeeds().mentions("RAN");
        let fetched = first.run(&["fetch", "@foo"]).succeeds().omits("RAN");
        assert_eq!(read(fetched.paths()[0].join("x")), latest);
    }
}

#[test]
fn force_replaces_a_result_that_holds_an_old_token() {
    let mut workspace = with_extension("ctx.os.environ['TOKEN']");
    workspace.set_env("TOKEN", "old");
    workspace.fetch("@foo");
    workspace.set_env("TOKEN", "new");
    workspace.run(&["fetch", "--force", "@foo"]).succeeds();
    assert_eq!(read(workspace.fetch("@foo").join("x")), "new");
}

#[test]
fn explain_tells_why_the_extension_hit_or_missed() {
    let workspace = with_extension("ctx.read(Label('//:data'))");
    assert_eq!(explained(workspace.file("data", "one"))["nearest"], Value::Null);
    assert_eq!(explained(&workspace)["state"], "hit");
    let changed = explained(workspace.file("data", "two"));
    assert_eq!(
        (&changed["state"], &changed["nearest"]["differences"][0]),
        (&"miss".into(), &"file @@//data".into())
    );
    workspace
        .append("ext.bzl", "# A comment.\n")
        .run(&["explain", "@foo"])
        .succeeds()
        .mentions("has just run")
        .mentions("ext.bzl");
}

#[test]
fn results_are_uploaded_only_under_their_own_flag() {
    let (first, server) = (with_extension("'text'"), CacheServer::serve(&[]));
    let remote = format!("--remote_repository_cache={}", server.url("http"));
    let runs_elsewhere = |name: &str| {
        let other = first.checkout(name).with_cache(&format!("{name}.cache"));
        other.run(&["fetch", "@foo", &remote]).succeeds().stderr.contains("RAN")
    };
    let upload = [&remote, "--remote_repository_cache_upload", "--remote_repository_cache_upload_extensions"];
    first.run(&[&["fetch", "@foo"], &upload[..2]].concat()).succeeds();
    for report in [&["list"][..], &["explain", "@foo"], &["downloads"]] {
        first.run(&[report, &upload[..]].concat()).succeeds();
    }
    assert!(runs_elsewhere("before"));
    first.run(&[&["fetch", "@foo"], &upload[..]].concat()).succeeds();
    assert!(!runs_elsewhere("after"));
}

/// The sample was made by the first release, from an extension that put `$TOKEN` into an attribute.
#[test]
fn a_result_that_passed_no_gate_opens_but_does_not_serve() {
    let sample = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/extension-format-1");
    let mut workspace = Workspace::new();
    for (from, to) in [("workspace", &workspace.root), ("cache", &workspace.cache)] {
        snapshot(&sample.join(from)).into_keys().for_each(|path| {
            write(to.join(&path), std::fs::read(sample.join(from).join(&path)).unwrap());
        });
    }
    workspace.run(&["cache", "verify"]).succeeds().mentions("1 entry");
    workspace.set_env("TOKEN", "mine");
    assert_eq!(read(workspace.fetch("@foo").join("x")), "mine");
}
