//! `FetchBlob` of the Remote Asset API.

use base64::Engine as _;
use bazel_remote_apis::build::bazel::remote::asset::v1::fetch_client::FetchClient;
use bazel_remote_apis::build::bazel::remote::asset::v1::{FetchBlobRequest, Qualifier};
use sha2::{Digest, Sha256, Sha512};
use tonic::Code;

use super::{api, damage, digest, grpc, put, serves};
use crate::support::{Archive, CacheServer, Fault, Server, Workspace, wait_until, write};

const CANONICAL_ID: &str = "bazel.canonical_id";

fn sri<D: Digest>(name: &str, bytes: &[u8]) -> String {
    format!("{name}-{}", base64::engine::general_purpose::STANDARD.encode(D::digest(bytes)))
}

pub fn allow(origin: &Server) -> String {
    format!("--fetch_from={}", origin.url("").trim_start_matches("http://"))
}

async fn ask(server: &CacheServer, urls: &[&str], qualifiers: &[(&str, &str)]) -> Result<api::Digest, Code> {
    let qualifier = |&(name, value): &(&str, &str)| Qualifier { name: name.into(), value: value.into() };
    let request = FetchBlobRequest {
        uris: urls.iter().map(|&url| url.into()).collect(),
        qualifiers: qualifiers.iter().map(qualifier).collect(),
        ..Default::default()
    };
    let response = FetchClient::new(grpc::channel(server)).fetch_blob(request).await;
    let response = response.map_err(|status| status.code())?.into_inner();
    response.blob_digest.ok_or(response.status.unwrap().code.into())
}

/// Asks for `bytes` by their SHA-256.
async fn fetch(server: &CacheServer, url: &str, bytes: &[u8], more: &[(&str, &str)]) -> Result<(), Code> {
    let checksum = sri::<Sha256>("sha256", bytes);
    let found = ask(server, &[url], &[&[("checksum.sri", &*checksum)], more].concat()).await?;
    assert_eq!(found, digest(bytes));
    assert_eq!(grpc::read(server, bytes, 0, 0).await.unwrap(), bytes);
    Ok(())
}

#[tokio::test]
async fn by_default_it_answers_from_the_store_and_asks_no_host() {
    let (server, origin) = (CacheServer::serve(&[]), Server::start());
    let url = origin.serve("/f", "bytes").url;
    assert_eq!(fetch(&server, &url, b"bytes", &[]).await, Err(Code::NotFound));
    assert_eq!(ask(&server, &[&url], &[]).await, Err(Code::NotFound));
    put(&server, b"bytes");
    assert_eq!(fetch(&server, &url, b"bytes", &[(CANONICAL_ID, "any")]).await, Ok(()));
    assert!(origin.requests().is_empty());

    for wrong in [("vcs.commit", "a"), ("checksum.sri", "md5-AAAA"), ("http_header_url:1:a", "b")] {
        assert_eq!(ask(&server, &[&url], &[wrong]).await, Err(Code::InvalidArgument));
    }
    assert_eq!(ask(&server, &[], &[]).await, Err(Code::InvalidArgument));
}

#[tokio::test]
async fn it_answers_from_an_upstream_which_is_told_no_url() {
    let origin = Server::start();
    let (upstream, url) = (CacheServer::serve(&[&allow(&origin)]), origin.serve("/f", "other").url);
    put(&upstream, b"bytes");
    for scheme in ["http", "grpc"] {
        let edge = CacheServer::serve(&[&format!("--upstream={}", upstream.url(scheme))]);
        assert_eq!(fetch(&edge, &url, b"bytes", &[]).await, Ok(()));
        assert_eq!(fetch(&edge, &url, b"other", &[]).await, Err(Code::NotFound));
    }
    assert!(origin.requests().is_empty());
}

#[tokio::test]
async fn an_allowed_host_is_asked_once_for_any_kind_of_checksum() {
    let origin = Server::start();
    let (server, url) = (CacheServer::serve(&[&allow(&origin)]), origin.serve("/f", "bytes").url);
    let (urls, checksum) = ([&*origin.url("/absent"), &url], sri::<Sha512>("sha512", b"bytes"));
    let qualifiers = [("checksum.sri", &*checksum)];
    let answers = futures_util::future::join_all((0..5).map(|_| ask(&server, &urls, &qualifiers))).await;
    assert!(answers.into_iter().all(|answer| answer == Ok(digest(b"bytes"))) && serves(&server, b"bytes"));
    assert_eq!(origin.requested_paths(), ["/absent", "/f"]);

    damage(&server, b"bytes");
    assert_eq!(ask(&server, &[&url], &qualifiers).await, Ok(digest(b"bytes")));
    assert!(serves(&server, b"bytes"));

    // Without a checksum nothing says that the file is the same.
    for contents in ["new", ""] {
        origin.serve("/f", contents);
        assert_eq!(ask(&server, &[&url], &[]).await, Ok(digest(contents.as_bytes())));
    }
}

