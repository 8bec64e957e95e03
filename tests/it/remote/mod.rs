//! `--remote_repository_cache`.

mod access;
mod faults;
mod inputs;
mod networks;
mod s3;
mod secrets;
mod versions;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::{Archive, CacheServer, Outcome, Registry, Server, Workspace, noise, read, sha256};

/// What the rules here print when they run.
const RAN: &str = "the rule ran";

/// A copy of the workspace with an empty cache.
fn machine(workspace: &Workspace, name: &str) -> Workspace {
    workspace.checkout(name).with_cache(&format!("{name}.cache"))
}

#[track_caller]
fn fetch(workspace: &Workspace, url: &str, args: &[&str]) -> Outcome {
    workspace.run(&[&["fetch", &format!("--remote_repository_cache={url}")], args].concat()).succeeds()
}

#[track_caller]
fn upload(workspace: &Workspace, url: &str, args: &[&str]) -> Outcome {
    fetch(workspace, url, &[&["--remote_repository_cache_upload"], args].concat())
}

#[track_caller]
fn warns(count: usize, outcome: Outcome) -> Outcome {
    assert_eq!(outcome.stderr.to_lowercase().matches("warning").count(), count, "{outcome}");
    outcome
}

fn loud_rule(workspace: &Workspace, name: &str, body: &str) {
    workspace.shared_rule(name, &format!("print({RAN:?})\n{body}"));
}

/// Every folder, link and file, with a file's mode.
fn contents(root: &Path) -> BTreeMap<Vec<u8>, String> {
    let describe = |member: walkdir::DirEntry| {
        let (path, metadata) = (member.path(), member.path().symlink_metadata().unwrap());
        let what = match path.read_link() {
            Ok(target) => format!("{target:?}"),
            Err(_) if metadata.is_dir() => "folder".to_owned(),
            Err(_) => format!("{:o} {}", metadata.permissions().mode(), sha256(fs_err::read(path).unwrap())),
        };
        (path.strip_prefix(root).unwrap().as_os_str().as_bytes().to_vec(), what)
    };
    walkdir::WalkDir::new(root).min_depth(1).into_iter().map(Result::unwrap).map(describe).collect()
}

fn trees(outcome: &Outcome) -> Vec<BTreeMap<Vec<u8>, String>> {
    outcome.paths().iter().map(|path| contents(path)).collect()
}

/// One machine uploads. Another, with an empty cache and the origin down, gets every tree.
fn one_fetch_serves_another_machine(url: &str) {
    let (first, origin) = (Workspace::new(), Server::start());
    let archive = Archive::of(&[("README", "text"), ("é/日本", "")]).executable("bin/run", "#!/bin/sh");
    let archive = archive.file("large", noise(1, 5 << 20)).link("bin/alias", "run");
    first.http_archive("archive", &origin.serve("/a.tar", archive.tar()), "build_file_content = ''");
    let long = "long".repeat(50);
    let script = format!(
        "mkdir -p empty {long}/{long}; echo deep >{long}/{long}/file; ln {long}/{long}/file twin; \
         ln -s .//{long}/../{long}/ untidy; ln -s nowhere dangling; echo odd >'line\\nbreak'"
    );
    loud_rule(&first, "odd", &format!("ctx.execute(['sh', '-ec', \"{script}\"])"));
    loud_rule(&first, "nothing", "ctx.file('BUILD')");
    let tool = origin.serve("/tool", noise(2, 3 << 20));
    first.rule(
        "unshared",
        &format!("ctx.download({:?}, 'tool', {:?}, canonical_id = 'v1')", tool.url, tool.sha256),
    );
    let repos = ["@archive", "@odd", "@nothing", "@unshared"];

    let uploaded = warns(0, upload(&first, url, &repos)).mentions(RAN);
    assert!(trees(&uploaded)[1].contains_key(&b"line\nbreak"[..]));
    drop(origin);
    let second = machine(&first, "second");
    let received = warns(0, fetch(&second, url, &repos)).omits(RAN);
    assert_eq!(trees(&received), trees(&uploaded));
    assert!(!second.cache.join("content_addressable/sha256").join(sha256(archive.tar())).exists());
    // What came from the remote is now in the local cache.
    let third = second.checkout("third").with_cache("second.cache");
    assert_eq!(trees(&third.run(&[&["fetch"], &repos[..]].concat()).succeeds().omits(RAN)), trees(&uploaded));
}

