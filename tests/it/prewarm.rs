//! `prewarm`, and `cache gc --keep_workspace` after it.

use std::fs;

use crate::support::{Archive, Fault, Outcome, Registry, Served, Server, Workspace, read};

/// Not the platform that the tests run on.
const FOREIGN: &str = if cfg!(target_arch = "aarch64") { "linux/riscv64" } else { "linux/aarch64" };

fn archive(server: &Server, name: &str) -> Served {
    server.serve(&format!("/{name}.tar.gz"), Archive::of(&[("x", name)]).tar_gz())
}

fn is_cached(workspace: &Workspace, served: &Served) -> bool {
    workspace.cache.join("content_addressable/sha256").join(&served.sha256).join("file").exists()
}

fn cached_names(workspace: &Workspace) -> Vec<String> {
    let entries = workspace.run(&["cache", "list", "--json"]).succeeds().json();
    let mut names: Vec<_> =
        entries.as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap().to_owned()).collect();
    names.sort();
    names
}

/// Defines `@tool`, which unpacks one archive on the foreign platform and another anywhere else.
fn add_tool(workspace: &Workspace, server: &Server) {
    let [foreign, host] =
        ["foreign", "host"].map(|name| archive(server, name)).map(|served| (served.url, served.sha256));
    let arch = FOREIGN.strip_prefix("linux/").unwrap();
    let body = format!(
        "url, sha256 = {foreign:?} if ctx.os.arch == {arch:?} else {host:?}\nctx.download_and_extract(url, sha256 = sha256)"
    );
    workspace.shared_rule("tool", &body);
}

#[test]
fn goes_on_past_failures_and_says_what_is_left() {
    let (server, workspace) = (Server::start(), Workspace::new());
    workspace.rule("bad", "fail('no luck')").http_archive("good", &archive(&server, "good"), "");
    workspace.rule("probe", "ctx.file('x', ctx.execute(['true']).stdout)");
    workspace.rule("loose", &format!("ctx.download('file://{}/BUILD', 'x')", workspace.root.display()));
    let summary = workspace.run(&["prewarm"]).fails().mentions("no luck").stdout;
    for line in [
        "1 repository is shared",
        "probe, @@+make3+loose: its rule does not return",
        "probe: it runs programs",
        "loose: it gives no checksum",
        "bad: it failed",
    ] {
        assert!(summary.contains(line), "no {line:?} in\n{summary}");
    }
    workspace.run(&["prewarm", "@good"]).succeeds().mentions("nothing to download");
}

#[test]
fn restores_the_downloads_behind_hits() {
    let (server, workspace) = (Server::start(), Workspace::new());
    let registry = Registry::on(&server);
    let (module, plain, private) =
        (registry.module("lib", "1.0", "", &[]), archive(&server, "plain"), archive(&server, "private"));
    workspace
        .file("MODULE.bazel", "bazel_dep(name = 'lib', version = '1.0')\n")
        .file(".bazelrc", format!("common {}", registry.flag()));
    workspace
        .http_archive("plain", &plain, "")
        .http_archive("private", &private, "")
        .run(&["prewarm"])
        .succeeds();
    let first = server.requested_paths();

    fs::remove_dir_all(workspace.cache.join("content_addressable")).unwrap();
    // As if only the rule knew the credentials.
    server.fault("/private.tar.gz", Fault::Status(401));
    workspace
        .run(&["prewarm"])
        .succeeds()
        .mentions("3 hit")
        .mentions("fetched @@+http_archive+private")
        .omits("fetched @@lib");
    assert!([module, plain, private].iter().all(|served| is_cached(&workspace, served)));
    let again = server.requested_paths();
    assert!(again.contains(&"/registry/modules/lib/1.0/source.json".to_owned()), "{again:?} after {first:?}");

    workspace.run(&["prewarm"]).succeeds();
    assert_eq!(server.requested_paths(), [""; 0]);
}

#[test]
fn never_asks_for_a_url_whose_token_was_left_out_of_the_cache() {
    let (server, workspace) = (Server::start(), Workspace::new());
    let path = "/a.tar?token=hush";
    let archive = server.serve(path, Archive::of(&[("x", "")]).tar());
    workspace.http_archive("a", &archive, "");
    for _ in 0..3 {
        workspace.run(&["prewarm", "@a"]).succeeds();
    }
    assert_eq!(server.requested_paths(), [path]);

    fs::remove_dir_all(workspace.cache.join("content_addressable")).unwrap();
    workspace.run(&["prewarm", "@a"]).succeeds();
    assert_eq!(server.requested_paths(), [path]);
    assert!(is_cached(&workspace, &archive));
}

