//! `repofetch serve`, through both of its protocols.

mod assets;
mod grpc;
mod http;
mod operating;
mod real_bazel;
mod upstream;

use std::io::Write;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use prost::Message;

use crate::support::{CacheServer, sha256};

fn digest(bytes: &[u8]) -> api::Digest {
    api::Digest { hash: sha256(bytes), size_bytes: bytes.len() as i64 }
}

fn blob_path(bytes: &[u8]) -> String {
    format!("/cas/{}", sha256(bytes))
}

fn put(server: &CacheServer, bytes: &[u8]) -> u16 {
    server.request("PUT", &blob_path(bytes), &[], bytes).status
}

/// Whether the server gives this blob. It must give nothing else in its place.
#[track_caller]
fn serves(server: &CacheServer, bytes: &[u8]) -> bool {
    let reply = server.request("GET", &blob_path(bytes), &[], b"");
    assert!(reply.status == 404 || (reply.status == 200 && reply.body == bytes), "{}", reply.head);
    reply.status == 200
}

fn is_on_disk(server: &CacheServer, bytes: &[u8]) -> bool {
    server.files("cas").iter().any(|path| path.ends_with(sha256(bytes)))
}

/// Changes the first byte of a stored blob.
fn damage(server: &CacheServer, bytes: &[u8]) {
    let path = server.files("cas").into_iter().find(|path| path.ends_with(sha256(bytes))).unwrap();
    fs_err::File::options().write(true).open(path).unwrap().write_all(&[!bytes[0]]).unwrap();
}

fn result_with(output: &[u8]) -> api::ActionResult {
    let file = api::OutputFile { path: "out".into(), digest: Some(digest(output)), ..Default::default() };
    api::ActionResult { output_files: vec![file], ..Default::default() }
}

#[track_caller]
fn put_result(server: &CacheServer, action: &[u8], result: &api::ActionResult) {
    let reply = server.request("PUT", &format!("/ac/{}", sha256(action)), &[], &result.encode_to_vec());
    assert_eq!(reply.status, 200);
}

fn get_result(server: &CacheServer, action: &[u8]) -> Option<api::ActionResult> {
    let reply = server.request("GET", &format!("/ac/{}", sha256(action)), &[], b"");
    (reply.status == 200).then(|| api::ActionResult::decode(&*reply.body).unwrap())
}
