//! Downloads from servers that limit, compress and change their files, and through SOCKS.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::{PAYLOAD, downloading, gets_the_payload};
use crate::support::{Answer, Fault, Scripted, Server, Workspace, noise, read, sha256, wait_until};

/// A host that holds requests back until `expected` run at once, and a moment longer. With it comes the most that did.
fn crowded_host(expected: usize, answer: fn(&str) -> String) -> (Scripted, impl Fn() -> usize) {
    let crowd = Arc::new((Mutex::new((0, 0)), Condvar::new()));
    let seen = Arc::clone(&crowd);
    let server = Scripted::answering(move |asked| {
        let mut counts = crowd.0.lock().unwrap();
        *counts = (counts.0 + 1, counts.1.max(counts.0 + 1));
        crowd.1.notify_all();
        drop(crowd.1.wait_timeout_while(counts, Duration::from_secs(15), |counts| counts.1 < expected));
        std::thread::sleep(Duration::from_millis(50));
        crowd.0.lock().unwrap().0 -= 1;
        Answer::new(200, answer(&asked.path))
    });
    (server, move || seen.0.lock().unwrap().1)
}

/// Starts 24 downloads from one host.
fn most_at_once(rc: &str, expected: usize) -> usize {
    let (server, most) = crowded_host(expected, str::to_owned);
    let start = |path: String| {
        format!("ctx.download('{}', '.{path}', '{}', block = False)", server.url(&path), sha256(&path))
    };
    let downloads: Vec<_> = (0..24).map(|index| start(format!("/{index}"))).collect();
    let workspace = Workspace::new();
    workspace
        .file(".bazelrc", rc)
        .rule("foo", &format!("[each.wait() for each in [{}]]", downloads.join(", ")));
    workspace.fetch("@foo");
    most()
}

#[test]
fn a_host_gets_a_bounded_number_of_downloads() {
    assert_eq!(most_at_once("", 16), 16);
    assert_eq!(most_at_once("common --http_max_parallel_downloads=3", 3), 3);
    assert_eq!(most_at_once("common --http_max_parallel_downloads=20", 20), 20);
}

#[test]
fn pinned_registry_files_are_asked_for_side_by_side() {
    let file = |path: &str| match path.strip_suffix("/1/MODULE.bazel") {
        Some(folder) => format!("module(name = '{}', version = '1')", folder.trim_start_matches("/modules/")),
        None => r#"{"type": "git_repository", "remote": "file:///unused", "tag": "1"}"#.to_owned(),
    };
    let (server, most) = crowded_host(64, file);
    let paths = (0..80).map(|index| format!("/modules/m{index}/1/MODULE.bazel"));
    let pins: serde_json::Map<_, _> =
        paths.map(|path| (server.url(&path), sha256(file(&path)).into())).collect();
    let workspace = Workspace::new();
    workspace
        .file("MODULE.bazel", "bazel_dep(name = 'm0', version = '1')")
        .file("MODULE.bazel.lock", serde_json::json!({ "registryFileHashes": pins }).to_string());
    workspace.run(&["modules", &format!("--registry={}", server.url(""))]).succeeds().mentions("m0@1");
    assert_eq!(most(), 64);
}

#[test]
fn a_403_that_names_a_time_gets_every_attempt() {
    for (header, attempts) in [("Retry-After: 0", 4), ("", 2)] {
        let server = Scripted::answering(move |_| Answer::new(403, "").with(header));
        downloading(&[&server.url("/f")], "").run(&["fetch", "@foo", "--http_connector_attempts=4"]).fails();
        assert_eq!(server.asked().len(), attempts);
    }
}

#[test]
fn a_compressed_file_is_not_compressed_again_after_a_redirect() {
    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
    }
    let server = Scripted::answering(|asked| match (asked.path.as_str(), asked.header("accept-encoding")) {
        ("/latest", _) => Answer::new(302, "").with("Location: /data.gz?id='a'"),
        ("/data.gz?id='a'", "gzip") => Answer::new(200, gzip(&gzip(b"data"))).with("Content-Encoding: gzip"),
        ("/data.gz?id='a'", _) => Answer::new(200, gzip(b"data")),
        _ => Answer::new(404, ""),
    });
    let call = format!("ctx.download('{}', 'f', '{}')", server.url("/latest"), sha256(gzip(b"data")));
    Workspace::new().rule("foo", &call).fetch("@foo");
}