#[test]
fn a_cache_for_another_platform_survives_tar() {
    let (server, workspace) = (Server::start(), Workspace::new());
    add_tool(&workspace, &server);
    workspace.http_archive("portable", &archive(&server, "portable"), "");
    let early = archive(&server, "early");
    workspace.shared_rule(
        "built",
        &format!("ctx.download({:?}, 'a', sha256 = {:?})\nctx.execute(['true'])", early.url, early.sha256),
    );
    let platform = format!("--platform={FOREIGN}");
    let report = workspace.run(&["prewarm", &platform, "--json"]).succeeds().json();
    assert_eq!(report["platforms"][0]["skipped"], serde_json::json!(["@@+make2+built"]));
    assert!(is_cached(&workspace, &early));
    assert_eq!(server.requested_paths(), ["/early.tar.gz", "/foreign.tar.gz", "/portable.tar.gz"]);

    let elsewhere = workspace.checkout("elsewhere").with_cache("restored");
    let script =
        "mkdir \"$1\" && tar -C \"$0\" -cf cache.tar . && rm -rf \"$0\" && tar -C \"$1\" -xf cache.tar";
    Outcome::of(workspace.program("sh").args(["-c", script]).arg(&workspace.cache).arg(&elsewhere.cache))
        .succeeds();
    let outcome = elsewhere.run(&["fetch", &platform, "@tool", "@portable"]).succeeds().mentions("2 hit");
    assert_eq!(read(outcome.paths()[0].join("x")), "foreign");
    elsewhere.run(&["fetch", "@portable"]).succeeds().mentions("hit");
    assert_eq!(server.requested_paths(), [""; 0]);
    assert_eq!(read(elsewhere.fetch("@tool").join("x")), "host");
}

#[test]
fn gc_keeps_what_the_workspaces_use() {
    let (server, workspace) = (Server::start(), Workspace::new());
    let registry = Registry::on(&server);
    registry.module("lib", "1.0", "", &[]);
    workspace.file(".bazelrc", format!("common {}", registry.flag()));
    let [second, gone] = ["second", "gone"].map(|name| workspace.checkout(name));
    let [of_second, of_gone, old] = ["of_second", "of_gone", "old"].map(|name| archive(&server, name));
    second.http_archive("of_second", &of_second, "").fetch("@of_second");
    gone.http_archive("of_gone", &of_gone, "").fetch("@of_gone");
    workspace.http_archive("a", &old, "").fetch("@a");

    workspace.file("MODULE.bazel", "bazel_dep(name = 'lib', version = '1.0')\n").http_archive(
        "a",
        &archive(&server, "new"),
        "",
    );
    add_tool(&workspace, &server);
    let platform = format!("--platform={FOREIGN}");
    workspace.run(&["prewarm"]).succeeds();
    workspace.run(&["prewarm", &platform]).succeeds();
    server.requests();

    let before = cached_names(&workspace);
    let gc = ["cache", "gc", "--keep_workspace=.", "--keep_workspace=../second"];
    workspace
        .run(&[&gc[..], &["--dry_run"]].concat())
        .succeeds()
        .mentions("Would remove 2 entries and 2 downloads");
    workspace
        .run(&["cache", "gc", "--keep_workspace=../main.home"])
        .exits_with(2)
        .mentions("nothing was removed");
    assert_eq!(cached_names(&workspace), before);

    workspace.run(&gc).succeeds();
    assert_eq!(
        cached_names(&workspace),
        ["+http_archive+a", "+http_archive+of_second", "+make+tool", "+make+tool", "lib+"]
    );
    assert_eq!(
        [&of_second, &of_gone, &old].map(|served| is_cached(&workspace, served)),
        [true, false, false]
    );
    workspace
        .checkout("fresh")
        .run(&["prewarm", "--repository_disable_download", &platform])
        .succeeds()
        .mentions("3 hit");

    workspace.run(&["cache", "gc", "--keep_workspace=../second", "--only=downloads"]).succeeds();
    assert_eq!(cached_names(&workspace), [""; 0]);
    second.run(&["fetch", "@of_second"]).succeeds().mentions("fetched");
    assert_eq!(server.requested_paths(), [""; 0]);
}
