//! Damage, power cuts and full disks.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{
    Archive, Outcome, Server, Workspace, files_below, noise, read, snapshot, tamper, write,
};

/// A workspace whose `@a` is cached, and the entry's tree.
fn fetched() -> (Workspace, PathBuf) {
    let workspace = Workspace::new();
    workspace.counted_rule(
        "a",
        "ctx.file('d/small', 'text')\nctx.file('d/large', 'x' * 100000)\nctx.symlink('d/small', 'd/link')",
    );
    let tree = workspace.fetch("@a").canonicalize().unwrap();
    (workspace, tree)
}

fn marks(tree: &Path) -> Vec<String> {
    let paths = files_below(tree.parent().unwrap()).into_iter().map(|path| path.display().to_string());
    paths.filter(|path| path.contains(".whole-")).collect()
}

/// Makes an entry look as it does after a reboot: its mark names another boot.
fn reboot(tree: &Path) {
    let [mark] = &marks(tree)[..] else { panic!("an entry has one mark") };
    let (identity, _) = mark.rsplit_once('-').unwrap();
    fs::rename(mark, format!("{identity}-000000000000")).unwrap();
}

type Harm = fn(&Path);

/// What a power cut can do to an entry that was not on the disk yet.
const POWER_CUTS: [Harm; 9] = [
    |tree| tamper(&tree.join("d/small"), ""),
    |tree| tamper(&tree.join("d/large"), ""),
    |tree| tamper(&tree.join("d/large"), [0; 100_000]),
    |tree| fs::remove_file(tree.join("d/small")).unwrap(),
    |tree| fs::remove_file(tree.join("d/link")).unwrap(),
    |tree| fs::remove_dir_all(tree).unwrap(),
    |tree| fs::write(tree.with_extension("manifest"), "").unwrap(),
    |tree| fs::remove_file(tree.with_extension("manifest")).unwrap(),
    |tree| fs::write(tree.with_extension("metadata"), "").unwrap(),
];

#[test]
fn no_harm_of_a_power_cut_is_handed_out() {
    let (workspace, mut tree) = fetched();
    let whole = snapshot(&tree);
    for (number, harm) in POWER_CUTS.iter().enumerate() {
        reboot(&tree);
        harm(&tree);
        tree = workspace.fetch("@a").canonicalize().unwrap();
        assert!(snapshot(&tree) == whole, "harm {number}");
        assert_eq!(workspace.runs("a"), number + 2);
        workspace.run(&["cache", "gc"]).succeeds();
    }
    workspace.run(&["cache", "verify"]).succeeds().mentions("1 entry");
}

#[test]
fn an_entry_that_survives_a_reboot_is_checked_once() {
    let (workspace, tree) = fetched();
    reboot(&tree);
    workspace.fetch("@a");
    assert!(matches!(&marks(&tree)[..], [mark] if mark.ends_with("-disk")));
    // Only a check reads the manifest.
    fs::remove_file(tree.with_extension("manifest")).unwrap();
    workspace.fetch("@a");
    assert_eq!(workspace.runs("a"), 1);
}

#[test]
fn a_copy_of_a_cache_hits_unless_it_is_incomplete() {
    let (workspace, tree) = fetched();
    let copy = |name: &str| {
        let copy = workspace.checkout(name).with_cache(&format!("{name}.cache"));
        Outcome::of(Command::new("cp").arg("-R").arg(&workspace.cache).arg(&copy.cache)).succeeds();
        copy
    };
    assert_eq!(read(copy("whole").fetch("@a").join("d/link")), "text");
    assert_eq!(workspace.runs("a"), 1);

    let cut = copy("cut");
    tamper(&cut.cache.join(tree.strip_prefix(&workspace.cache).unwrap()).join("d/small"), "");
    assert_eq!(read(cut.fetch("@a").join("d/link")), "text");
}

