//! The HTTP protocol, and the store's behaviour as seen through it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use prost::Message;
use rustix::process::Signal;
use tempfile::TempDir;

use super::{api, blob_path, damage, digest, get_result, is_on_disk, put, put_result, result_with, serves};
use crate::support::{CacheServer, Reply, Running, noise, sha256, wait_until, write};

const MIB: usize = 1 << 20;

#[test]
fn blobs_of_every_size_come_back() {
    let server = CacheServer::serve(&[]);
    assert!(serves(&server, b""));
    for size in [1, 4096, 32 * 1024 + 1, 2 * MIB, 5 * MIB + 3] {
        let blob = noise(1, size);
        assert!(!serves(&server, &blob));
        assert_eq!(put(&server, &blob), 200);
        assert!(serves(&server, &blob));
        let head = server.request("HEAD", &format!("/some/instance{}", blob_path(&blob)), &[], b"");
        assert!(
            head.head.contains(&format!("content-length: {size}")) && head.body.is_empty(),
            "{}",
            head.head
        );
    }
    let status: serde_json::Value =
        serde_json::from_slice(&server.request("GET", "/status", &[], b"").body).unwrap();
    assert_eq!(status["NumFiles"], 5);
    assert_eq!(server.metric(r#"lookups_total{store="cas",result="miss"}"#), 5);
}

#[test]
fn pipelined_requests_each_get_their_own_file() {
    let server = CacheServer::serve(&[]);
    let blobs = [noise(1, 3 * MIB), noise(2, 10), noise(3, 40_000), noise(4, 50_000)];
    let mut stream = TcpStream::connect(server.address).unwrap();
    blobs.iter().for_each(|blob| assert_eq!(put(&server, blob), 200));
    let requests = blobs.iter().map(|blob| format!("GET {} HTTP/1.1\r\nHost: test\r\n\r\n", blob_path(blob)));
    stream.write_all(requests.collect::<String>().as_bytes()).unwrap();
    for blob in blobs {
        let mut received = Vec::new();
        while !received.ends_with(b"\r\n\r\n") {
            assert_eq!((&stream).take(1).read_to_end(&mut received).unwrap(), 1);
        }
        received.resize(blob.len(), 0);
        stream.read_exact(&mut received).unwrap();
        assert!(received == blob);
    }
}

#[test]
fn bad_requests_store_nothing() {
    let server = CacheServer::serve(&["--max_blob_size=1K"]);
    let status =
        |method, path: &str, headers, body: &[u8]| server.request(method, path, headers, body).status;
    let (path, action) = (blob_path(b"right"), format!("/ac/{}", sha256("action")));
    assert_eq!(status("PUT", &path, &[], b"wrong"), 400);
    assert_eq!(status("PUT", &path, &[], b""), 400);
    assert_eq!(status("PUT", &path, &["X-Digest-SizeBytes: 4"], b"right"), 400);
    assert_eq!(status("PUT", &path, &["Content-Encoding: gzip"], b"right"), 400);
    assert_eq!(status("PUT", &action, &[], b"not a protocol buffer"), 400);
    assert_eq!(status("GET", &format!("/cas/{}", sha256("").to_uppercase()), &[], b""), 400);
    assert_eq!(status("GET", "/cas/../status", &[], b""), 400);
    assert_eq!(status("DELETE", &path, &[], b""), 405);
    assert_eq!(put(&server, &noise(1, 1025)), 400);
    assert_eq!((server.metric("files"), server.metric("reserved_bytes")), (0, 0));

    assert_eq!(put(&server, b"right"), 200);
    assert_eq!(status("PUT", &path, &[], b"wrong"), 400);
    assert!(serves(&server, b"right"));
}

#[test]
fn a_write_holds_the_room_of_what_it_has_sent_and_is_invisible_until_it_ends() {
    let server = CacheServer::serve(&["--max_size=1M"]);
    let [blob, stored, other] = [1, 2, 3].map(|seed| noise(seed, 700_000));
    put(&server, &stored);
    let mut slow = server.begin_request("PUT", &blob_path(&blob), &[], blob.len());
    slow.write_all(&blob[..10_000]).unwrap();
    wait_until("room is charged", || server.metric("reserved_bytes") >= 10_000);
    assert!(serves(&server, &stored) && !serves(&server, &blob));
    assert_eq!(put(&server, &other), 200);

    slow.write_all(&blob[10_000..600_000]).unwrap();
    wait_until("room is charged", || server.metric("reserved_bytes") >= 600_000);
    assert_eq!(put(&server, &stored), 507);
    slow.write_all(&blob[600_000..]).unwrap();
    assert_eq!(Reply::read(slow).status, 200);
    assert_eq!(put(&server, &noise(4, MIB + 1)), 507);
    assert!(serves(&server, &blob));
}

#[test]
fn a_damaged_blob_goes_when_it_is_read() {
    let server = CacheServer::serve(&[]);
    for size in [10, MIB] {
        let blob = noise(1, size);
        put(&server, &blob);
        assert!(serves(&server, &blob));
        damage(&server, &blob);
        assert!(!serves(&server, &blob));
        assert_eq!(server.request("HEAD", &blob_path(&blob), &[], b"").status, 404);
        put(&server, &blob);
        assert!(serves(&server, &blob));
    }
    let huge = vec![7; 65 * MIB];
    put(&server, &huge);
    assert!(serves(&server, &huge));
    damage(&server, &huge);
    let reply = server.request("GET", &blob_path(&huge), &[], b"");
    assert!(reply.body.len() < huge.len() && !is_on_disk(&server, &huge));
}

#[test]
fn a_slow_second_upload_outlasts_an_eviction() {
    let (server, blob) = (CacheServer::serve(&["--max_size=2M"]), noise(0, MIB / 5));
    put(&server, &blob);
    let mut upload = server.begin_request("PUT", &blob_path(&blob), &["Expect: 100-continue"], blob.len());
    upload.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    (1..16).for_each(|seed| assert_eq!(put(&server, &noise(seed, MIB / 5)), 200));
    upload.write_all(&blob).unwrap();
    assert_eq!(Reply::read(upload).status, 200);
    assert!(server.metric("evictions_total") > 0 && serves(&server, &blob));
}

#[test]
fn a_get_takes_one_range() {
    let server = CacheServer::serve(&[]);
    let blob = noise(1, 300_000);
    put(&server, &blob);
    let get =
        |range: &str| server.request("GET", &blob_path(&blob), &[&format!("Range: bytes={range}")], b"");
    for (range, part) in [
        ("5-200000", 5..200_001),
        ("299999-", 299_999..300_000),
        ("-10", 299_990..300_000),
        ("0-999999", 0..300_000),
    ] {
        let reply = get(range);
        let header = format!("content-range: bytes {}-{}/300000", part.start, part.end - 1);
        assert!(
            reply.status == 206 && reply.head.contains(&header) && reply.body == blob[part],
            "{}",
            reply.head
        );
    }
    assert_eq!(["300000-", "-0", "9-1", "0-1,5-6"].map(|range| get(range).status), [416, 416, 200, 200]);
}

#[test]
fn zstd_is_a_content_encoding() {
    let server = CacheServer::serve(&[]);
    let blob = b"all work ".repeat(100_000);
    let put_as = |size: usize| {
        let headers = ["Content-Encoding: zstd", &format!("X-Digest-SizeBytes: {size}")];
        server.request("PUT", &blob_path(&blob), &headers, &zstd::encode_all(&*blob, 3).unwrap()).status
    };
    assert_eq!([put_as(10), put_as(blob.len()), put_as(blob.len())], [400, 200, 200]);
    assert!(serves(&server, &blob));

    // HTTP/1.0 has no chunks to take apart.
    let mut stream = TcpStream::connect(server.address).unwrap();
    write!(stream, "GET {} HTTP/1.0\r\nAccept-Encoding: gzip, zstd\r\n\r\n", blob_path(&blob)).unwrap();
    let reply = Reply::read(stream);
    assert!(reply.head.contains("content-encoding: zstd") && zstd::decode_all(&*reply.body).unwrap() == blob);
    assert!(server.request("GET", &blob_path(&blob), &["Accept-Encoding: zstd;q=0"], b"").body == blob);
}

#[test]
fn the_soft_limit_on_open_files_does_not_bound_connections() {
    let folder = TempDir::new().unwrap();
    let script = r#"ulimit -Sn 32; exec "$0" serve --ignore_all_rc_files --listen=0 --dir="$1""#;
    let mut shell = Command::new("sh");
    let server =
        Running::start(shell.args(["-c", script, env!("CARGO_BIN_EXE_repofetch")]).arg(folder.path()));
    wait_until("the server listens", || server.stdout().ends_with('\n'));
    let address = server.stdout().trim().rsplit('/').next().unwrap().to_owned();
    let mut open = Vec::new();
    for _ in 0..100 {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(b"GET /status HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        stream.read_exact(&mut [0]).unwrap();
        open.push(stream);
    }
}

#[test]
fn a_blob_that_is_being_read_is_not_evicted() {
    let server = CacheServer::serve(&["--max_size=80M"]);
    // More than the sockets' buffers hold.
    let large = noise(1, 60 * MIB);
    assert_eq!(put(&server, &large), 200);
    let reading = server.begin_request("GET", &blob_path(&large), &[], 0);
    reading.peek(&mut [0]).unwrap();
    (2..6).for_each(|seed| assert_eq!(put(&server, &noise(seed, 8 * MIB)), 200));
    assert!(server.metric("evictions_total") > 0 && is_on_disk(&server, &large));
    assert!(Reply::read(reading).body == large);
}

#[test]
fn a_result_needs_its_blobs_and_renews_them() {
    let server = CacheServer::serve(&["--max_size=1M"]);
    let [output, in_folder, other, last] = [1, 2, 3, 4].map(|seed| noise(seed, 280_000));
    let file = api::FileNode { name: "f".into(), digest: Some(digest(&in_folder)), ..Default::default() };
    let root = Some(api::Directory { files: vec![file], ..Default::default() });
    let tree = api::Tree { root, children: Vec::new() }.encode_to_vec();
    let folder =
        api::OutputDirectory { path: "d".into(), tree_digest: Some(digest(&tree)), ..Default::default() };
    let result = api::ActionResult { output_directories: vec![folder], ..result_with(&output) };
    put_result(&server, b"action", &result);
    for blob in [&output, &tree, &in_folder] {
        assert_eq!(get_result(&server, b"action"), None);
        put(&server, blob);
    }
    put(&server, &other);
    assert_eq!(get_result(&server, b"action").as_ref(), Some(&result));
    put(&server, &last);
    assert!(!is_on_disk(&server, &other));
    assert_eq!(get_result(&server, b"action"), Some(result));
}

#[test]
fn the_folder_is_the_truth() {
    let server = CacheServer::serve(&[]);
    for blob in [&b"kept"[..], b"removed", b"damaged"] {
        put(&server, blob);
    }
    put_result(&server, b"action", &result_with(b"removed"));
    let server = server.restart(&[]);
    assert_eq!(server.metric("files"), 4);

    let file = |blob| server.dir.join("cas").join(&sha256(blob)[..2]).join(sha256(blob));
    fs_err::remove_file(file("removed")).unwrap();
    assert!(serves(&server, b"kept") && !serves(&server, b"removed"));
    assert_eq!(get_result(&server, b"action"), None);

    fs_err::remove_file(file("damaged")).unwrap();
    write(file("damaged"), "DAMAGED");
    assert_eq!(put(&server, b"damaged"), 200);
    assert!(serves(&server, b"damaged"));
}

#[test]
fn reading_and_writing_have_their_own_tokens() {
    let folder = TempDir::new().unwrap();
    let flag = |name: &str, tokens| {
        write(folder.path().join(name), tokens);
        format!("--{name}_token_file={}", folder.path().join(name).display())
    };
    let server = CacheServer::serve(&[&flag("read", "reader\r\n"), &flag("write", "old\nwriter\n")]);
    let statuses = |header: &str| {
        [("PUT", &b"x"[..]), ("GET", b"")]
            .map(|(method, body)| server.request(method, &blob_path(b"x"), &[header], body).status)
    };
    assert_eq!(statuses("Accept: */*"), [401, 401]);
    assert_eq!(statuses("Authorization: Bearer guess"), [401, 401]);
    assert_eq!(statuses("Authorization: Bearer reader"), [403, 404]);
    assert_eq!(statuses("Authorization: Bearer writer"), [200, 200]);
    // `me:reader`
    assert_eq!(statuses("Authorization: Basic bWU6cmVhZGVy"), [403, 200]);
}

#[test]
fn a_stop_lets_an_upload_end() {
    let server = CacheServer::serve(&[]);
    let _idle = TcpStream::connect(server.address).unwrap();
    let mut upload = server.begin_request("PUT", &blob_path(b"in time"), &[], 7);
    wait_until("the upload begins", || server.metric("reserved_bytes") > 0);
    server.process.signal(Signal::TERM);
    wait_until("the port closes", || TcpStream::connect(server.address).is_err());
    upload.write_all(b"in time").unwrap();
    assert_eq!(Reply::read(upload).status, 200);
    assert!(is_on_disk(&server, b"in time"));
    server.process.finish().succeeds();
}
