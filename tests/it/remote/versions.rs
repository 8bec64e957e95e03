//! A machine that has one version of a large tree gets only what differs in the next.

use std::net::SocketAddr;
use std::ops::Range;

use sha2::{Digest, Sha256};

use super::{contents, fetch, machine, upload, warns};
use crate::support::{Archive, CacheServer, Mishap, Outcome, Proxy, Server, Workspace, noise, tamper};

const FILES: u64 = 600;
const FILE_SIZE: usize = 8000;

/// A file of each version has the seed `its number + FILES * the version that last changed it`.
fn archive(version: u64, changed: &Range<u64>, step: usize) -> Archive {
    let seed = |number| {
        number + FILES * version * u64::from(changed.clone().step_by(step).any(|each| each == number))
    };
    let add = |archive: Archive, number| {
        archive.file(&format!("{}/{number}", number % 20), noise(seed(number), FILE_SIZE))
    };
    let archive = (0..FILES).fold(Archive::default(), add).file("empty", "").link("alias", "0/0");
    archive.executable(&format!("{}/new-{version}", "long".repeat(40)), "#!/bin/sh")
}

/// Two versions of `@a` on a remote, and a machine that has the first.
struct Bump {
    uploader: Workspace,
    reader: Workspace,
    expected: Outcome,
    /// What the first version took on the wire.
    first_bytes: usize,
}

impl Bump {
    fn new(remote: &Remote, versions: [Archive; 2], flags: &[&str]) -> Self {
        let (uploader, origin) = (Workspace::new(), Server::start());
        let publish = |name: &str, archive: &Archive| {
            uploader.file("MODULE.bazel", "").http_archive("a", &origin.serve(name, archive.tar()), "");
            // A local hit uploads its tree, and not its download.
            uploader.fetch("@a");
            warns(0, upload(&uploader, &remote.url(remote.address), &[&["@a"], flags].concat()))
        };
        publish("/1.tar", &versions[0]);
        let reader = machine(&uploader, "reader");
        let first_bytes = remote.bytes_of(&reader).1;
        let expected = publish("/2.tar", &versions[1]);
        reader.file("MODULE.bazel", fs_err::read(uploader.root.join("MODULE.bazel")).unwrap());
        Self { uploader, reader, expected, first_bytes }
    }

    fn of_one_percent(remote: &Remote) -> Self {
        Self::new(remote, [0, 1].map(|version| archive(version, &(0..FILES), 101)), &[])
    }

    /// Gets the second version, which must be right. Gives its bytes in percent of the first's.
    #[track_caller]
    fn percent(&self, remote: &Remote) -> usize {
        let (outcome, bytes) = remote.bytes_of(&self.reader);
        assert!(contents(&outcome.paths()[0]) == contents(&self.expected.paths()[0]));
        bytes * 100 / self.first_bytes
    }
}

pub(super) struct Remote {
    pub(super) scheme: &'static str,
    pub(super) address: SocketAddr,
    pub(super) path: &'static str,
}

impl Remote {
    pub(super) fn on(server: &CacheServer, scheme: &'static str) -> Self {
        Self { scheme, address: server.address, path: "" }
    }

    fn url(&self, address: SocketAddr) -> String {
        format!("{}://{address}{}", self.scheme, self.path)
    }

    /// A remote hit, and its bytes in both directions.
    #[track_caller]
    fn bytes_of(&self, workspace: &Workspace) -> (Outcome, usize) {
        let meter = Proxy::to(self.address, Mishap::CutAfter(usize::MAX));
        let outcome = warns(0, fetch(workspace, &self.url(meter.address), &["@a"])).mentions("remote hit");
        (outcome, meter.bytes_passed())
    }

    pub(super) fn moves_only_the_changed_files(&self) {
        let percent = Bump::of_one_percent(self).percent(self);
        assert!(percent < 5, "{percent}%");
    }
}

#[test]
fn a_bump_moves_only_the_changed_files() {
    for scheme in ["http", "grpc"] {
        Remote::on(&CacheServer::serve(&[]), scheme).moves_only_the_changed_files();
    }
}