#[test]
fn an_output_base_follows_its_workspace_to_a_copy_of_the_cache() {
    let (workspace, _) = fetched();
    let original = workspace.cache.clone();
    let workspace = workspace.with_cache("copy");
    Outcome::of(Command::new("cp").arg("-R").arg(&original).arg(&workspace.cache)).succeeds();
    // Another workspace gives the copy its mark, so only the link tells the two caches apart.
    workspace.checkout("other").fetch("@a");
    let tree = workspace.fetch("@a").canonicalize().unwrap();
    assert!(tree.starts_with(workspace.cache.canonicalize().unwrap()), "{tree:?}");
    assert_eq!(workspace.runs("a"), 1);
}

#[test]
fn an_entry_that_was_emptied_through_its_link_is_fetched_again() {
    let (workspace, tree) = fetched();
    fs::remove_dir_all(tree.join("d")).unwrap();
    let outcome = workspace.run(&["fetch", "@a"]).succeeds().mentions("is missing");
    assert_eq!(read(outcome.paths()[0].join("d/small")), "text");
}

#[test]
fn verify_drops_what_is_damaged() {
    let (workspace, mut tree) = fetched();
    let edits: [Harm; 2] =
        [|tree| tamper(&tree.join("d/small"), "evil"), |tree| write(tree.join("d/extra"), "")];
    for harm in POWER_CUTS.iter().chain(&edits) {
        harm(&tree);
        let report = workspace.run(&["cache", "verify", "--json"]).fails().json();
        assert_eq!(report["damaged"][0]["path"], tree.to_str().unwrap());
        assert_eq!(files_below(&workspace.cache), [workspace.cache.join("ctl/swept")]);
        tree = workspace.fetch("@a").canonicalize().unwrap();
    }

    let server = Server::start();
    let archive = server.serve("/b.tar", Archive::of(&[("x", "text")]).tar());
    workspace.http_archive("b", &archive, "").fetch("@b");
    tamper(&workspace.cache.join(format!("content_addressable/sha256/{}/file", archive.sha256)), "evil");
    workspace.run(&["cache", "verify"]).fails().mentions(&archive.sha256);
    workspace.run(&["cache", "verify"]).succeeds().mentions("2 entries and 0 downloads");
}

fn with_large_archive(server: &Server) -> Workspace {
    let workspace = Workspace::new();
    let archive = Archive::default().file("large", vec![b'z'; 3 << 20]).file("noise", noise(0, 500_000));
    workspace.http_archive("a", &server.serve("/a.tar.gz", archive.tar_gz()), "");
    workspace
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn as_root_a_full_disk_fails_a_fetch_and_leaves_nothing_half_made() {
    let server = Server::start();
    let script = r#"
        fetch() { "$REPOFETCH" fetch @a --repository_cache="$DISK/cache" --output_base="$DISK/out"; }
        if fetch; then exit 3; fi
        test -z "$(find "$DISK" -name large -o -name 'tmp-*')"
        mount -o remount,size=20m "$DISK"
        wc -c < "$(fetch)/large"
        "$REPOFETCH" cache verify --repository_cache="$DISK/cache""#;
    with_large_archive(&server)
        .on_small_disk(script)
        .succeeds()
        .mentions("No space left")
        .mentions("3145728")
        .mentions("1 entry");
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn as_root_a_full_cache_costs_only_the_sharing_and_can_be_collected() {
    let server = Server::start();
    let script = r#"
        wc -c < "$("$REPOFETCH" fetch @a --repository_cache="$DISK")/large"
        test -z "$(find "$DISK" -name large)"
        cat /dev/zero > "$DISK/filler" || true
        "$REPOFETCH" cache gc --repository_cache="$DISK" --repository_cache_max_size=100K"#;
    with_large_archive(&server)
        .on_small_disk(script)
        .succeeds()
        .mentions("3145728")
        .mentions("Removed 0 entries and 1 download");
}
