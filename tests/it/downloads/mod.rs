//! Mirrors, retries, resuming, and the sources that come before the network.

mod credentials;
mod early;
mod networks;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustix::process::Signal;
use sha2::Digest;

use crate::support::{
    Archive, CacheServer, Fault, Server, Workspace, noise, read, sha256, snapshot, wait_until,
};

const PAYLOAD: &str = "the payload";

/// A workspace whose `@foo` downloads [`PAYLOAD`] to `f`.
fn downloading(urls: &[&str], arguments: &str) -> Workspace {
    let workspace = Workspace::new();
    workspace.rule("foo", &format!("ctx.download({urls:?}, 'f', '{}', {arguments})", sha256(PAYLOAD)));
    workspace
}

#[track_caller]
fn gets_the_payload(workspace: &Workspace, flags: &[&str]) {
    let outcome = workspace.run(&[&["fetch", "@foo"], flags].concat()).succeeds();
    assert_eq!(read(outcome.paths()[0].join("f")), PAYLOAD);
}

/// One header of each request since the last call, or `-`.
fn seen(server: &Server, header: &str) -> Vec<String> {
    let requests = server.requests().into_iter();
    requests.map(|mut request| request.headers.remove(header).unwrap_or("-".to_owned())).collect()
}

/// A server that gives these replies as they are, one a connection. Returns its URL.
fn canned(replies: Vec<Vec<u8>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/f", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (reply, mut stream) in replies.into_iter().zip(listener.incoming().flatten()) {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let _ = stream.write_all(&reply);
        }
    });
    url
}

fn reply(head: &str, length: usize, body: impl AsRef<[u8]>) -> Vec<u8> {
    let head = format!("HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n");
    [head.as_bytes(), body.as_ref()].concat()
}

fn temporary_files(cache: &Path) -> usize {
    let members = walkdir::WalkDir::new(cache.join("content_addressable")).into_iter().flatten();
    members.filter(|member| member.file_name().to_string_lossy().starts_with("tmp-")).count()
}

#[test]
fn mirrors_are_tried_in_order_until_one_has_the_right_bytes() {
    let server = Server::start();
    server.serve("/stale", "other bytes");
    server.serve("/right", PAYLOAD);
    let urls = ["/absent", "/stale", "/right", "/never"].map(|path| server.url(path));
    let workspace = downloading(&urls.each_ref().map(String::as_str), "");
    gets_the_payload(&workspace, &[]);
    let paths: Vec<_> = server.requests().into_iter().map(|request| request.path).collect();
    assert_eq!(paths, ["/absent", "/stale", "/right"]);
    assert_eq!(temporary_files(&workspace.cache), 0);
}

#[test]
fn the_error_says_what_each_mirror_did() {
    let server = Server::start();
    let stale = server.serve("/stale", "other bytes");
    (0..2).for_each(|_| server.fault("/busy", Fault::Status(503)));
    downloading(&[&server.url("/absent"), &stale.url, &server.url("/busy")], "")
        .run(&["fetch", "@foo", "--http_connector_attempts=2"])
        .fails()
        .mentions("/absent: the server answered 404")
        .mentions(&stale.sha256)
        .mentions("503 Service Unavailable (after 2 attempts)");
}

#[test]
fn only_passing_faults_are_retried() {
    for (status, requests) in [(408, 2), (429, 2), (500, 2), (403, 2), (401, 1), (410, 1), (501, 1)] {
        let server = Server::start();
        let file = server.serve("/f", PAYLOAD);
        server.fault("/f", Fault::Status(status));
        let outcome = downloading(&[&file.url], "").run(&["fetch", "@foo"]);
        assert_eq!(
            (outcome.status.success(), server.requests().len()),
            (requests == 2, requests),
            "{status}"
        );
    }
}

#[test]
fn a_broken_transfer_resumes_as_long_as_it_gets_further() {
    let server = Server::start();
    let file = server.serve("/f", PAYLOAD);
    (0..3).for_each(|_| server.fault("/f", Fault::Cut));
    gets_the_payload(&downloading(&[&file.url], ""), &["--http_connector_attempts=1"]);
    assert_eq!(seen(&server, "range"), ["-", "bytes=5-", "bytes=8-", "bytes=9-"]);
}

