//! Remotes as teams have them: busy, behind proxies and redirects, on object stores, with tokens that end.

use std::collections::HashMap;
use std::net::TcpListener;
use std::sync::Mutex;
use std::time::Duration;

use super::{RAN, fetch, loud_rule, machine, upload, warns};
use crate::support::{
    Answer, Asked, CacheServer, Mishap, Proxy, Scripted, Server, Workspace, wait_until, write,
};

/// A plain file server, whose answer `alter` may replace. It is told the size of the file, if that is there.
pub(super) fn store(
    alter: impl Fn(&Asked, Option<usize>) -> Option<Answer> + Send + Sync + 'static,
) -> Scripted {
    let files = Mutex::new(HashMap::<String, Vec<u8>>::new());
    Scripted::answering(move |asked| {
        let file = files.lock().unwrap().get(&asked.path).cloned();
        alter(asked, file.as_ref().map(Vec::len)).unwrap_or_else(|| match (asked.method.as_str(), file) {
            ("PUT", _) => {
                files.lock().unwrap().insert(asked.path.clone(), asked.body.clone());
                Answer::new(200, "")
            }
            (_, Some(file)) => Answer::new(200, file),
            (_, None) => Answer::new(404, ""),
        })
    })
}

pub(super) fn with_one_rule() -> Workspace {
    let workspace = Workspace::new();
    loud_rule(&workspace, "a", "ctx.file('f', 'text')");
    workspace
}

/// `serve`, which takes only the token `good`.
fn guarded(workspace: &Workspace) -> CacheServer {
    let tokens = workspace.outside("tokens");
    write(&tokens, "good");
    let flags = ["read", "write"].map(|right| format!("--{right}_token_file={}", tokens.display()));
    let server = CacheServer::serve(&[&flags[0], &flags[1]]);
    warns(0, upload(workspace, &server.url("http"), &["@a", "--remote_header=Authorization=Bearer good"]));
    server
}

#[test]
fn a_read_waits_its_turn_while_the_remote_serves_others() {
    let (first, turn) = (Workspace::new(), Mutex::new(()));
    let store = store(move |asked, size| {
        if asked.method == "GET" && size > Some(10_000) {
            let _turn = turn.lock().unwrap();
            std::thread::sleep(Duration::from_millis(150));
        }
        None
    });
    loud_rule(&first, "a", "ctx.execute(['sh', '-c', 'head -c 20000 /dev/urandom >random'])");
    (1..32).for_each(|index| _ = first.append("MODULE.bazel", &format!("make_a(name = 'a{index}')\n")));
    warns(0, upload(&first, &store.url(""), &["--all"]));
    warns(0, fetch(&machine(&first, "second"), &store.url(""), &["--all", "--remote_timeout=2"])).omits(RAN);
}

#[test]
fn a_403_is_a_miss_unless_it_is_all_that_the_remote_says() {
    let first = with_one_rule();
    let s3 =
        store(|asked, size| (asked.method != "PUT" && size.is_none()).then(|| Answer::new(403, "denied")));
    warns(0, upload(&first, &s3.url(""), &["@a"]));
    first.shared_rule("absent", "ctx.file('f')");
    warns(0, fetch(&machine(&first, "second"), &s3.url(""), &["@absent", "@a", "--fetch_jobs=1"])).omits(RAN);

    let closed = store(|_, _| Some(Answer::new(403, "")));
    warns(1, fetch(&machine(&first, "reader"), &closed.url(""), &["@absent", "@a"])).mentions("credentials");
    warns(1, upload(&machine(&first, "uploader"), &closed.url(""), &["@absent", "@a"])).mentions("403");
}

#[test]
fn a_token_that_has_ended_is_renewed() {
    let first = with_one_rule();
    let server = guarded(&first);
    let answer = r#"echo "{\"headers\": {\"Authorization\": [\"Bearer $token\"]}}""#;
    first.executable(
        "renews",
        format!("#!/bin/sh\ntoken=$(cat token || echo old)\necho good >token\n{answer}"),
    );
    first.executable("never", format!("#!/bin/sh\ntoken=$$\n{answer}"));
    for scheme in ["http", "grpc"] {
        let run = |helper: &str| {
            let flag = format!("--credential_helper=%workspace%/{helper}");
            fetch(&machine(&first, &format!("{scheme}-{helper}")), &server.url(scheme), &["@a", &flag])
        };
        warns(0, run("renews")).omits(RAN);
        warns(1, run("never")).mentions("refused");
    }
}

