//! What the cache and the output bases take on disk, what goes last, and what a saved cache keeps.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use crate::bazel_entries::{define_large, gc, plant};
use crate::support::{
    Archive, Bazel, Server, Workspace, bazel_tests, disk_usage, noise, set_age, wait_until, write,
};

fn json(workspace: &Workspace, arguments: &[&str]) -> Value {
    workspace.run(&[&["cache"], arguments, &["--json"]].concat()).succeeds().json()
}

/// `KIND NAME` for all that `cache list` shows, with only the last part of each name.
fn listed(workspace: &Workspace) -> Vec<String> {
    let describe = |row: &Value| {
        let name = row["name"].as_str().unwrap_or("?").rsplit(['+', '~', '/']).next().unwrap();
        format!("{} {name}", row["kind"].as_str().unwrap())
    };
    let mut rows =
        Vec::from_iter(json(workspace, &["list", "--all"]).as_array().unwrap().iter().map(describe));
    rows.sort();
    rows
}

/// Lets the output bases be where they are by default, and returns that directory.
fn with_usual_output_bases(workspace: &Workspace) -> PathBuf {
    let root = workspace.outside("user-root");
    let flags = format!(
        "common --repository_cache={} --output_user_root={}",
        workspace.cache.display(),
        root.display()
    );
    write(
        workspace.home.join(".repofetchrc"),
        format!("{flags} --downloader_config={}", workspace.downloader_config.display()),
    );
    root
}

/// An output base as Bazel leaves it, with one read-only tree.
fn plant_bazel_base(user_root: &Path, digit: char, checkout: &Path) -> PathBuf {
    let base = user_root.join(String::from_iter([digit; 32]));
    write(base.join("DO_NOT_BUILD_HERE"), checkout.to_str().unwrap());
    write(base.join("lock"), "");
    write(base.join("external/a/large"), noise(1, 1 << 20));
    fs::set_permissions(base.join("external/a"), std::os::unix::fs::PermissionsExt::from_mode(0o555))
        .unwrap();
    base
}

#[test]
fn the_same_cache_always_measures_the_same_and_as_du_does() {
    for seed in 0..3 {
        let (workspace, server, rng) = (Workspace::new(), Server::start(), &mut Rng::with_seed(seed));
        for number in 0..8 {
            let sizes =
                Vec::from_iter((0..rng.usize(1..40)).map(|_| [0, 10, 5000, 70_000, 90_000][rng.usize(..5)]));
            let add = |archive: Archive, (index, size): (usize, &usize)| {
                archive.file(&format!("d{}/{index}", index % 7), vec![b'x'; *size])
            };
            let archive =
                sizes.iter().enumerate().fold(Archive::default().link("link", &"l".repeat(80)), add);
            workspace.http_archive(
                &format!("a{number}"),
                &server.serve(&format!("/{number}.tgz"), archive.tar_gz()),
                "",
            );
        }
        workspace.run(&["fetch"]).succeeds();
        // So many are measured on several threads.
        for number in 0..rng.u32(150..300) {
            let tree = plant(&workspace.cache.join("contents"), &number.to_string(), rng.u32(1..20));
            write(tree.join("data"), noise(1, rng.usize(..60_000)));
        }
        let whole = disk_usage(&workspace.cache);
        let limit = format!("--repository_cache_max_size={}", whole / 2);
        let [info, plan] = [&["info"][..], &["gc", "--dry_run", &limit]].map(|command| {
            let first = json(&workspace, command);
            (0..2).for_each(|_| assert_eq!(json(&workspace, command), first, "seed {seed}"));
            first
        });
        assert_eq!(info["size"], whole, "seed {seed}");

        let done = json(&workspace, &["gc", &limit]);
        assert_eq!(done["bazel_entries"], plan["bazel_entries"], "seed {seed}");
        let (told, left) = (done["size"].as_u64().unwrap(), disk_usage(&workspace.cache));
        assert!(told.abs_diff(left) <= left / 50 && left <= whole / 2, "seed {seed}: {told} is not {left}");
    }
}