#[test]
fn a_server_that_botches_ranges_is_asked_for_the_whole_file() {
    let whole = reply("200 OK", 11, PAYLOAD);
    for answer_to_range in [
        whole.clone(),
        reply("416 No", 0, ""),
        reply("206 Partial\r\nContent-Range: bytes 2-10/11", 9, &PAYLOAD[2..]),
        reply("206 Partial\r\nContent-Range: bytes 4-10/11", 7, "PAYLOAD"),
    ] {
        let start = reply("200 OK\r\nAccept-Ranges: bytes", 11, &PAYLOAD[..4]);
        gets_the_payload(&downloading(&[&canned(vec![start, answer_to_range, whole.clone()])], ""), &[]);
    }
}

#[test]
fn a_stalled_transfer_is_given_up_and_resumed() {
    let server = Server::start();
    let file = server.serve("/f", PAYLOAD);
    server.fault("/f", Fault::Stall);
    gets_the_payload(&downloading(&[&file.url], ""), &["--http_timeout_scaling=0.05"]);
    assert_eq!(seen(&server, "range").last().unwrap(), "bytes=5-");
}

#[test]
fn a_reply_that_was_compressed_for_the_way_is_hashed_decoded() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(PAYLOAD.as_bytes()).unwrap();
    let body = gzip.finish().unwrap();
    let url = canned(vec![reply("200 OK\r\nContent-Encoding: gzip", body.len(), &body)]);
    gets_the_payload(&downloading(&[&url], ""), &[]);
}

#[test]
fn an_archive_from_a_wrong_mirror_leaves_nothing_in_the_tree() {
    let server = Server::start();
    let stale = server.serve("/stale.tar.gz", Archive::default().file("stale", noise(1, 1 << 20)).tar_gz());
    let right = server.serve("/right.tar.gz", Archive::default().file("right", noise(2, 1 << 20)).tar_gz());
    server.fault("/right.tar.gz", Fault::Cut);
    let workspace = Workspace::new();
    let urls = [stale.url, right.url];
    workspace.rule("foo", &format!("ctx.download_and_extract({urls:?}, 'out', '{}')", right.sha256));
    let folder = workspace.fetch("@foo").join("out");
    assert_eq!(snapshot(&folder).into_keys().collect::<Vec<_>>(), ["right"]);
    assert_eq!(fs_err::read(folder.join("right")).unwrap(), noise(2, 1 << 20));
}

#[test]
fn two_rules_that_want_one_download_share_its_transfer() {
    let server = Server::start();
    let file = server.serve("/f", PAYLOAD);
    server.fault("/f", Fault::Stall);
    let workspace = Workspace::new();
    for name in ["a", "b"] {
        let (url, sha256, started) = (&file.url, &file.sha256, workspace.outside(name));
        let start = format!("pending = ctx.download('{url}', 'f', '{sha256}', block = False)");
        workspace.rule(name, &format!("{start}\nctx.execute(['touch', {started:?}])\npending.wait()"));
    }
    let fetch = workspace.spawn(&["fetch", "@a", "@b"]);
    let have_started = || ["a", "b"].iter().all(|name| workspace.outside(name).exists());
    wait_until("both wait", || have_started() && server.is_stalled("/f"));
    server.release();
    for folder in fetch.finish().succeeds().paths() {
        assert_eq!(read(folder.join("f")), PAYLOAD);
    }
    assert_eq!(server.requested_paths(), ["/f"]);
}

#[test]
fn more_downloads_than_transfers_run_at_once_all_arrive() {
    let server = Server::start();
    let files: Vec<_> = (0..150).map(|index| server.serve(&format!("/{index}"), index.to_string())).collect();
    let files: Vec<_> = files.iter().map(|file| (&file.url, &file.sha256)).collect();
    let workspace = Workspace::new();
    let start = "ctx.download(url, url.split('/')[-1], hash, block = False)";
    workspace.rule("foo", &format!("[each.wait() for each in [{start} for url, hash in {files:?}]]"));
    let folder = workspace.fetch("@foo");
    (0..150).for_each(|index| assert_eq!(read(folder.join(index.to_string())), index.to_string()));
}