/// Downloads, with no checksum, from a server that ignores `If-Range`. The connection breaks in the first of the
/// two versions, and the result must be the second. Says whether a range was asked for.
#[track_caller]
fn across_a_break(versions: [(u64, &'static str, &'static str); 2]) -> bool {
    let requests = AtomicUsize::new(0);
    let server = Scripted::answering(move |asked| {
        let is_first = requests.load(SeqCst) == 0;
        let (seed, path, headers) = versions[usize::from(!is_first)];
        if asked.path != path {
            return Answer::new(302, "").with(&format!("Location: {path}"));
        }
        requests.fetch_add(1, SeqCst);
        let file = noise(seed, 1000);
        let answer = match asked.header("range") {
            _ if is_first => Answer::new(200, file).cut(),
            "bytes=500-" => Answer::new(206, &file[500..]).with("Content-Range: bytes 500-999/1000"),
            _ => Answer::new(200, file),
        };
        answer.with("Accept-Ranges: bytes\nDate: Sun, 06 Nov 1994 08:49:37 GMT").with(headers)
    });
    let workspace = Workspace::new();
    workspace.file("plain.cfg", format!("rewrite .* {}", server.url("/f")));
    workspace.rule("foo", &format!("ctx.download('https://{}/f', 'f')", server.address));
    let outcome = workspace.run(&["fetch", "@foo", "--downloader_config=plain.cfg"]).succeeds();
    assert!(fs_err::read(outcome.paths()[0].join("f")).unwrap() == noise(versions[1].0, 1000));
    server.asked().iter().any(|asked| asked.headers.contains_key("range"))
}

#[test]
fn a_resumed_download_never_joins_two_versions() {
    let (old, fresh) =
        ("Last-Modified: Sun, 06 Nov 1994 08:00:00 GMT", "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT");
    let (one, two, weak) = ("ETag: \"1\"", "ETag: \"2\"", "ETag: W/\"1\"");
    assert!(across_a_break([(1, "/f", one), (1, "/f", one)]));
    assert!(across_a_break([(1, "/f", old), (1, "/f", old)]));
    across_a_break([(1, "/f", one), (2, "/f", two)]);
    across_a_break([(1, "/f", old), (2, "/f", fresh)]);
    across_a_break([(1, "/v1", one), (2, "/v2", one)]);
    assert!(!across_a_break([(1, "/f", fresh), (2, "/f", fresh)]));
    assert!(!across_a_break([(1, "/f", weak), (2, "/f", weak)]));
}

#[test]
fn a_socks_proxy_gets_the_name_of_the_host_and_its_login() {
    let server = Scripted::answering(|_| Answer::new(200, PAYLOAD));
    let proxy = Scripted::socks_proxy(server.address);
    for (start, login) in [("socks5://", ""), ("socks://ann:p%40ss@", "ann:p@ss"), ("socks4a://", "")] {
        let mut workspace = downloading(&[&format!("http://localhost:{}/f", server.address.port())], "");
        workspace.set_env("http_proxy", format!("{start}{}", proxy.address));
        gets_the_payload(&workspace, &["--experimental_strict_repo_env"]);
        let asked = proxy.asked().remove(0);
        assert_eq!((asked.path.as_str(), &asked.body[..]), ("localhost", login.as_bytes()));
        assert_eq!(server.asked()[0].path, "/f");
    }
}

#[test]
fn a_refused_token_is_renewed_once_and_no_log_shows_it() {
    let server = Scripted::answering(|asked| match asked.header("authorization") {
        "hush-2" => Answer::new(200, PAYLOAD),
        _ => Answer::new(401, ""),
    });
    let workspace = downloading(&[&server.url("/f?pass=hush")], "");
    let script = r#"echo >>runs; echo "{\"headers\": {\"Authorization\": [\"hush-$(($(wc -l <runs)))\"]}}""#;
    workspace.executable("helper", format!("#!/bin/sh\n{script}"));
    let fetch = ["fetch", "@foo", "--credential_helper=%workspace%/helper", "--repository_cache=", "--force"];
    workspace.run(&[&fetch[..], &["--verbose"]].concat()).succeeds().mentions("status=401").omits("hush-");
    workspace.run(&fetch).fails().mentions("401");
    assert_eq!(read(workspace.root.join("runs")).len(), 4);
}

#[test]
fn a_slow_host_holds_up_no_other() {
    let (slow, quick, workspace) = (Server::start(), Server::start(), Workspace::new());
    let mut body = "pending = []\n".to_owned();
    for index in 0..100 {
        let file = slow.serve(&format!("/{index}"), format!("file {index}"));
        slow.fault(&format!("/{index}"), Fault::Stall);
        body += &format!(
            "pending.append(ctx.download('{}', '{index}', '{}', block = False))\n",
            file.url, file.sha256
        );
    }
    let file = quick.serve("/f", "quick");
    body +=
        &format!("ctx.download('{}', 'f', '{}')\n", file.url.replace("127.0.0.1", "localhost"), file.sha256);
    workspace.rule("foo", &(body + "[each.wait() for each in pending]"));
    let fetch = workspace.spawn(&["fetch", "@foo", "--http_timeout_scaling=1000"]);
    wait_until("the other host is asked", || !quick.requests().is_empty());
    let mut requests = 0;
    wait_until("the slow host has answered all", || {
        requests += slow.requests().len();
        slow.release();
        requests == 100 && fetch.stdout().ends_with('\n')
    });
    fetch.finish().succeeds();
}