#[test]
fn everything_is_listed_and_removed_by_the_name_of_its_repository() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let user_root = with_usual_output_bases(&workspace);
    workspace.http_archive("a", &server.serve("/a.tar", Archive::of(&[("x", "")]).tar()), "").fetch("@a");
    let tree = plant(&workspace.cache.join("contents"), "b", 1);
    plant(&workspace.cache.join("contents"), "nameless", 1);
    std::os::unix::fs::symlink(
        &tree,
        plant_bazel_base(&user_root, 'a', &workspace.root).join("external/+ext+b"),
    )
    .unwrap();

    let rows = [
        "bazel_entry ?",
        "bazel_entry b",
        "bazel_output_base main",
        "download a",
        "entry a",
        "output_base main",
    ];
    assert_eq!(listed(&workspace), rows);
    assert_eq!(workspace.cached(), ["a"]);
    workspace.run(&["cache", "list"]).succeeds().mentions("+http_archive+a (1 file)").mentions("+ext+b");
    let info = json(&workspace, &["info"]);
    assert!(
        info["output_bases"]["count"] == 1 && info["bazel_output_bases"]["size"].as_u64() > Some(1 << 20),
        "{info}"
    );
    let dry_run = gc(&workspace, &["--dry_run", "--repository_cache_ttl=0"]);
    dry_run.mentions("+ext+b: Bazel's entry").mentions("+http_archive+a: download");

    workspace.run(&["cache", "remove", "b"]).succeeds().mentions("1 of Bazel's");
    assert!(!tree.exists() && listed(&workspace).contains(&rows[0].to_owned()));
}

#[test]
fn what_an_output_base_links_to_goes_last() {
    for command in [&["cache", "gc"][..], &["fetch", "@small"]] {
        let workspace = Workspace::new();
        let user_root = with_usual_output_bases(&workspace);
        define_large(&workspace, "a");
        let ours = workspace.shared_rule("small", "ctx.file('x')").fetch("@a");
        workspace.let_days_pass(9);
        let [linked, young] =
            [8, 1].map(|days| plant(&workspace.cache.join("contents"), &days.to_string(), days));
        std::os::unix::fs::symlink(
            &linked,
            plant_bazel_base(&user_root, 'a', &workspace.root).join("external/b"),
        )
        .unwrap();

        workspace.run(&[command, &["--repository_cache_max_size=3500K"]].concat()).succeeds();
        assert_eq!([&ours, &linked, &young].map(|tree| tree.exists()), [true, true, false], "{command:?}");
        gc(&workspace, &["--repository_cache_max_size=2M"]);
        assert_eq!([&ours, &linked].map(|tree| tree.exists()), [false, true], "{command:?}");
    }
}

#[test]
fn the_index_chooses_among_bazels_entries_too() {
    let workspace = Workspace::new();
    let contents = workspace.cache.join("contents");
    for number in 0..2500 {
        write(workspace.cache.join(format!("content_addressable/sha256/{number:064}/file")), "");
    }
    let old = plant(&contents, "old", 5);
    let limit = format!("--repository_cache_max_size={}", disk_usage(&workspace.cache) + (600 << 10));
    gc(&workspace, &[&limit]);
    // Only a survey would find this one, which is older still.
    let unknown = plant(&contents, "unknown", 9);
    workspace.shared_rule("a", "ctx.file('x', 'x' * 1000000)").run(&["fetch", "@a", &limit]).succeeds();
    assert_eq!([old.exists(), unknown.exists()], [false, true]);
}

#[test]
fn output_bases_of_deleted_checkouts_go_unless_they_are_in_use_or_their_disk_is_absent() {
    let workspace = Workspace::new();
    let user_root = with_usual_output_bases(&workspace);
    workspace.rule("a", "ctx.file('x')");
    let [deleted, held, absent] = ["deleted", "held", "disk/work"].map(|name| {
        fs::create_dir_all(workspace.outside("disk")).unwrap();
        crate::support::Outcome::of(
            workspace.program("cp").arg("-R").arg(&workspace.root).arg(workspace.outside(name)),
        )
        .succeeds();
        let flag = format!("--workspace={}", workspace.outside(name).display());
        let tree = workspace.run(&["fetch", "@a", &flag]).succeeds().paths().remove(0);
        fs::remove_dir_all(workspace.outside(name)).unwrap();
        tree.ancestors().nth(2).unwrap().to_owned()
    });
    let live = workspace.fetch("@a");
    let checkouts = [('a', "deleted"), ('b', "held"), ('c', "disk/work"), ('d', "main"), ('e', "served")];
    let bazels = checkouts.map(|(digit, name)| plant_bazel_base(&user_root, digit, &workspace.outside(name)));
    write(bazels[4].join("server/server.pid.txt"), std::process::id().to_string());
    let locks =
        [&held, &bazels[1]].map(|base| fs::File::options().write(true).open(base.join("lock")).unwrap());
    locks[0].lock().unwrap();
    rustix::fs::fcntl_lock(&locks[1], rustix::fs::FlockOperation::LockExclusive).unwrap();

    gc(&workspace, &["--dry_run", "--bazel_output_bases"]).mentions("Would remove Bazel's output base of");
    gc(&workspace, &[]).mentions("3 output bases of deleted checkouts").mentions("is using it");
    assert_eq!([&deleted, &held, &absent, &live].map(|path| path.exists()), [false, true, true, true]);
    assert!(bazels.iter().all(|base| base.exists()));
    gc(&workspace, &["--bazel_output_bases", "--repository_cache_ttl=0"]);
    assert_eq!(bazels.each_ref().map(|base| base.exists()), [false, true, true, true, true]);
    assert_eq!([&held, &absent, &live].map(|path| path.exists()), [true, false, true]);

    drop(locks);
    workspace.shared_rule("b", "ctx.file('x')").fetch("@b");
    set_age(&workspace.cache.join("ctl/swept"), Duration::from_secs(2 * 86_400));
    workspace.fetch("@b");
    wait_until("the sweep has taken ours", || !held.exists());
    assert!(bazels[1].exists());
}