#[test]
fn the_netrc_file_gives_the_login() {
    let first = with_one_rule();
    let server = guarded(&first);
    for scheme in ["http", "grpc"] {
        let second = machine(&first, scheme);
        write(second.home.join(".netrc"), "machine 127.0.0.1 login me password good");
        warns(0, fetch(&second, &server.url(scheme), &["@a"])).omits(RAN);
    }
}

#[test]
fn either_protocol_goes_through_either_kind_of_proxy() {
    let (first, server) = (with_one_rule(), CacheServer::serve(&[]));
    upload(&first, &server.url("http"), &["@a"]);
    // Nobody answers here, so only a proxy leads to the server.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxies =
        [("http", Scripted::http_proxy(server.address)), ("socks5", Scripted::socks_proxy(server.address))];
    for ((kind, proxy), scheme) in proxies.iter().flat_map(|proxy| [(proxy, "http"), (proxy, "grpc")]) {
        let mut second = machine(&first, &format!("{kind}-{scheme}"));
        second.set_env("http_proxy", format!("{kind}://{}", proxy.address));
        let url = format!("{scheme}://localhost:{}", silent.local_addr().unwrap().port());
        warns(0, fetch(&second, &url, &["@a"])).omits(RAN);
    }
}

#[test]
fn a_redirect_is_followed_without_the_credentials() {
    let (first, store) = (with_one_rule(), store(|_, _| None));
    let elsewhere = store.url("");
    let front = Scripted::answering(move |asked| {
        let location = asked.path.strip_prefix("/moved").map(str::to_owned);
        Answer::new(307, "")
            .with(&format!("Location: {}", location.unwrap_or(format!("{elsewhere}{}", asked.path))))
    });
    let url = front.url("/moved").replace("//", "//me:hush@");
    first.executable("helper", "#!/bin/sh\necho '{\"headers\": {\"X-Helper\": [\"hush\"]}}'");
    let flags = ["@a", "--remote_header=x-api-key=hush", "--credential_helper=%workspace%/helper"];
    warns(0, upload(&first, &url, &flags));
    warns(0, fetch(&machine(&first, "second"), &url, &flags)).omits(RAN);
    let credentials = |asked: &Asked| {
        ["authorization", "x-api-key", "x-helper"].map(|name| asked.headers.contains_key(name))
    };
    assert!(front.asked().iter().all(|asked| credentials(asked) == [true; 3]));
    assert!(store.asked().iter().all(|asked| credentials(asked) == [false; 3]));
}

#[test]
fn a_header_in_bazelrc_goes_only_to_bazels_own_remote() {
    let (first, store) = (with_one_rule(), store(|_, _| None));
    let (ours, other) = (store.address, "127.0.0.1:1");
    for (index, (bazels_remote, is_sent)) in [
        (format!("--remote_cache=http://{ours}/path"), true),
        (format!("--remote_executor grpc://{ours}"), true),
        (format!("--remote_cache=http://{ours} --remote_cache=http://{other}"), false),
        (format!("--remote_cache=grpc://{other} --remote_executor=grpc://{ours}"), false),
        (format!("--remote_cache=https://{ours}"), false),
        (String::new(), false),
    ]
    .into_iter()
    .enumerate()
    {
        let second = machine(&first, &index.to_string());
        second
            .file(".bazelrc", format!("build {bazels_remote} --remote_header=a=1 --remote_cache_header=b=2"));
        fetch(&second, &store.url(""), &["@a", "--remote_header=c=3"]);
        let sent = ["a", "b", "c"].map({
            let asked = store.asked().remove(0);
            move |name| asked.headers.contains_key(name)
        });
        assert_eq!(sent, [is_sent, is_sent, true], "{bazels_remote}");
    }
}

