//! A remote that is stopped, stalls or lies costs one warning, and never a wrong tree.

use std::net::TcpListener;
use std::path::Path;

use bazel_remote_apis::build::bazel::remote::execution::v2::{ActionResult, Digest};
use prost::Message;
use serde_json::{Value, json};

use super::{RAN, fetch, loud_rule, machine, trees, upload, warns};
use crate::support::{Archive, CacheServer, Mishap, Outcome, Proxy, Server, Workspace, noise, read, sha256};

const SCHEMES: [&str; 2] = ["http", "grpc"];

/// Two archives of 2 MiB, as `@a` and `@b`, and a server that has them.
struct Seeded {
    workspace: Workspace,
    origin: Server,
    server: CacheServer,
    uploaded: Outcome,
}

impl Seeded {
    fn new() -> Self {
        Self::on(CacheServer::serve(&[]))
    }

    fn on(server: CacheServer) -> Self {
        let (workspace, origin) = (Workspace::new(), Server::start());
        for (seed, name) in [(1, "a"), (2, "b")] {
            let archive = Archive::default().file("f", noise(seed, 2 << 20)).tar();
            workspace.http_archive(name, &origin.serve(&format!("/{name}.tar"), archive), "");
        }
        let uploaded = upload(&workspace, &server.url("http"), &["@a", "@b"]);
        origin.requests();
        Self { workspace, origin, server, uploaded }
    }

    /// Fetches on a new machine, which must get the right trees. Says how many came from the origin.
    #[track_caller]
    fn check(&self, name: &str, url: &str, flags: &[&str], warnings: usize) -> usize {
        let outcome = fetch(&machine(&self.workspace, name), url, &[&["@a", "@b"], flags].concat());
        assert_eq!(trees(&warns(warnings, outcome)), trees(&self.uploaded));
        self.origin.requests().len()
    }
}

fn replace(path: &Path, contents: impl AsRef<[u8]>) {
    fs_err::remove_file(path).unwrap();
    fs_err::write(path, contents).unwrap();
}

#[test]
fn a_dead_remote_is_given_up_once_for_all_repositories() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", "ctx.file('f', ctx.name)");
    (1..300).for_each(|index| _ = workspace.append("MODULE.bazel", &format!("make_a(name = 'a{index}')\n")));
    for scheme in SCHEMES {
        // The kernel accepts its connections, and nobody ever answers.
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("{scheme}://{}", silent.local_addr().unwrap());
        let flags = ["--all", "--fetch_jobs=8", "--remote_connect_timeout=300ms"];
        warns(1, upload(&machine(&workspace, &format!("silent-{scheme}")), &url, &flags)).mentions("stalled");
        silent.set_nonblocking(true).unwrap();
        assert!((1..=8).contains(&silent.incoming().map_while(Result::ok).count()));

        drop(silent);
        let stopped = machine(&workspace, &format!("stopped-{scheme}"));
        warns(1, upload(&stopped, &url, &["--all"])).mentions("is unavailable");
        assert!(read(stopped.fetch("@a299").join("f")).ends_with("a299"));
    }
}

#[test]
fn a_stall_halfway_costs_one_warning() {
    let seeded = Seeded::new();
    for scheme in SCHEMES {
        let proxy = Proxy::to(seeded.server.address, Mishap::StallAfter(1 << 20));
        assert_eq!(seeded.check(scheme, &proxy.url(scheme), &["--remote_timeout=1"], 1), 2);

        let empty = CacheServer::serve(&[]);
        let proxy = Proxy::to(empty.address, Mishap::StallAfter(1 << 20));
        warns(1, upload(&seeded.workspace, &proxy.url(scheme), &["@a", "@b", "--remote_timeout=1"]));
    }
}

#[test]
fn a_broken_connection_is_picked_up_again() {
    let seeded = Seeded::new();
    for scheme in SCHEMES {
        let proxy = Proxy::to(seeded.server.address, Mishap::CutAfter(3 << 20));
        assert_eq!(seeded.check(scheme, &proxy.url(scheme), &[], 0), 0);

        let empty = CacheServer::serve(&[]);
        let proxy = Proxy::to(empty.address, Mishap::CutAfter(3 << 20));
        warns(0, upload(&seeded.workspace, &proxy.url(scheme), &["@a", "@b"]));
        assert!(proxy.bytes_passed() > 4 << 20);
        assert_eq!(seeded.check(&format!("after-{scheme}"), &empty.url(scheme), &[], 0), 0);
    }
}

#[test]
#[ignore = "needs nginx"]
fn wrong_bytes_cost_one_warning_and_an_uploader_mends_them() {
    mends_damage(&Seeded::on(CacheServer::nginx()), &["http"], 1);
}

#[test]
fn damage_that_the_server_finds_is_a_quiet_miss_and_an_uploader_mends_it() {
    mends_damage(&Seeded::new(), &SCHEMES, 0);
}