#[test]
fn an_empty_machine_asks_for_no_index() {
    let server = CacheServer::serve(&[]);
    let remote = Remote::on(&server, "grpc");
    let bump = Bump::of_one_percent(&remote);
    let requests = || server.metric(r#"requests_total{protocol="grpc"}"#);
    let before = requests();
    remote.bytes_of(&machine(&bump.uploader, "empty"));
    assert_eq!(requests() - before, 4);
}

#[test]
fn a_tree_comes_whole_if_most_of_it_is_new_or_it_has_no_index() {
    for (changed, flags) in
        [(0..FILES * 9 / 10, &[][..]), (0..1, &["--noremote_repository_cache_upload_files"][..])]
    {
        let server = CacheServer::serve(&[]);
        let remote = Remote::on(&server, "grpc");
        let bump = Bump::new(&remote, [0, 1].map(|version| archive(version, &changed, 1)), flags);
        assert!((99..=103).contains(&bump.percent(&remote)));
        assert_eq!(server.files("cas").len() > FILES as usize, flags.is_empty());
    }
}

#[test]
fn moved_files_are_found_and_a_large_file_comes_in_parts() {
    let server = CacheServer::serve(&["--max_blob_size=256K"]);
    let remote = Remote::on(&server, "grpc");
    let version = |number: u64| {
        let add = |archive: Archive, seed| archive.file(&format!("v{number}/{seed}"), noise(seed, 60_000));
        (10..100).fold(Archive::default(), add).file("large", noise(number, 600_000))
    };
    assert!((10..=12).contains(&Bump::new(&remote, [version(1), version(2)], &[]).percent(&remote)));
}

#[test]
fn the_pool_gives_the_large_files_of_any_repository() {
    let (server, origin) = (CacheServer::serve(&[]), Server::start());
    let remote = Remote::on(&server, "grpc");
    let tool = noise(7777, 2 << 20);
    let bump = Bump::new(&remote, [archive(0, &(0..0), 1), archive(0, &(0..0), 1).file("tool", &tool)], &[]);
    let other = origin.serve("/other.tar", Archive::default().file("elsewhere", &tool).tar());
    bump.reader.http_archive("other", &other, "").fetch("@other");
    assert!(bump.percent(&remote) < 2);
}

#[test]
fn a_damaged_local_copy_is_not_passed_on() {
    let server = CacheServer::serve(&[]);
    let remote = Remote::on(&server, "grpc");
    let bump = Bump::of_one_percent(&remote);
    let mut files = walkdir::WalkDir::new(bump.reader.cache.join("contents")).into_iter().flatten();
    tamper(files.find(|file| file.path().ends_with("5/25")).unwrap().path(), noise(1, FILE_SIZE));
    assert!(bump.percent(&remote) >= 100);
}

#[test]
fn files_that_the_remote_has_lost_or_spoilt_cost_only_time() {
    for (scheme, is_lost) in [("http", true), ("grpc", true), ("grpc", false)] {
        let server = CacheServer::serve(&[]);
        let remote = Remote::on(&server, scheme);
        let bump = Bump::of_one_percent(&remote);
        let is_of_a_file = |size: u64| (FILE_SIZE..FILE_SIZE + 50).contains(&(size as usize));
        for blob in server.files("cas").iter().filter(|blob| is_of_a_file(blob.metadata().unwrap().len())) {
            let size = blob.metadata().unwrap().len();
            fs_err::remove_file(blob).unwrap();
            if !is_lost {
                fs_err::write(blob, noise(1, size as usize)).unwrap();
            }
        }
        assert!(bump.percent(&remote) >= 100);
    }
}

/// The sample is all that a machine with the first of these versions reads of the second's `files` record.
#[test]
fn the_files_record_of_format_2_is_read() {
    let version = |text: &str| {
        let contents =
            |file| (0..1000).flat_map(|line| Sha256::digest(format!("{file} {line}"))).collect::<Vec<_>>();
        let add = |archive: Archive, file| archive.file(&format!("files/{file}"), contents(file));
        (0..40).fold(Archive::of(&[("BUILD", ""), ("REPO.bazel", "")]), add).executable("version", text)
    };
    let server = CacheServer::serve(&[]);
    let remote = Remote::on(&server, "http");
    let bump = Bump::new(&remote, ["one", "two"].map(version), &["--noremote_repository_cache_upload_files"]);
    for section in ["cas", "ac"] {
        let folder = format!("{}/testdata/remote-format-2/{section}", env!("CARGO_MANIFEST_DIR"));
        for file in fs_err::read_dir(folder).unwrap().flatten() {
            let path = format!("/{section}/{}", file.file_name().display());
            assert_eq!(server.request("PUT", &path, &[], &fs_err::read(file.path()).unwrap()).status, 200);
        }
    }
    assert_eq!(bump.percent(&remote), 0);
}