/// Repositories whose downloads give them back sooner, and others.
fn with_every_form(workspace: &Workspace, server: &Server) {
    let archive = |name: &str| Archive::of(&[("BUILD", ""), ("x", &name.repeat(50_000))]);
    workspace.http_archive("plain", &server.serve("/plain.tgz", archive("plain").tar_gz()), "");
    let built = server.serve("/built.tgz", archive("built").tar_gz());
    let unpack = format!("ctx.download_and_extract('{}', sha256 = '{}')", built.url, built.sha256);
    workspace.shared_rule("built", &format!("{unpack}\nctx.execute(['true'])"));
    let slow = liblzma::encode_all(&archive("slow").tar()[..], 0).unwrap();
    workspace.http_archive("slow", &server.serve("/slow.tar.xz", slow), "");
    let large = archive("part").file("p/BUILD", "").file("other", noise(1, 500_000));
    workspace.http_archive("part", &server.serve("/part.tgz", large.tar_gz()), "strip_prefix = 'p'");
}

#[test]
fn a_thin_cache_has_each_repository_once_and_needs_no_network() {
    let (workspace, server) = (Workspace::new(), Server::start());
    with_every_form(&workspace, &server);
    let commands = server.serve("/commands.tar", Archive::of(&[("x", "")]).tar());
    workspace.http_archive("commands", &commands, "patch_cmds = ['printenv']").run(&["fetch"]).succeeds();
    gc(&workspace, &["--keep_workspace=.", "--thin"]);
    assert_eq!(listed(&workspace), ["download ?", "download ?", "entry built", "entry part", "entry slow"]);
    drop(server);
    workspace.checkout("next").run(&["fetch"]).succeeds().mentions("3 hit, 2 fetched");
}

bazel_tests!(a_thin_cache_has_bazels_entries_in_place_of_ours: bazel_9);
fn a_thin_cache_has_bazels_entries_in_place_of_ours(bazel: &Bazel) {
    let (workspace, server) = (Workspace::new().with_bazel(bazel), Server::start());
    with_every_form(&workspace, &server);
    let names = ["@plain", "@built", "@slow", "@part"];
    workspace.run(&[&["prewarm"], &names[..]].concat()).succeeds();
    // Its checksum is in no attribute, and only Bazel runs it.
    let file = server.serve("/own", "own");
    workspace.rule("own", &format!("ctx.download('{}', 'BUILD', sha256 = '{}')", file.url, file.sha256));
    workspace.bazel(&["fetch", "--repo=@own"]).succeeds();
    gc(&workspace, &["--keep_workspace=.", "--thin"]);
    let mut rows = listed(&workspace);
    rows.retain(|row| !row.contains("output_base"));
    assert_eq!(
        rows,
        ["bazel_entry built", "bazel_entry part", "bazel_entry slow", "download ?", "download plain"]
    );

    drop(server);
    let next = workspace.checkout("next").with_bazel(bazel);
    gc(&next, &["--keep_workspace=.", "--only=contents", "--dry_run"]).omits("Bazel's entry");
    next.bazel(&["fetch", "--repo=@plain", "--repo=@built", "--repo=@slow", "--repo=@part", "--repo=@own"])
        .succeeds();
}

bazel_tests!(a_prewarm_evicts_bazels_old_entries_for_its_new_ones: bazel_9);
fn a_prewarm_evicts_bazels_old_entries_for_its_new_ones(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let old = [3, 2].map(|days| plant(&workspace.cache.join("contents"), &days.to_string(), days));
    workspace.shared_rule("a", "ctx.file('BUILD', '#' * 1000000)");
    workspace.run(&["prewarm", "@a", "--repository_cache_max_size=2800K"]).succeeds();
    assert_eq!(old.map(|tree| tree.exists()), [false, true]);
}
