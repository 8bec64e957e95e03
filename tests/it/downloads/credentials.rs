//! Who gets which credentials, and that nobody else does.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{PAYLOAD, downloading, gets_the_payload, seen};
use crate::support::{Answer, Archive, Fault, Registry, Scripted, Server, Workspace, read, snapshot, write};

const ANNS_LOGIN: &str = "Basic YW5uOnB3";

#[test]
fn stay_with_their_origin_across_redirects() {
    let (home, away) = (Server::start(), Server::start());
    home.fault("/first", Fault::Redirect("/second".to_owned()));
    home.fault("/second", Fault::Redirect(away.serve("/f", PAYLOAD).url));
    let url = home.url("/first");
    let auth = format!("auth = {{'{url}': {{'type': 'basic', 'login': 'ann', 'password': 'pw'}}}}");
    let headers = "headers = {'Cookie': 'c', 'PRIVATE-TOKEN': 't', 'Accept-Language': 'en'}";
    gets_the_payload(&downloading(&[&url], &format!("{auth}, {headers}")), &[]);
    assert_eq!(seen(&home, "authorization"), [ANNS_LOGIN; 2]);
    let headers = away.requests().remove(0).headers;
    let has = ["authorization", "cookie", "private-token", "accept-language"]
        .map(|name| headers.contains_key(name));
    assert_eq!(has, [false, false, false, true]);
}

#[test]
fn reach_neither_messages_nor_the_cache() {
    let server = Server::start();
    let with_secrets = |path| server.url(path).replace("//", "//ann:hush@") + "?token=hush";
    let mut archive = server.serve("/a.tar?token=hush", Archive::of(&[("a", "")]).tar());
    archive.url = with_secrets("/a.tar");
    let workspace = Workspace::new();
    workspace.http_archive("foo", &archive, "").run(&["fetch", "@foo"]).succeeds().omits("hush");
    assert_eq!(seen(&server, "authorization"), ["Basic YW5uOmh1c2g="]);
    assert!(snapshot(&workspace.cache).values().all(|text| !text.contains("hush")));

    archive.url = with_secrets("/absent.tar");
    workspace.http_archive("bar", &archive, "").run(&["fetch", "@bar"]).fails().mentions("404").omits("hush");
}

#[test]
fn of_a_helper_replace_the_rules_and_are_asked_for_once() {
    let server = Server::start();
    let url = server.serve("/f", PAYLOAD).url;
    server.fault("/f", Fault::Status(503));
    let auth = format!("auth = {{'{url}': {{'type': 'basic', 'login': 'ann', 'password': 'pw'}}}}");
    let workspace = downloading(&[&url], &auth);
    let answer = r#"{"headers": {"X-Token": ["t"]}}"#;
    workspace.executable("helper", format!("#!/bin/sh\necho $1 $(cat) >> asked\necho '{answer}'"));
    let flags = ["--credential_helper=127.0.0.1=%workspace%/helper", "--credential_helper=false"];
    gets_the_payload(&workspace, &flags);
    for request in server.requests() {
        assert_eq!((request.headers["x-token"].as_str(), request.headers.get("authorization")), ("t", None));
    }
    assert_eq!(read(workspace.root.join("asked")), format!("get {{\"uri\":\"{url}\"}}\n"));
}

#[test]
fn a_helper_that_fails_costs_a_warning() {
    let server = Server::start();
    let url = server.serve("/f", PAYLOAD).url;
    for (script, timeout, warning) in [
        ("echo log in first >&2; exit 1", "5m", "log in first"),
        (r#"echo '{"headers": {"A": "hush"}}'"#, "5m", "not JSON of the form"),
        ("exec yes", "5m", "longer than"),
        ("exec sleep 1000", "100ms", "--credential_helper_timeout"),
    ] {
        let timeout = format!("--credential_helper_timeout={timeout}");
        downloading(&[&url], "")
            .executable("helper", format!("#!/bin/sh\n{script}"))
            .run(&["fetch", "@foo", "--credential_helper=%workspace%/helper", &timeout])
            .succeeds()
            .mentions(warning)
            .omits("hush");
    }
}

#[test]
fn of_the_netrc_file_go_to_rewritten_urls_and_to_registries() {
    let (origin, mirror) = (Server::start(), Server::start());
    mirror.serve("/mirror/f", PAYLOAD);
    let workspace = downloading(&[&origin.url("/origin/f")], "");
    write(workspace.home.join(".netrc"), "machine 127.0.0.1 login ann password pw");
    workspace.file("mirror.cfg", format!("rewrite [^/]*/origin/(.*) {}", mirror.url("/mirror/$1")));
    let registry = Registry::on(&origin).with_archives_on(&mirror);
    registry.module("dep", "1.0", "", &[]);
    workspace.append("MODULE.bazel", "bazel_dep(name = 'dep', version = '1.0')");
    gets_the_payload(&workspace, &["--downloader_config=mirror.cfg", &registry.flag()]);
    assert_eq!(seen(&mirror, "authorization"), [ANNS_LOGIN]);
    let requests = origin.requests();
    assert!(!requests.is_empty());
    for request in requests {
        assert!(request.path.starts_with("/registry/") && request.headers["authorization"] == ANNS_LOGIN);
    }
}

#[test]
fn of_the_netrc_file_are_sent_byte_for_byte_by_a_built_in_rule_and_to_a_registry() {
    let (archives, index, workspace) = (Server::start(), Server::start(), Workspace::new());
    write(workspace.home.join(".netrc"), b"machine 127.0.0.1 login ann password caf\xe9\n");
    let registry = Registry::on(&index);
    registry.module("dep", "1.0", "", &[]);
    workspace.file("MODULE.bazel", "bazel_dep(name = 'dep', version = '1.0')\n");
    workspace.http_archive("foo", &archives.serve("/a.tar", Archive::of(&[("a", "")]).tar()), "");
    workspace.run(&["fetch", "@foo", &registry.flag()]).succeeds();

    let login = format!("Basic {}", BASE64_STANDARD.encode(b"ann:caf\xe9"));
    assert_eq!(seen(&archives, "authorization"), [login.as_str()]);
    let mut to_registry = seen(&index, "authorization");
    to_registry.dedup();
    assert_eq!(to_registry, [login]);
}

#[test]
fn a_helper_may_leave_an_agent_behind_and_reply_as_loosely_as_bazel_allows() {
    let server = Server::start();
    let workspace = downloading(&[&server.serve("/f", PAYLOAD).url], "");
    // The agent holds the helper's output until the workspace is gone.
    let agent = "while [ -e \"$PWD/helper\" ]; do sleep 0.1; done &";
    workspace.executable("helper", format!("#!/bin/sh\n{agent}\necho \"{{headers: {{'X-Token': ['t']}}}}\""));
    gets_the_payload(&workspace, &["--credential_helper=%workspace%/helper"]);
    assert_eq!(seen(&server, "x-token"), ["t"]);
}

#[test]
fn for_this_machine_pass_no_proxy() {
    let (server, proxy) = (Server::start(), Scripted::answering(|_| Answer::new(502, "")));
    let mut workspace = downloading(&[&server.serve("/f", PAYLOAD).url.replace("//", "//ann:pw@")], "");
    workspace.set_env("http_proxy", proxy.url(""));
    gets_the_payload(&workspace, &[]);
    assert_eq!(seen(&server, "authorization"), [ANNS_LOGIN]);
    assert!(proxy.asked().is_empty());
}