#[test]
fn a_download_travels_compressed_where_the_server_offers_that() {
    // One fits in a batch, and one needs a stream.
    for size in [500_000, 4_000_000] {
        let (first, origin, server) = (Workspace::new(), Server::start(), CacheServer::serve(&[]));
        let text: String = (0..size / 20).map(|line| format!("this is line {line:06}\n")).collect();
        let file = origin.serve("/text", text);
        first.rule("a", &format!("ctx.download({:?}, 'f', {:?})", file.url, file.sha256));
        let meter = || Proxy::to(server.address, Mishap::CutAfter(usize::MAX));
        let link = meter();
        warns(0, upload(&first, &link.url("grpc"), &["@a"]));
        assert!(link.bytes_passed() < size / 3);
        drop(origin);
        for scheme in ["http", "grpc"] {
            let link = meter();
            warns(0, fetch(&machine(&first, scheme), &link.url(scheme), &["@a"]));
            assert!(link.bytes_passed() < size / 3);
            let breaking = Proxy::to(server.address, Mishap::CutAfter(link.bytes_passed() / 2));
            warns(0, fetch(&machine(&first, &format!("{scheme}-cut")), &breaking.url(scheme), &["@a"]));
        }
    }
}

#[test]
fn an_upload_that_is_dropped_costs_a_warning() {
    let forgetful = store(|asked, _| (asked.method == "PUT").then(|| Answer::new(200, "")));
    warns(1, upload(&with_one_rule(), &forgetful.url(""), &["@a"])).mentions("does not have it");
    let full = store(|asked, _| (asked.method == "PUT").then(|| Answer::new(507, "the quota is used up\n")));
    warns(1, upload(&with_one_rule(), &full.url(""), &["@a"])).mentions("(the quota is used up)");
}

#[test]
fn a_timeout_in_bazelrc_is_only_for_bazels_own_remote() {
    let first = with_one_rule();
    let silent = store(|_, _| {
        std::thread::sleep(Duration::from_millis(1500));
        None
    });
    for (name, bazels_remote, warnings) in
        [("same", silent.url(""), 1), ("other", "grpc://127.0.0.1:1".into(), 0)]
    {
        let second = machine(&first, name);
        second.file(".bazelrc", format!("build --remote_cache={bazels_remote} --remote_timeout=100ms"));
        warns(warnings, fetch(&second, &silent.url(""), &["@a", "--remote_connect_timeout=1m"]));
    }
}

#[test]
fn a_helper_is_asked_about_a_grpc_remote_as_bazel_asks() {
    let (workspace, server) = (with_one_rule(), CacheServer::serve(&[]));
    workspace.executable("helper", "#!/bin/sh\ncat >asked\necho {}");
    warns(0, fetch(&workspace, &server.url("grpc"), &["@a", "--credential_helper=%workspace%/helper"]));
    let uri = server.url("https") + "/build.bazel.remote.execution.v2.ActionCache";
    assert_eq!(crate::support::read(workspace.root.join("asked")), format!("{{\"uri\":\"{uri}\"}}"));
}

#[test]
fn the_launcher_runs_bazel_without_waiting_for_an_upload_which_then_finishes() {
    let workspace = with_one_rule();
    let has_run = workspace.outside("bazel-has-run");
    let bazel = format!("#!/bin/sh\n[ $1 = build ] && touch '{}'\n", has_run.display());
    workspace.executable("bazel", bazel).file("repofetch.repos", "@a\n");
    let remote = store(move |asked, _| {
        if asked.method == "PUT" {
            wait_until("Bazel has run", || has_run.exists());
        }
        None
    });
    let flag = format!("--remote_repository_cache={}", remote.url(""));
    let launch = ["--bazel=./bazel", &flag, "--remote_repository_cache_upload", "bazel", "build"];
    // A launcher that waited would run Bazel only once the upload had timed out, and the remote would stay empty.
    workspace.run(&launch).succeeds();

    let other = machine(&workspace, "other");
    wait_until("the upload has finished", || {
        other.run(&["explain", "@a", &flag]).succeeds().stdout.contains("The remote cache has it")
    });
    warns(0, fetch(&other, &remote.url(""), &["@a"])).omits(RAN);
}
