//! What an operator meets: mistakes at the start, health checks, the log, metrics, and new credentials.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use http_body_util::{BodyExt, Full};
use rustix::process::Signal;
use tempfile::TempDir;
use tower_service::Service;

use super::{blob_path, grpc, put, serves};
use crate::support::{CacheServer, Outcome, Reply, Running, Workspace, noise, peer, read, wait_until, write};

fn file_flag(directory: &TempDir, flag: &str, contents: impl AsRef<[u8]>) -> String {
    write(directory.path().join(flag), contents);
    format!("--{flag}={}", directory.path().join(flag).display())
}

fn put_with(server: &CacheServer, token: &str) -> u16 {
    server.request("PUT", &blob_path(b"x"), &[&format!("Authorization: Bearer {token}")], b"x").status
}

fn refuses_to_start(store: &Path, flags: &[&str]) -> Outcome {
    Workspace::new().run(&[&["serve", "--listen=0", &format!("--dir={}", store.display())], flags].concat())
}

#[test]
fn a_comment_in_a_token_file_is_no_token() {
    let directory = TempDir::new().unwrap();
    let server =
        CacheServer::serve(&[&file_flag(&directory, "write_token_file", "# CI\n#old\nfirst\na#b # Ann's\n")]);
    let statuses = ["# CI", "#old", "#", "first", "a#b"].map(|token| put_with(&server, token));
    assert_eq!(statuses, [401, 401, 401, 200, 200]);
    for (contents, complaint) in
        [("# none yet\n", "holds no token"), ("first\nCI hush\n", "read_token_file:2: a token cannot")]
    {
        let flag = file_flag(&directory, "read_token_file", contents);
        refuses_to_start(&directory.path().join("store"), &[&flag]).fails().mentions(complaint).omits("hush");
    }
}

#[test]
fn a_byte_that_is_no_utf_8_may_be_in_a_comment_but_not_in_a_token() {
    let directory = TempDir::new().unwrap();
    let flag = file_flag(&directory, "write_token_file", b"# caf\xe9\nfirst # caf\xe9\nsecond\n");
    let server = CacheServer::serve(&[&flag]);
    assert_eq!(["first", "second", "caf"].map(|token| put_with(&server, token)), [200, 200, 401]);

    let flag = file_flag(&directory, "read_token_file", b"# caf\xe9\nfirst\nhush\xe9\n");
    refuses_to_start(&directory.path().join("store"), &[&flag])
        .fails()
        .mentions("read_token_file:3: the token is not UTF-8")
        .omits("hush");
}

#[test]
fn a_size_needs_a_unit_and_a_directory_has_one_server() {
    let server = CacheServer::serve(&[]);
    assert!(server.metric("max_size_bytes") > 0);
    refuses_to_start(&server.dir, &["--max_size", "100"]).exits_with(2).mentions("write 100G");
    refuses_to_start(&server.dir, &[]).fails().mentions("another server is using");
}

#[test]
fn loopback_is_not_open_to_those_who_come_from_outside() {
    let put_from = |server: &CacheServer, headers: &str| {
        let mut stream = TcpStream::connect(server.address).unwrap();
        let path = blob_path(b"x");
        write!(stream, "PUT {path} HTTP/1.1\r\n{headers}\r\nConnection: close\r\nContent-Length: 1\r\n\r\nx")
            .unwrap();
        Reply::read(stream).status
    };
    let headers =
        ["Host: localhost:1", "Host: [::1]", "Host: cache.example", "Host: localhost\r\nX-Forwarded-For: a"];
    for (flags, statuses) in [(&[][..], [200, 200, 403, 403]), (&["--allow_anonymous_writes"], [200; 4])] {
        let server = CacheServer::serve(flags);
        assert_eq!(headers.map(|headers| put_from(&server, headers)), statuses);
    }
}

#[tokio::test]
async fn health_checks_need_no_token() {
    let directory = TempDir::new().unwrap();
    let server = CacheServer::serve(&[&file_flag(&directory, "read_token_file", "reader")]);
    assert_eq!(["/healthz", "/status"].map(|path| server.request("GET", path, &[], b"").status), [200, 401]);

    let request =
        http::Request::post("/grpc.health.v1.Health/Check").header("content-type", "application/grpc");
    let request =
        request.body(tonic::body::Body::new(Full::new(bytes::Bytes::from_static(&[0; 5])))).unwrap();
    let mut channel = grpc::channel(&server);
    std::future::poll_fn(|context| channel.poll_ready(context)).await.unwrap();
    let body = channel.call(request).await.unwrap().into_body().collect().await.unwrap();
    assert_eq!(body.trailers().unwrap()["grpc-status"], "0");
    assert_eq!(body.to_bytes().to_vec(), [0, 0, 0, 0, 2, 8, 1]);
}