#[test]
fn through_serve() {
    for scheme in ["http", "grpc"] {
        one_fetch_serves_another_machine(&CacheServer::serve(&[]).url(scheme));
    }
}

#[test]
#[ignore = "needs nginx"]
fn through_nginx() {
    let server = CacheServer::nginx();
    one_fetch_serves_another_machine(&format!("{}/team", server.url("http")));
    versions::Remote::on(&server, "http").moves_only_the_changed_files();
}

#[test]
#[ignore = "needs buildbox-casd"]
fn through_real_buildbox_casd() {
    let server = CacheServer::buildbox_casd();
    one_fetch_serves_another_machine(&server.url("grpc"));
    versions::Remote::on(&server, "grpc").moves_only_the_changed_files();
}

#[test]
fn many_files_arrive_in_a_handful_of_requests() {
    let (first, origin, server) = (Workspace::new(), Server::start(), CacheServer::serve(&[]));
    let add = |archive: Archive, index| archive.file(&format!("{}/{index}", index % 100), format!("{index}"));
    first.http_archive("many", &origin.serve("/a.tar", (0..15_000).fold(Archive::default(), add).tar()), "");
    upload(&first, &server.url("grpc"), &["@many"]);
    drop(origin);
    let requests = || server.metric(r#"requests_total{protocol="grpc"}"#);
    let before = requests();
    let received = fetch(&machine(&first, "second"), &server.url("grpc"), &["@many"]);
    assert_eq!(read(received.paths()[0].join("99/14999")), "14999");
    assert_eq!(requests() - before, 4);
}

#[test]
fn a_tree_is_cut_to_the_size_that_the_server_takes() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&["--max_blob_size=64K"]));
    loud_rule(&first, "a", "ctx.execute(['sh', '-c', 'head -c 300000 /dev/urandom >random'])");
    let uploaded = warns(0, upload(&first, &server.url("grpc"), &["@a"]));
    // Either protocol reads what the other wrote.
    let received = fetch(&machine(&first, "second"), &server.url("http"), &["@a"]).omits(RAN);
    assert_eq!(trees(&received), trees(&uploaded));
}

#[test]
fn uploading_is_opt_in_and_covers_local_hits_once() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&[]));
    let url = server.url("grpc");
    loud_rule(&first, "a", "ctx.file('f', 'text')");
    fetch(&first, &url, &["@a"]).mentions(RAN);
    assert_eq!(server.metric("files"), 0);
    for _ in 0..2 {
        upload(&first, &url, &["@a"]).omits(RAN);
        assert_eq!(server.metric(r#"writes_total{store="ac"}"#), 2);
    }
    fetch(&machine(&first, "second"), &url, &["@a"]).omits(RAN);
}

#[test]
fn force_replaces_what_is_there() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&[]));
    let (url, hidden) = (server.url("http"), first.outside("hidden"));
    // It reads a file behind repofetch's back, and then has other inputs.
    let body =
        "text = ctx.execute(['cat', '{}']).stdout\nif text == '3':\n    ctx.getenv('X')\nctx.file('f', text)";
    loud_rule(&first, "a", &body.replace("{}", hidden.to_str().unwrap()));
    fs_err::write(&hidden, "1").unwrap();
    let stale = machine(&first, "stale");
    upload(&stale, &url, &["@a"]);
    for text in ["2", "3"] {
        fs_err::write(&hidden, text).unwrap();
        upload(&first, &url, &["@a", "--force"]).mentions(RAN);
        upload(&stale, &url, &["@a"]).omits(RAN);
        let received = fetch(&machine(&first, text), &url, &["@a"]).omits(RAN);
        assert_eq!(read(received.paths()[0].join("f")), text);
    }
}

#[test]
fn a_download_is_found_only_under_its_canonical_id() {
    let (first, origin, server) = (Workspace::new(), Server::start(), CacheServer::serve(&[]));
    let (url, file) = (server.url("http"), origin.serve("/file", "text"));
    first.rule(
        "a",
        &format!("ctx.download({:?}, 'f', {:?}, canonical_id = ctx.getenv('ID', ''))", file.url, file.sha256),
    );
    upload(&first, &url, &["@a", "--repo_env=ID=one"]);
    origin.requests();
    for (id, requests) in [("one", 0), ("", 0), ("two", 1)] {
        fetch(&machine(&first, &format!("id-{id}")), &url, &["@a", &format!("--repo_env=ID={id}")]);
        assert_eq!(origin.requests().len(), requests, "{id}");
    }
}

