//! Headers, credential helpers and TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use super::{RAN, fetch, loud_rule, machine, upload, warns};
use crate::support::{CacheServer, Workspace, write};

/// Writes a file beside the workspace, and gives a flag that names it.
fn file_flag(workspace: &Workspace, flag: &str, contents: &str) -> String {
    write(workspace.outside(flag), contents);
    format!("--{flag}={}", workspace.outside(flag).display())
}

#[test]
fn a_token_comes_from_a_header_a_helper_or_the_url() {
    let first = Workspace::new();
    loud_rule(&first, "a", "ctx.file('f', 'text')");
    first.executable(
        "helper",
        "#!/bin/sh\necho '{\"headers\": {\"Authorization\": [\"Bearer reading-secret\"]}}'\n",
    );
    let readers = file_flag(&first, "read_token_file", "reading-secret");
    let writers = file_flag(&first, "write_token_file", "writing-secret");
    for scheme in ["http", "grpc"] {
        let server = CacheServer::serve(&[&readers, &writers]);
        let url = server.url(scheme);
        let new = |name| machine(&first, &format!("{scheme}-{name}"));
        let as_reader = ["@a", "--credential_helper=%workspace%/helper"];
        warns(1, upload(&new("stranger"), &url, &["@a"])).mentions("refused");
        warns(1, upload(&new("reader"), &url, &as_reader))
            .mentions("nothing more is uploaded")
            .omits("-secret");
        assert!(server.files("ac").is_empty() && server.files("cas").is_empty());

        let as_writer =
            ["@a", "--remote_header=Authorization=Bearer writing-secret", "--remote_instance_name=a/b"];
        warns(0, upload(&new("writer"), &url, &as_writer)).mentions(RAN);
        warns(0, fetch(&new("helper"), &url, &as_reader)).omits(RAN);
        warns(0, fetch(&new("url"), &url.replace("://", "://me:reading-secret@"), &["@a"])).omits(RAN);
    }
}

#[test]
fn tls_checks_both_sides() {
    let first = Workspace::new();
    loud_rule(&first, "a", "ctx.file('f', 'text')");
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let identity = |certificate_flag, key_flag| {
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority);
        (
            file_flag(&first, certificate_flag, &certificate.unwrap().pem()),
            file_flag(&first, key_flag, &key.serialize_pem()),
        )
    };
    let (server_certificate, server_key) = identity("tls_cert_file", "tls_key_file");
    let (certificate, key) = identity("tls_client_certificate", "tls_client_key");
    let clients = file_flag(&first, "tls_ca_file", &authority.pem());
    let trust = file_flag(&first, "tls_certificate", &authority.pem());
    for scheme in ["https", "grpcs"] {
        let server = CacheServer::serve(&[&server_certificate, &server_key, &clients]);
        let url = server.url(scheme);
        let new = |name| machine(&first, &format!("{scheme}-{name}"));
        warns(0, upload(&new("uploader"), &url, &["@a", &trust, &certificate, &key]));
        warns(0, fetch(&new("reader"), &url, &["@a", &trust, &certificate, &key])).omits(RAN);
        warns(1, fetch(&new("wary"), &url, &["@a", &certificate, &key])).mentions(RAN);
        warns(1, fetch(&new("nameless"), &url, &["@a", &trust])).mentions(RAN);
    }
}

#[test]
fn a_mistake_in_a_flag_is_an_error_that_quotes_no_secret() {
    let workspace = Workspace::new();
    let run = |url: &str, flag| {
        workspace.run(&["fetch", "--all", &format!("--remote_repository_cache={url}"), flag])
    };
    run("ftp://me:hunter2@127.0.0.1", "--keep_going")
        .exits_with(2)
        .mentions("unknown scheme")
        .omits("hunter2");
    run("http://127.0.0.1:1", "--remote_header=Bearer hunter2")
        .exits_with(2)
        .mentions("NAME=VALUE")
        .omits("hunter2");
    run("https://127.0.0.1:1", "--tls_client_key=key").exits_with(2).mentions("--tls_client_certificate");
    run("https://127.0.0.1:1", "--tls_certificate=BUILD").fails().mentions("PEM");
}
