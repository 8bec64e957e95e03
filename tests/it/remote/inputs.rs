//! Recorded inputs decide a remote hit, and their values stay at home.

use super::{RAN, fetch, loud_rule, machine, upload, warns};
use crate::support::{Archive, CacheServer, Served, Server, Workspace, read, sha256};

#[test]
fn each_machine_gets_the_tree_for_its_own_values() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&[]));
    let url = server.url("grpc");
    // Each value leads to a list of inputs of its own, so that uploads race to extend one record.
    loud_rule(&first, "a", "name = ctx.getenv('NAME')\nctx.file('f', name + ctx.read(Label('//:' + name)))");
    let names = ["w", "x", "y", "z"];
    names.iter().for_each(|name| _ = first.file(name, "-1"));
    let uploaders = names.map(|name| (machine(&first, name), format!("--repo_env=NAME={name}")));
    std::thread::scope(|scope| {
        for (uploader, flag) in &uploaders {
            scope.spawn(|| upload(uploader, &url, &["@a", flag]));
        }
    });
    let check = |reader: &str, name: &str, text: &str| {
        let outcome =
            warns(0, fetch(&machine(&first, reader), &url, &["@a", &format!("--repo_env=NAME={name}")]));
        assert_eq!(read(outcome.paths()[0].join("f")), format!("{name}{text}"));
        outcome
    };
    for (name, (uploader, flag)) in names.iter().zip(&uploaders) {
        check(&format!("early-{name}"), name, "-1");
        // A line that the race lost comes back.
        upload(uploader, &url, &["@a", flag]).omits(RAN);
    }
    names.iter().for_each(|name| _ = check(&format!("late-{name}"), name, "-1").omits(RAN));
    first.file("w", "-2");
    check("changed", "w", "-2").mentions(RAN);
}

#[test]
fn a_candidate_that_cannot_match_fetches_no_other_repository() {
    let (first, server) = (Workspace::new(), CacheServer::serve(&[]));
    let url = server.url("http");
    first.rule("dep", "print('dep was fetched')\nctx.file('BUILD')\nctx.file('data', 'from dep')");
    loud_rule(&first, "a", "ctx.file('f', ctx.read(Label('@dep//:data')) if ctx.getenv('USE') else 'alone')");
    upload(&first, &url, &["@a", "--repo_env=USE=1"]);
    fetch(&machine(&first, "without"), &url, &["@a"]).mentions(RAN).omits("dep was fetched");
    fetch(&machine(&first, "with"), &url, &["@a", "--repo_env=USE=1"]).omits(RAN).mentions("dep was fetched");
}

#[test]
fn no_secret_and_no_hash_of_a_value_is_uploaded() {
    let (first, origin, server) = (Workspace::new(), Server::start(), CacheServer::serve(&[]));
    let archive = origin.serve("/a.tar?token=hunter2", Archive::of(&[("f", "text")]).tar());
    let archive = Served { url: archive.url.replace("://", "://me:hunter2@"), ..archive };
    first.http_archive("archive", &archive, "type = 'tar'");
    loud_rule(&first, "a", "ctx.file('f', str(len(ctx.getenv('PASSWORD'))))");
    let url = server.url("http").replace("://", "://me:hunter2@");
    let flags = ["@archive", "@a", "--repo_env=PASSWORD=hunter2", "--remote_header=x-key=hunter2"];
    warns(0, upload(&first, &url, &flags)).omits("hunter2");

    let files = [server.files("cas"), server.files("ac")].concat();
    let stored: String =
        files.iter().map(|file| String::from_utf8_lossy(&fs_err::read(file).unwrap()).into_owned()).collect();
    assert!(stored.contains("PASSWORD") && stored.contains("/a.tar") && !stored.contains("hunter2"));
    let local = walkdir::WalkDir::new(first.cache.join("contents")).into_iter().map(Result::unwrap);
    let metadata = local.filter(|file| file.path().extension().is_some_and(|ending| ending == "metadata"));
    let values = regex::Regex::new(r#""value":\s*"([0-9a-f]{64})""#).unwrap();
    let metadata: String = metadata.map(|file| read(file.path())).collect();
    let hashes: Vec<_> = values.captures_iter(&metadata).map(|found| found[1].to_owned()).collect();
    assert!(
        !hashes.is_empty() && !hashes.iter().chain([&sha256("hunter2")]).any(|hash| stored.contains(hash))
    );
}