#[test]
fn a_reproducible_extension_runs_on_one_machine() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&[]));
    let extension = format!(
        "def _make(ctx):\n    ctx.file('f', ctx.attr.text)\n\
         make = repository_rule(_make, attrs = {{'text': attr.string()}})\n\
         def _impl(ctx):\n    print({RAN:?})\n    make(name = 'a', text = ctx.read(Label('//:data')))\n    \
         return ctx.extension_metadata(reproducible = True)\n\
         extension = module_extension(_impl)\n"
    );
    first.file("extension.bzl", extension).file("data", "one");
    first.file("MODULE.bazel", "use_repo(use_extension('//:extension.bzl', 'extension'), 'a')\n");
    upload(&first, &server.url("grpc"), &["@a", "--remote_repository_cache_upload_extensions"]).mentions(RAN);
    let received = fetch(&machine(&first, "same"), &server.url("grpc"), &["@a"]).omits(RAN);
    assert_eq!(read(received.paths()[0].join("f")), "one");
    first.file("data", "two");
    let fetched = fetch(&machine(&first, "other"), &server.url("grpc"), &["@a"]).mentions(RAN);
    assert_eq!(read(fetched.paths()[0].join("f")), "two");
}

#[test]
fn registry_files_that_the_lock_file_pins_come_from_the_remote() {
    let (first, origin, server) = (Workspace::new(), Server::start(), CacheServer::serve(&[]));
    let registry = Registry::on(&origin);
    registry.module("dep", "1.0", "", &[("f", "text")]);
    first.file("MODULE.bazel", "bazel_dep(name = 'dep', version = '1.0')");
    first.file(".bazelrc", format!("common {}", registry.flag()));
    let listed = machine(&first, "lister").run(&["downloads", "@dep", "--json"]).succeeds().stdout;
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    let mut hashes = BTreeMap::from([(origin.url("/registry/bazel_registry.json"), "not found".to_owned())]);
    for file in listed["registry_files"].as_array().unwrap() {
        let checksum = file["checksum"].as_str().unwrap().trim_start_matches("sha256-");
        let hex = faster_hex::hex_string(&BASE64_STANDARD.decode(checksum).unwrap());
        hashes.insert(file["url"].as_str().unwrap().to_owned(), hex);
    }
    first.file("MODULE.bazel.lock", serde_json::json!({"registryFileHashes": hashes}).to_string());
    warns(0, upload(&first, &server.url("grpc"), &["@dep"]));
    origin.requests();
    let received = warns(0, fetch(&machine(&first, "second"), &server.url("grpc"), &["@dep"]));
    assert_eq!(read(received.paths()[0].join("f")), "text");
    assert_eq!(origin.requested_paths(), [""; 0]);
}

#[test]
fn an_edge_server_neither_hides_nor_erases_entries() {
    let first = Workspace::new();
    // Each mode has a list of inputs of its own.
    loud_rule(&first, "a", "ctx.file('f', ctx.getenv('X_' + ctx.getenv('MODE'), ''))");
    for writes in ["at_once", "on_eviction", "never"] {
        let upstream = CacheServer::serve(&[]);
        let edge = CacheServer::serve(&[
            &format!("--upstream={}", upstream.url("grpc")),
            &format!("--upstream_writes={writes}"),
        ]);
        let (direct, by_edge, machines) = (upstream.url("http"), edge.url("grpc"), std::cell::Cell::new(0));
        let run = |how: fn(&Workspace, &str, &[&str]) -> Outcome, url: &str, mode: &str| {
            let new = machine(&first, &format!("{writes}-{}", machines.replace(machines.get() + 1)));
            how(&new, url, &["@a", &format!("--repo_env=MODE={mode}")])
        };
        for mode in ["a", "b"] {
            run(upload, &direct, mode).mentions(RAN);
            run(fetch, &by_edge, mode).omits(RAN);
        }
        run(upload, &by_edge, "c").mentions(RAN);
        run(fetch, &direct, "b").omits(RAN);
        run(fetch, &by_edge, "c").omits(RAN);
        assert_eq!(run(fetch, &direct, "c").stderr.contains(RAN), writes == "never");
        drop(upstream);
        run(fetch, &by_edge, "b").omits(RAN);
    }
}
