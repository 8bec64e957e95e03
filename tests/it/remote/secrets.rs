//! What a remote, and whoever is on the way to it, must not learn.

use super::networks::{store, with_one_rule};
use super::{RAN, fetch, machine, upload, warns};
use crate::support::{Answer, Archive, CacheServer, Scripted, Server, Workspace, write};

#[test]
fn of_a_url_only_the_host_and_the_name_of_the_file_go_up() {
    let (first, origin, store) = (Workspace::new(), Server::start(), store(|_, _| None));
    let archive = origin.serve("/hush/a.tar?id=hush", Archive::of(&[("a", "")]).tar());
    first.http_archive("named", &archive, "");
    let computed = archive.url.replacen("hush", "hu' + 'sh", 2);
    first.shared_rule("computed", &format!("ctx.download('{computed}', 'f', '{}')", archive.sha256));
    upload(&first, &store.url(""), &["@named", "@computed"]);
    let bodies: Vec<_> =
        store.asked().iter().map(|asked| String::from_utf8_lossy(&asked.body).into_owned()).collect();
    assert!(bodies.iter().any(|body| body.contains("/…/a.tar")));
    assert!(bodies.iter().all(|body| !body.contains("hush")));

    // A reader has the attributes, and so knows the URLs in them.
    let (second, remote) =
        (machine(&first, "second"), format!("--remote_repository_cache={}", store.url("")));
    origin.requests();
    let listed = second.run(&["downloads", "@named", "@computed", &remote]).succeeds().stdout;
    assert!(listed.contains(&format!("named\t{0}\t{0}\n", archive.url)), "{listed}");
    assert!(listed.contains(&format!("computed\t{}\t", origin.url("/…/a.tar"))), "{listed}");
    assert!(origin.requests().is_empty());
}

#[test]
fn the_default_login_of_the_netrc_file_is_not_for_a_remote() {
    let (workspace, store) = (with_one_rule(), store(|_, _| None));
    write(workspace.home.join(".netrc"), "default login me password hush");
    fetch(&workspace, &store.url(""), &["@a"]);
    let asked = store.asked();
    assert!(!asked.is_empty() && asked.iter().all(|asked| asked.header("authorization").is_empty()));
}

#[test]
fn a_token_for_this_machine_passes_no_proxy() {
    let (first, server) = (with_one_rule(), CacheServer::serve(&[]));
    upload(&first, &server.url("http"), &["@a"]);
    let proxy = Scripted::answering(|_| Answer::new(502, ""));
    for scheme in ["http", "grpc"] {
        let mut second = machine(&first, scheme);
        second.set_env("http_proxy", proxy.url(""));
        warns(0, fetch(&second, &server.url(scheme), &["@a", "--remote_header=x-api-key=hush"])).omits(RAN);
    }
    assert!(proxy.asked().is_empty());
}