#[tokio::test]
async fn refusals_are_logged_and_counted_but_misses_are_only_counted() {
    let directory = TempDir::new().unwrap();
    let server = CacheServer::serve(&[&file_flag(&directory, "write_token_file", "writer")]);
    assert_eq!(put_with(&server, "hush"), 401);
    assert!(!serves(&server, b"x"));
    assert_eq!(grpc::read(&server, b"x", 0, 0).await, Err(tonic::Code::NotFound));
    assert_eq!(put_with(&server, "writer"), 200);
    assert_eq!(grpc::read(&server, b"x", 5, 0).await, Err(tonic::Code::OutOfRange));
    for sample in [
        r#"responses_total{protocol="http",method="PUT",code="401"}"#,
        r#"responses_total{protocol="http",method="GET",code="404"}"#,
        r#"responses_total{protocol="grpc",method="Read",code="NotFound"}"#,
    ] {
        assert_eq!(server.metric(sample), 1, "{sample}");
    }
    assert_eq!(
        server.metric(r#"request_duration_seconds_bucket{protocol="http",method="PUT",le="+Inf"}"#),
        2
    );
    let log = server.process.stderr();
    assert_eq!(log.lines().count(), 2, "{log}");
    assert!(log.contains(&format!("refused PUT {} from 127.0.0.1:", blob_path(b"x"))), "{log}");
    assert!(
        log.contains("with 401: a valid token is required")
            && log.contains("with OutOfRange")
            && !log.contains("hush")
    );
}

#[test]
fn tokens_change_without_a_restart() {
    let directory = TempDir::new().unwrap();
    let server = CacheServer::serve(&[&file_flag(&directory, "write_token_file", "old")]);
    file_flag(&directory, "write_token_file", "new");
    wait_until("the new token counts", || put_with(&server, "new") == 200);
    assert_eq!(put_with(&server, "old"), 401);

    file_flag(&directory, "write_token_file", "two words");
    server.process.signal(Signal::HUP);
    wait_until("the mistake is told", || server.process.stderr().contains("keeping the earlier tokens"));
    assert_eq!(put_with(&server, "new"), 200);

    file_flag(&directory, "write_token_file", "");
    wait_until("the last token is revoked", || put_with(&server, "new") == 403);
    assert_eq!(put(&server, b"y"), 403);
}

#[test]
fn a_certificate_changes_without_a_restart_and_a_failed_handshake_is_logged() {
    let (directory, workspace) = (TempDir::new().unwrap(), Workspace::new());
    workspace.shared_rule("a", "ctx.file('f')");
    let renew = || {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = file_flag(&directory, "tls_key_file", made.signing_key.serialize_pem());
        (file_flag(&directory, "tls_cert_file", made.cert.pem()), key, made.cert.pem())
    };
    let (certificate, key, old) = renew();
    let server = CacheServer::serve(&[&certificate, &key]);
    let is_trusted = |name: &str, pem: &str| {
        let flags = [
            format!("--remote_repository_cache={}", server.url("grpcs")),
            file_flag(&directory, "tls_certificate", pem),
        ];
        let fetch = workspace
            .checkout(name)
            .with_cache(&format!("{name}.cache"))
            .run(&["fetch", "@a", &flags[0], &flags[1]]);
        !fetch.succeeds().stderr.contains("warning")
    };
    assert!(is_trusted("first", &old));
    let (_, _, new) = renew();
    server.process.signal(Signal::HUP);
    wait_until("the files are read", || server.process.stderr().contains("certificates again"));
    assert!(is_trusted("second", &new) && !is_trusted("third", &old));
    wait_until("the handshake is logged", || {
        server.process.stderr().contains("refused a TLS handshake from")
    });
}

#[test]
fn a_limit_on_the_size_of_files_fails_only_one_upload() {
    let directory = TempDir::new().unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -f 1024; exec "$0" serve --ignore_all_rc_files --listen=0 --dir="$1""#]);
    let process = Running::start(shell.arg(env!("CARGO_BIN_EXE_repofetch")).arg(directory.path()));
    wait_until("the server listens", || process.stdout().ends_with('\n'));
    let address = process.stdout().trim().rsplit('/').next().unwrap().to_owned();
    let statuses = [noise(1, 2 << 20), noise(2, 100)].map(|blob| {
        let (mut stream, path, length) =
            (TcpStream::connect(&address).unwrap(), blob_path(&blob), blob.len());
        write!(stream, "PUT {path} HTTP/1.1\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n")
            .unwrap();
        stream.write_all(&blob).unwrap();
        Reply::read(stream).status
    });
    assert_eq!(statuses, [507, 200]);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_unit_in_the_manual_is_valid() {
    let page = read(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/serve.md"));
    let unit = page.split("```ini\n").nth(1).unwrap().split("```").next().unwrap();
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("repofetch.service");
    write(&path, unit.replace("/usr/local/bin/repofetch", env!("CARGO_BIN_EXE_repofetch")));
    let verdict = Outcome::of(Command::new(peer("systemd-analyze")).arg("verify").arg(path)).succeeds();
    verdict.omits("repofetch.service");
}
