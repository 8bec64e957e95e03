//! `--upstream`.

use super::{blob_path, digest, get_result, grpc, is_on_disk, put, put_result, result_with, serves};
use crate::support::{CacheServer, Mishap, Proxy, Server, noise};

fn edge_of(url: &str, flags: &[&str]) -> CacheServer {
    CacheServer::serve(&[&[&*format!("--upstream={url}")], flags].concat())
}

#[tokio::test]
async fn misses_read_through_and_stay() {
    for scheme in ["http", "grpc"] {
        let origin = CacheServer::serve(&[]);
        let edge = edge_of(&origin.url(scheme), &[]);
        let [small, large, in_part] = [10, 3 << 20, 2 << 20].map(|size| noise(1, size));
        for blob in [&small, &large, &in_part] {
            put(&origin, blob);
            put_result(&origin, blob, &result_with(blob));
        }
        assert_eq!(grpc::missing(&edge, &[&small, b"nowhere"]).await, [digest(b"nowhere")]);
        assert!(grpc::read(&edge, &in_part, 200_000, 5).await.unwrap() == in_part[200_000..][..5]);
        let has_all =
            || [&small, &large].map(|blob| get_result(&edge, blob).is_some() && serves(&edge, blob));
        assert_eq!(has_all(), [true; 2]);
        drop(origin);
        assert_eq!(has_all(), [true; 2]);
        assert!(serves(&edge, &in_part));
    }
}

#[test]
fn writes_pass_up_at_once() {
    for scheme in ["http", "grpc"] {
        let origin = CacheServer::serve(&[]);
        let edge = edge_of(&origin.url(scheme), &["--upstream_writes=never"]);
        put(&edge, b"from before");
        assert!(!serves(&origin, b"from before"));

        let edge = edge.restart(&[&format!("--upstream={}", origin.url(scheme))]);
        let large = noise(1, 3 << 20);
        put(&edge, &large);
        assert!(serves(&origin, &large));
        put_result(&edge, b"action", &result_with(b"from before"));
        assert_eq!(get_result(&origin, b"action"), Some(result_with(b"from before")));
    }
}

#[test]
fn writes_pass_up_when_they_are_evicted() {
    for scheme in ["http", "grpc"] {
        let origin = CacheServer::serve(&[]);
        let edge = edge_of(&origin.url(scheme), &["--upstream_writes=on_eviction", "--max_size=1M"]);
        let first = noise(1, 600_000);
        put(&edge, &first);
        put_result(&edge, b"action", &result_with(&first));
        assert_eq!(origin.metric("files"), 0);
        assert_eq!(put(&edge, &noise(2, 1 << 20)), 200);
        assert!(!is_on_disk(&edge, &first));
        assert!(serves(&origin, &first) && get_result(&origin, b"action").is_some());
        assert!(get_result(&edge, b"action").is_some() && serves(&edge, &first));
    }
}

#[test]
fn a_wrong_or_silent_upstream_is_a_miss() {
    let liar = Server::start();
    liar.serve(&blob_path(b"right"), "wrong");
    let edge = edge_of(&liar.url(""), &[]);
    assert!(!serves(&edge, b"right") && edge.files("cas").is_empty());
    assert!(edge.process.stderr().contains("does not match its digest"));

    let origin = CacheServer::serve(&[]);
    let silent = Proxy::to(origin.address, Mishap::StallAfter(0));
    let edge = edge_of(&silent.url("http"), &["--remote_connect_timeout=200ms"]);
    for blob in [b"a", b"b", b"c"] {
        assert!(!serves(&edge, blob) && put(&edge, blob) == 200 && serves(&edge, blob));
    }
    assert!(edge.process.stderr().contains("stalled"));
}