#[tokio::test]
async fn a_new_canonical_id_catches_a_forgotten_checksum() {
    let origin = Server::start();
    let server = CacheServer::serve(&[&allow(&origin)]);
    let [old, new] = ["old", "new"].map(|name| origin.serve(&format!("/{name}"), name).url);
    for _ in 0..2 {
        assert_eq!(fetch(&server, &old, b"old", &[(CANONICAL_ID, &old)]).await, Ok(()));
    }
    assert_eq!(fetch(&server, &new, b"old", &[(CANONICAL_ID, &new)]).await, Err(Code::Aborted));
    assert_eq!(origin.requested_paths(), ["/new", "/old"]);
    assert!(!serves(&server, b"new"));
    assert_eq!(
        fetch(&server, &origin.url("/gone"), b"old", &[(CANONICAL_ID, "gone")]).await,
        Err(Code::NotFound)
    );
}

#[tokio::test]
async fn a_redirect_needs_an_allowed_host_and_carries_no_header_there() {
    let [origin, allowed, other] = [(); 3].map(|()| Server::start());
    let server = CacheServer::serve(&[&allow(&origin), &allow(&allowed), "--max_blob_size=1K"]);
    let (url, login) = (origin.url("/f"), [("http_header_url:0:Authorization", "Bearer hush")]);
    origin.fault("/f", Fault::Redirect(other.serve("/f", "bytes").url));
    assert_eq!(fetch(&server, &url, b"bytes", &login).await, Err(Code::PermissionDenied));
    assert!(other.requests().is_empty());

    origin.fault("/f", Fault::Redirect(allowed.serve("/f", "bytes").url));
    assert_eq!(fetch(&server, &url, b"bytes", &login).await, Ok(()));
    assert_eq!(origin.requests()[1].headers["authorization"], "Bearer hush");
    assert!(!allowed.requests()[0].headers.contains_key("authorization"));

    origin.serve("/f", [0; 2000]);
    assert_eq!(fetch(&server, &url, &[0; 2000], &[]).await, Err(Code::InvalidArgument));
    origin.serve("/f", "cut short");
    origin.fault("/f", Fault::Cut);
    assert_eq!(ask(&server, &[&url], &[]).await, Err(Code::Unavailable));
    assert_eq!(server.metric("reserved_bytes"), 0);
}

#[tokio::test]
async fn what_it_downloads_serves_repofetch() {
    let (origin, workspace, tar) = (Server::start(), Workspace::new(), Archive::of(&[("f", "text")]).tar());
    let (server, archive) = (CacheServer::serve(&[&allow(&origin)]), origin.serve("/a.tar", &tar));
    assert_eq!(fetch(&server, &archive.url, &tar, &[(CANONICAL_ID, &archive.url)]).await, Ok(()));
    let remote = format!("--remote_repository_cache={}", server.url("grpc"));
    workspace.http_archive("a", &archive, "").run(&["fetch", "@a", &remote]).succeeds();
    assert_eq!(origin.requested_paths(), ["/a.tar"]);
}

#[tokio::test]
async fn a_download_goes_on_when_its_caller_gives_up() {
    let origin = Server::start();
    let (server, url) = (CacheServer::serve(&[&allow(&origin)]), origin.serve("/f", "bytes").url);
    origin.fault("/f", Fault::Stall);
    let stalled = async {
        while !origin.is_stalled("/f") {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        answer = fetch(&server, &url, b"bytes", &[]) => panic!("{answer:?}"),
        () = stalled => {}
    }
    // This round trip gives the client's connection the time to close.
    assert_eq!(grpc::missing(&server, &[b"bytes"]).await.len(), 1);
    origin.release();
    wait_until("the download ends", || serves(&server, b"bytes"));
    assert_eq!(fetch(&server, &url, b"bytes", &[]).await, Ok(()));
    assert_eq!(origin.requested_paths(), ["/f"]);
    assert_eq!(server.metric(r#"fetch_blob_total{result="hit"}"#), 1);
}

#[tokio::test]
async fn a_reader_needs_a_checksum_and_sends_nothing_upstream() {
    let (origin, upstream, tokens) =
        (Server::start(), CacheServer::serve(&[]), tempfile::NamedTempFile::new().unwrap());
    write(tokens.path(), "writer");
    let flags = [
        format!("--upstream={}", upstream.url("grpc")),
        format!("--write_token_file={}", tokens.path().display()),
    ];
    let (server, url) =
        (CacheServer::serve(&[&allow(&origin), &flags[0], &flags[1]]), origin.serve("/f", "bytes").url);
    assert_eq!(ask(&server, &[&url], &[]).await, Err(Code::PermissionDenied));
    for _ in 0..2 {
        assert_eq!(fetch(&server, &url, b"bytes", &[(CANONICAL_ID, "id")]).await, Ok(()));
    }
    assert_eq!(origin.requested_paths(), ["/f"]);
    assert_eq!(upstream.metric("files"), 0);
}
