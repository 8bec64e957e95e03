//! Bazel's files are its own, with the modes and times that the rule gave them, wherever the tree came from.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, UNIX_EPOCH};

use super::{fate, prewarm, tree_of_bazel, trees_of_bazel, with_lookalike};
use crate::support::{Archive, CacheServer, Outcome, Workspace, read, snapshot};

const RULE: &str = r#"ctx.execute(["sh", "-c", "echo >> ../../../runs"])
ctx.extract(Label("//:a.tar"))
ctx.file("first", "x" * 100000, executable = False)
ctx.symlink("first", "absolute")
ctx.execute(["sh", "-c", "sleep 0.05; mkdir -m 750 d; echo > d/second; ln d/second twin; touch -t 200102030405 d; chmod a-w d"])"#;

fn workspace(release: &str) -> Workspace {
    let workspace = with_lookalike(Workspace::new(), release);
    let archive =
        Archive::default().with_mode("group", 0o664).with_mode("fixed", 0o555).link("link", "group");
    workspace.file("a.tar", archive.tar()).shared_rule("foo", RULE);
    workspace
}

fn runs(workspace: &Workspace) -> usize {
    read(workspace.outside("runs")).lines().count()
}

#[test]
fn a_hit_is_the_tree_that_a_run_gives() {
    for release in ["8", "9"] {
        let fresh = workspace(release);
        prewarm(&fresh, &["@foo"]);
        let expected = trees_of_bazel(&fresh, &["@foo"]);
        assert_eq!(expected.values().filter(|member| member.contains("2 names")).count(), 2);

        // One entry was sealed in our own output base, and the other copied from Bazel's.
        for command in ["fetch", "prewarm"] {
            let maker = workspace(release);
            maker
                .run(&[
                    command,
                    "@foo",
                    &format!("--repo_contents_cache={}", maker.outside("moved").display()),
                ])
                .succeeds();
            let taker = with_lookalike(maker.checkout("taker"), release);
            prewarm(&taker, &["@foo"]);
            assert_eq!(
                (runs(&taker), trees_of_bazel(&taker, &["@foo"])),
                (1, expected.clone()),
                "after {command}"
            );
            let time = |name| tree_of_bazel(&taker, "foo").join(name).metadata().unwrap().modified().unwrap();
            assert!(time("first") < time("twin"));
        }
    }
}

/// Several threads copy such a tree into its entry, and each file's hash must stay with its name.
#[test]
fn an_entry_that_is_copied_from_a_tree_of_many_files_is_whole() {
    let first = with_lookalike(Workspace::new(), "8");
    first.counted_rule(
        "foo",
        "[ctx.file('d%d/%d' % (n % 7, n), '%d,' % n * (10 * n + 1)) for n in range(600)]",
    );
    prewarm(&first, &["@foo"]);
    first.run(&["cache", "verify"]).succeeds().mentions("1 entry");

    let second = with_lookalike(first.checkout("second"), "8");
    prewarm(&second, &["@foo"]);
    assert_eq!(second.runs("foo"), 1);
    let copy = snapshot(&tree_of_bazel(&second, "foo"));
    for n in 0..600 {
        assert!(copy[&format!("d{}/{n}", n % 7)] == format!("{n},").repeat(10 * n + 1), "file {n} differs");
    }
    assert!(copy == snapshot(&tree_of_bazel(&first, "foo")));
}

#[test]
fn a_remote_hit_is_the_tree_that_a_run_gives() {
    // The first keeps an entry and copies it. The second has no cache for one, and unpacks in place.
    for (release, keeps_entry) in [("8", true), ("9", false)] {
        let (maker, remote) = (workspace(release), CacheServer::serve(&[]));
        let flag = format!("--remote_repository_cache=http://{}", remote.address);
        maker.run(&["prewarm", "@foo", &flag, "--remote_repository_cache_upload"]).succeeds();
        let taker = with_lookalike(maker.checkout("taker").with_cache("other-cache"), release);
        let cache = if keeps_entry { "--repo_env=UNUSED" } else { "--repo_contents_cache=" };
        prewarm(&taker, &["@foo", &flag, cache]);
        assert_eq!((runs(&taker), trees_of_bazel(&taker, &["@foo"])), (1, trees_of_bazel(&maker, &["@foo"])));
    }
}

#[test]
fn an_entry_made_under_another_umask_is_no_hit_for_bazel() {
    let workspace = workspace("8");
    workspace.fetch("@foo");
    let script = r#"umask 002; "$0" --nosystem_rc prewarm @foo"#;
    Outcome::of(workspace.program("sh").args(["-c", script, env!("CARGO_BIN_EXE_repofetch")])).succeeds();
    let mode = |name| tree_of_bazel(&workspace, "foo").join(name).metadata().unwrap().mode() & 0o777;
    assert_eq!((runs(&workspace), mode("first"), mode("twin")), (2, 0o664, 0o644));
}

#[test]
fn a_tree_that_shares_its_files_with_an_entry_is_made_again() {
    for release in ["8", "9"] {
        let workspace = workspace(release);
        let place = fate(&prewarm(&workspace, &["@foo"]), "foo");
        // This is how release 0.2 left every file.
        let boundary = File::open(tree_of_bazel(&workspace, "foo").join("REPO.bazel")).unwrap();
        boundary.set_modified(UNIX_EPOCH + Duration::from_secs(946_684_800)).unwrap();
        boundary.set_permissions(Permissions::from_mode(0o444)).unwrap();
        fs::remove_dir_all(workspace.bazel_output_base().join("repofetch-state")).unwrap();

        workspace.rule("bar", "ctx.file('x')").run(&["prewarm", "@bar"]).succeeds();
        workspace.run(&["explain", "@foo"]).succeeds().mentions("does not have it");
        assert_eq!(fate(&prewarm(&workspace, &["@foo"]), "foo"), place);
        let boundary = tree_of_bazel(&workspace, "foo").join("REPO.bazel").metadata().unwrap();
        assert!(!boundary.permissions().readonly());
    }
}
