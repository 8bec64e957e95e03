//! Scripts rely on the fields that `--json` prints, so each command's are compared with `testdata/json-fields`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::{
    Archive, Bazel, CacheServer, Registry, Server, Workspace, bazel_tests, read, sha256, tamper, wait_until,
    write,
};

/// The keys of these objects are the user's names, and no fields of ours.
const MAPS: [&str; 3] = [".last_month.bazel_fetched", ".overrides", ".repositories[].attributes"];

/// No test runs on this platform, so a rule that runs a program cannot be fetched for it.
const FOREIGN_PLATFORM: &str = "--platform=windows/aarch64";

fn snapshots() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/json-fields")
}

fn is_recording() -> bool {
    std::env::var_os("REPOFETCH_RECORD").is_some()
}

/// Adds the type of each value to `fields`, under its path. All of `values` were found at `path`.
fn collect_types(path: &str, values: &[&Value], fields: &mut BTreeMap<String, BTreeSet<&'static str>>) {
    if values.is_empty() {
        return;
    }
    fields.entry(path.to_owned()).or_default().extend(values.iter().map(|value| type_of(value)));

    let items = Vec::from_iter(values.iter().filter_map(|value| value.as_array()).flatten());
    collect_types(&format!("{path}[]"), &items, fields);

    let objects = Vec::from_iter(values.iter().filter_map(|value| value.as_object()));
    if MAPS.contains(&path) {
        let members = Vec::from_iter(objects.iter().flat_map(|object| object.values()));
        return collect_types(&format!("{path}.*"), &members, fields);
    }
    for key in BTreeSet::from_iter(objects.iter().flat_map(|object| object.keys())) {
        let path = format!("{path}.{key}");
        let members = Vec::from_iter(objects.iter().filter_map(|object| object.get(key)));
        collect_types(&path, &members, fields);
        if members.len() < objects.len() {
            fields.entry(path).or_default().insert("absent");
        }
    }
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// Compares the fields of all `outputs` together with the snapshot `name`, or records that anew.
#[track_caller]
fn assert_fields(name: &str, outputs: &[Value]) {
    let mut fields = BTreeMap::new();
    collect_types("", &Vec::from_iter(outputs), &mut fields);
    let mut found = String::new();
    for (path, types) in fields {
        let path = path.strip_prefix('.').unwrap_or(&path);
        found += &format!(".{path}: {}\n", Vec::from_iter(types).join(" | "));
    }
    let snapshot = snapshots().join(format!("{name}.txt"));
    if is_recording() {
        return write(snapshot, found);
    }
    let expected = read(snapshot);
    let only_in = |one: &str, other: &str| {
        let other = BTreeSet::from_iter(other.lines());
        String::from_iter(one.lines().filter(|line| !other.contains(line)).map(|line| format!("{line}\n")))
    };
    assert!(
        found == expected,
        "the JSON fields of `{name}` have changed. If that is meant, record them with REPOFETCH_RECORD=1.\n\
         --- gone\n{}--- new\n{}",
        only_in(&expected, &found),
        only_in(&found, &expected),
    );
}

/// Runs a command with `--json`. It may fail, since failures have fields of their own.
#[track_caller]
fn json(workspace: &Workspace, args: &[&str]) -> Value {
    workspace.run(&[args, &["--json"]].concat()).json()
}

/// Returns a workspace with a repository of each kind that the commands tell apart, and the server of its downloads.
fn varied_workspace() -> (Workspace, Server) {
    let (workspace, server) = (Workspace::new(), Server::start());
    let registry = Registry::on(&server);
    registry.module("base", "1.0", "", &[]);
    registry.module("lib", "1.0", "bazel_dep(name = 'base', version = '1.0')", &[]);
    workspace.file(".bazelrc", format!("common {}\n", registry.flag()));
    workspace.file("MODULE.bazel", "bazel_dep(name = 'lib', version = '1.0')\n");

    workspace.file("data", "one").shared_rule("shared", "ctx.file('x', ctx.read(Label('//:data')))");
    workspace.rule("program", "ctx.execute(['true'])\nctx.file('x')");
    workspace.rule("system", "ctx.symlink('/usr/bin/env', 'env')");
    server.serve("/unpinned", "text");
    let rewrite = format!("rewrite files.test/(.*) {}$1\n", server.url("/"));
    workspace.append(workspace.downloader_config.to_str().unwrap(), &rewrite);
    workspace.rule("unpinned", "ctx.download('https://files.test/unpinned', 'x')");

    define_extension(&workspace, "old = 'a', both = 'a'");
    workspace.append("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'generated')\n");
    (workspace, server)
}

/// Writes an extension that reads `//:data`, and defines `@generated` with these `attributes`.
fn define_extension(workspace: &Workspace, attributes: &str) {
    let code = format!(
        "load('//:generated.bzl', 'generate')\n\
         def _impl(ctx):\n    ctx.read(Label('//:data'))\n    generate(name = 'generated', {attributes})\n\
         ext = module_extension(_impl)\n"
    );
    workspace.file("ext.bzl", code).file(
        "generated.bzl",
        "generate = repository_rule(\n\
         lambda ctx: ctx.file('x'), attrs = {name: attr.string() for name in ['old', 'both', 'new']})\n",
    );
}

/// Adds `@broken`, whose rule fails, `@invalid`, whose rule cannot be loaded, and an extension that fails.
fn add_failures(workspace: &Workspace) {
    workspace.rule("broken", "fail('on purpose')").rule("invalid", "(");
    workspace.file("failing.bzl", "failing = module_extension(lambda ctx: fail('on purpose'))\n");
    workspace.append("MODULE.bazel", "use_extension('//:failing.bzl', 'failing')\n");
}

#[test]
fn every_command_has_a_snapshot() {
    // The other tests may not have written their snapshots yet.
    if is_recording() {
        return;
    }
    let prints_no_json = ["bazel", "completions", "help", "man", "run"];
    let commands = |parent: &[&str]| {
        let help = Workspace::new().run(&[parent, &["--help"]].concat()).succeeds().stdout;
        let section = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let rows = section.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
        let names = Vec::from_iter(rows.map(|row| row.split_whitespace().next().unwrap().to_owned()));
        assert!(!names.is_empty(), "no commands in: {help}");
        names.into_iter().filter(|name| !prints_no_json.contains(&name.as_str())).collect::<Vec<_>>()
    };
    let of_cache = commands(&["cache"]).into_iter().map(|name| format!("cache-{name}"));
    for name in commands(&[]).into_iter().filter(|name| name != "cache").chain(of_cache) {
        assert!(snapshots().join(format!("{name}.txt")).is_file(), "no test guards the JSON of `{name}`");
    }
}

#[test]
fn fetch() {
    let (workspace, _server) = varied_workspace();
    add_failures(&workspace);
    assert_fields("fetch", &[json(&workspace, &["fetch", "--all", "--keep_going"])]);

    workspace.shared_rule("changing", "ctx.execute(['sh', '-c', 'echo $$ > x'])");
    let check = json(&workspace, &["fetch", "--check_reproducible", "@shared", "@changing", "@broken"]);
    assert_fields("fetch-check-reproducible", &[check]);
}

#[test]
fn prewarm() {
    let (workspace, _server) = varied_workspace();
    add_failures(&workspace);
    workspace.file("repofetch.repos", "@program\n@gone\n");
    let listed = json(&workspace, &["prewarm", FOREIGN_PLATFORM]);
    assert_fields("prewarm", &[listed, json(&workspace, &["prewarm", "--all"])]);
}

#[test]
fn learn() {
    let workspace = Workspace::new();
    let output_base = workspace.bazel_output_base();
    for file in ["DO_NOT_BUILD_HERE", "external/lib+/REPO.bazel", "external/@lib+.marker"] {
        write(output_base.join(file), "");
    }
    workspace.file(".bazelrc", format!("startup --output_base={}\n", output_base.display()));
    assert_fields("learn", &[json(&workspace, &["learn"])]);
}

#[test]
fn mirror() {
    let (workspace, _server) = varied_workspace();
    let outputs = [
        json(&workspace, &["mirror", "../pinned", "@lib"]),
        json(&workspace, &["mirror", "../all"]),
        json(&workspace, &["mirror", "../foreign", FOREIGN_PLATFORM]),
    ];
    assert_fields("mirror", &outputs);
}

#[test]
fn vendor() {
    let (workspace, _server) = varied_workspace();
    let first = json(&workspace, &["vendor", "../vendor"]);
    let module = read(workspace.root.join("MODULE.bazel"));
    workspace.file("MODULE.bazel", module.replace("make_shared(name = \"shared\")", ""));
    assert_fields("vendor", &[first, json(&workspace, &["vendor", "../vendor"])]);
}

#[test]
fn bazelrc_downloads_modules_and_graph() {
    let (workspace, _server) = varied_workspace();
    for command in ["bazelrc", "downloads", "modules", "graph"] {
        assert_fields(command, &[json(&workspace, &[command])]);
    }
}

#[test]
fn list() {
    let (workspace, _server) = varied_workspace();
    add_failures(&workspace);
    assert_fields("list", &[json(&workspace, &["list"])]);
}

#[test]
fn explain() {
    let (workspace, _server) = varied_workspace();
    let remote = CacheServer::serve(&[]);
    let remote_flag = format!("--remote_repository_cache={}", remote.url("http"));
    let explain = || json(&workspace, &["explain", "@bazel_tools", "@shared", "@generated", &remote_flag]);
    let before_a_fetch = explain();
    workspace.run(&["fetch", "@shared", "@generated"]).succeeds();
    let after_a_fetch = explain();
    workspace.file("data", "two");
    define_extension(&workspace, "both = 'b', new = 'b'");
    let after_an_edit = explain();

    // The cache keeps the result of a reproducible extension, so a new output base can be compared with that.
    let code = read(workspace.root.join("ext.bzl"));
    let reproducible = "    return ctx.extension_metadata(reproducible = True)\next =";
    workspace.file("ext.bzl", code.replace("ext =", reproducible)).fetch("@generated");
    workspace.file("data", "three").run(&["clean"]).succeeds();
    assert_fields("explain", &[before_a_fetch, after_a_fetch, after_an_edit, explain()]);
}

#[test]
fn stats() {
    let (workspace, _server) = varied_workspace();
    let remote = CacheServer::serve(&[]);
    let remote_flag = format!("--remote_repository_cache={}", remote.url("http"));
    let before_a_run = json(&workspace, &["stats"]);

    // The last run then takes a tree from a rule, one from the cache and one from the remote cache.
    let other_machine = workspace.checkout("other").with_cache("other.cache");
    other_machine.run(&["fetch", "@shared", &remote_flag, "--remote_repository_cache_upload"]).succeeds();
    workspace.checkout("second").fetch("@lib");
    workspace.run(&["fetch", "@program", "@lib", "@shared", &remote_flag]).succeeds();
    assert_fields("stats", &[before_a_run, json(&workspace, &["stats"])]);
}

#[test]
fn doctor() {
    let workspace = Workspace::new();
    let without_wrapper = json(&workspace, &["doctor"]);
    workspace.executable("tools/bazel", "#!/bin/sh\n");
    assert_fields("doctor", &[without_wrapper, json(&workspace, &["doctor"])]);
}

#[test]
fn clean() {
    let workspace = Workspace::new();
    workspace.rule("a", "ctx.file('x')").fetch("@a");
    write(workspace.output_base.join("letter"), "");
    assert_fields("clean", &[json(&workspace, &["clean"])]);
}

#[test]
fn serve() {
    let workspace = Workspace::new();
    let server = workspace.spawn(&["serve", "--dir=../store", "--listen=127.0.0.1:0", "--json"]);
    wait_until("the server listens", || {
        server.stdout().ends_with("}\n") || server.stderr().contains("error")
    });
    assert_fields("serve", &[serde_json::from_str(&server.stdout()).unwrap()]);
}

/// Returns a workspace with our entries, one of Bazel's, downloads, and the output base of a deleted checkout.
fn with_filled_cache() -> Workspace {
    let (workspace, server) = varied_workspace();
    workspace.http_archive("archive", &server.serve("/a.tar", Archive::of(&[("x", "")]).tar()), "");
    // Only the output bases in the usual directory are found.
    let flags = format!(
        "common --repository_cache={} --output_user_root={} --downloader_config={}\n",
        workspace.cache.display(),
        workspace.outside("user-root").display(),
        workspace.downloader_config.display()
    );
    let deleted = workspace.checkout("deleted");
    for checkout in [&deleted, &workspace] {
        write(checkout.home.join(".repofetchrc"), &flags);
        checkout.run(&["fetch", "@shared", "@archive", "@lib"]).succeeds();
    }
    fs_err::remove_dir_all(&deleted.root).unwrap();

    let key = sha256("of Bazel");
    let tree = workspace.cache.join("contents").join(&key).join("0b9f7c52-3d1e-4a67-9c1d-5e8f2a4b6c70");
    write(tree.join("BUILD"), "");
    write(tree.with_extension("recorded_inputs"), key + "\n");
    workspace
}

#[test]
fn cache() {
    let workspace = with_filled_cache();
    let cache = |args: &[&str]| json(&workspace, &[&["cache"], args].concat());
    assert_fields("cache-info", &[cache(&["info"]), cache(&["info", "--repository_cache_max_size=1G"])]);
    assert_fields("cache-list", &[cache(&["list"])]);
    assert_fields("cache-list-all", &[cache(&["list", "--all"])]);
    assert_fields("cache-gc", &[cache(&["gc", "--repository_cache_ttl=0", "--dry_run"])]);
    assert_fields("cache-remove", &[cache(&["remove", "archive"])]);
    tamper(&workspace.fetch("@shared").join("x"), "two");
    assert_fields("cache-verify", &[cache(&["verify"])]);

    write(workspace.outside("disk/cas/00").join("0".repeat(64)), "");
    assert_fields(
        "cache-gc-disk-cache",
        &[cache(&["gc", "--disk_cache=../disk", "--disk_cache_max_size=1M"])],
    );
}

bazel_tests!(with_real_bazel: bazel_9);
fn with_real_bazel(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    workspace.shared_rule("shared", "ctx.file('BUILD')").rule("own", "ctx.file('BUILD')");
    workspace.rule("unlisted", "ctx.file('BUILD')");
    workspace.file("local.bzl", "local = repository_rule(lambda ctx: ctx.file('BUILD'), local = True)\n");
    workspace.append("MODULE.bazel", "use_repo_rule('//:local.bzl', 'local')(name = 'local')\n");

    let repos = ["@shared", "@own", "@local"];
    assert_fields("prewarm-with-bazel", &[json(&workspace, &[&["prewarm"], &repos[..]].concat())]);
    workspace.run(&["prewarm", "@shared", "@own"]).succeeds();
    let after_prewarm = json(&workspace, &["stats"]);
    assert_fields("explain-with-bazel", &[json(&workspace, &[&["explain"], &repos[..]].concat())]);
    assert_fields("doctor-with-bazel", &[json(&workspace, &["doctor"])]);

    // A second checkout finds `@shared` in the contents cache, and leaves `@unlisted` and `@local` to Bazel.
    let second = workspace.checkout("second").with_bazel(bazel);
    second.file("repofetch.repos", "@shared\n@local\n");
    second.file("app/BUILD", "filegroup(name = 'app', srcs = ['@unlisted//:BUILD', '@local//:BUILD'])");
    second.run(&["bazel", "--nosystem_rc", "query", "deps(//app)"]).succeeds();
    let stats = || json(&second, &["stats"]);
    wait_until("the launcher has seen Bazel end", || stats()["last_run"]["bazel_fetched"].is_array());
    assert_fields("stats-with-bazel", &[after_prewarm, stats()]);
}