#[test]
fn an_interrupt_ends_a_transfer_and_removes_its_file() {
    let server = Server::start();
    let file = server.serve("/f", PAYLOAD);
    server.fault("/f", Fault::Stall);
    let workspace = downloading(&[&file.url], "");
    let fetch = workspace.spawn(&["fetch", "@foo", "--http_timeout_scaling=1000"]);
    wait_until("the file is begun", || temporary_files(&workspace.cache) == 1);
    fetch.signal(Signal::INT);
    assert!(!fetch.finish().status.success());
    assert_eq!(temporary_files(&workspace.cache), 0);
}

#[test]
fn every_algorithm_verifies_and_has_its_own_folder() {
    let server = Server::start();
    let (right, wrong) = (server.serve("/right", PAYLOAD), server.serve("/wrong", "other bytes"));
    for (algorithm, hash) in [
        ("sha1", sha1::Sha1::digest(PAYLOAD).to_vec()),
        ("sha384", sha2::Sha384::digest(PAYLOAD).to_vec()),
        ("sha512", sha2::Sha512::digest(PAYLOAD).to_vec()),
        ("blake3", blake3::hash(PAYLOAD.as_bytes()).as_bytes().to_vec()),
    ] {
        let (workspace, urls) = (Workspace::new(), [&wrong.url, &right.url]);
        let integrity = format!("{algorithm}-{}", BASE64_STANDARD.encode(&hash));
        workspace.rule("foo", &format!("ctx.download({urls:?}, 'f', integrity = '{integrity}')"));
        gets_the_payload(&workspace, &[]);
        let stored = format!("content_addressable/{algorithm}/{}/file", faster_hex::hex_string(&hash));
        assert_eq!(read(workspace.cache.join(stored)), PAYLOAD);
    }
}

#[test]
fn downloads_work_without_a_cache() {
    let server = Server::start();
    gets_the_payload(&downloading(&[&server.serve("/f", PAYLOAD).url], ""), &["--repository_cache="]);
}

#[test]
fn a_distdir_serves_with_downloads_off_and_fills_the_cache() {
    let server = Server::start();
    let workspace = downloading(&[&server.url("/a%20b")], "");
    workspace.file("old/a b", "other bytes").file("new/a b", PAYLOAD);
    let off = "--repository_disable_download";
    workspace.run(&["fetch", "@foo", off, "--distdir=old"]).fails().mentions(off);
    gets_the_payload(&workspace, &[off, "--distdir=absent", "--distdir=old", "--distdir=new"]);
    gets_the_payload(&workspace.checkout("second"), &[off]);
    assert!(server.requests().is_empty());
}

#[test]
fn the_remote_tier_serves_a_checksum_only_under_its_canonical_id() {
    let (server, cache) = (Server::start(), CacheServer::serve(&[]));
    let file = server.serve("/f", PAYLOAD);
    let remote = format!("--remote_repository_cache={}", cache.url("http"));
    let fetch_elsewhere = |id: &str, flags: &[&str]| {
        let workspace = downloading(&[&file.url], &format!("canonical_id = '{id}'"));
        gets_the_payload(&workspace, &[&[remote.as_str()], flags].concat());
        server.requests().len()
    };
    assert_eq!(fetch_elsewhere("one", &["--remote_repository_cache_upload"]), 1);
    assert_eq!(["one", "", "two"].map(|id| fetch_elsewhere(id, &[])), [0, 0, 1]);
}

#[test]
fn mistakes_in_the_call_are_not_forgiven() {
    let server = Server::start();
    let url = server.serve("/f", PAYLOAD).url;
    for (url, arguments, complaint) in [
        ("ftp://127.0.0.1/f", String::new(), "protocol"),
        (&url, r"headers = {'X-A': 'b\r\nX-C: d'}".to_owned(), "line break"),
        (&url, format!("auth = {{'{url}': {{'type': 'basic', 'login': 'ann'}}}}"), "has no password"),
    ] {
        let workspace = downloading(&[url], &format!("allow_fail = True, {arguments}"));
        workspace.run(&["fetch", "@foo"]).fails().mentions(complaint);
    }
    assert!(server.requests().is_empty());
}