fn mends_damage(seeded: &Seeded, schemes: &[&str], warnings: usize) {
    for scheme in schemes {
        let url = seeded.server.url(scheme);
        for (what, from_size) in [("large", 1 << 20), ("all", 0)] {
            for file in seeded.server.files("cas") {
                let mut bytes = fs_err::read(&file).unwrap();
                if bytes.len() > from_size {
                    let middle = bytes.len() / 2;
                    bytes[middle] = bytes[middle].wrapping_add(1);
                    replace(&file, bytes);
                }
            }
            let name = format!("{scheme}-{what}");
            assert_eq!(seeded.check(&name, &url, &["--remote_repository_cache_upload"], warnings), 2);
            assert_eq!(seeded.check(&format!("{name}-mended"), &url, &[], 0), 0);
        }
    }
}

#[test]
fn results_that_are_mixed_up_are_not_believed() {
    let seeded = Seeded::new();
    let files = seeded.server.files("ac");
    let mut results: Vec<_> = files.iter().map(|file| fs_err::read(file).unwrap()).collect();
    for turn in 1..files.len() {
        results.rotate_left(1);
        files.iter().zip(&results).for_each(|(file, result)| replace(file, result));
        seeded.check(&format!("turn{turn}"), &seeded.server.url("grpc"), &[], 1);
    }
}

#[test]
fn a_blob_that_vanishes_after_a_hit_is_a_quiet_miss() {
    let seeded = Seeded::new();
    // A plain file server gives results whether or not their blobs are there.
    let plain = Server::start();
    for section in ["ac", "cas"] {
        for file in
            seeded.server.files(section).iter().filter(|file| file.metadata().unwrap().len() < 1 << 20)
        {
            plain.serve(
                &format!("/{section}/{}", file.file_name().unwrap().display()),
                fs_err::read(file).unwrap(),
            );
        }
    }
    assert_eq!(seeded.check("second", &plain.url(""), &[], 0), 2);
}

/// Changes the stored document that has `field`, with all digests in order.
fn forge(server: &CacheServer, field: &str, value: Value) {
    for file in server.files("ac") {
        let mut result = ActionResult::decode(&*fs_err::read(&file).unwrap()).unwrap();
        let digest = result.output_files[0].digest.as_mut().unwrap();
        let mut document: Value =
            serde_json::from_slice(&server.request("GET", &format!("/cas/{}", digest.hash), &[], b"").body)
                .unwrap();
        if let Some(old) = document.get_mut(field) {
            *old = value.clone();
            let text = document.to_string();
            *digest = Digest { hash: sha256(&text), size_bytes: text.len() as i64 };
            server.request("PUT", &format!("/cas/{}", digest.hash), &[], text.as_bytes());
            replace(&file, result.encode_to_vec());
        }
    }
}

#[test]
fn what_a_remote_describes_stays_within_the_tree() {
    let workspace = Workspace::new();
    loud_rule(&workspace, "a", "ctx.file('f', 'text')");
    let outside = workspace.outside("planted");
    let forgeries = [
        ("links", json!([[outside, "f"]])),
        ("links", json!([["up", "../../.."], ["up/planted", "f"]])),
        ("links", json!([["leaves", "../other"]])),
        ("tree", json!(sha256("another tree"))),
        ("candidates", json!([[{"file": {"repo": "", "path": "../planted"}}]])),
    ];
    for (index, (field, value)) in forgeries.into_iter().enumerate() {
        let server = CacheServer::serve(&[]);
        let uploaded = upload(&workspace, &server.url("http"), &["@a"]);
        forge(&server, field, value);
        let outcome = warns(1, fetch(&machine(&workspace, &index.to_string()), &server.url("http"), &["@a"]));
        assert_eq!(trees(&outcome.mentions(RAN)), trees(&uploaded));
        assert!(outside.symlink_metadata().is_err());
    }
}

#[test]
fn a_tree_that_this_machine_cannot_hold_is_no_fault_of_the_remote() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&[]));
    first.shared_rule("a", "[ctx.file(str(index)) for index in range(20)]");
    (1..12).for_each(|index| _ = first.append("MODULE.bazel", &format!("make_a(name = 'a{index}')\n")));
    loud_rule(&first, "small", "ctx.file('f')");
    upload(&first, &server.url("http"), &["--all"]);
    let writes = || server.metric(r#"writes_total{store="ac"}"#);
    let (before, large) = (writes(), Vec::from_iter((1..12).map(|index| format!("@a{index}"))));
    let mut args = Vec::from_iter(large.iter().map(String::as_str));
    args.extend(["@small", "--max_archive_members=10", "--fetch_jobs=1"]);
    warns(1, upload(&machine(&first, "second"), &server.url("http"), &args))
        .mentions("cannot be unpacked here")
        .omits(RAN);
    assert_eq!(writes(), before);
}
