//! The age and the size of the cache, leases, and the `cache` commands.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::support::{
    Archive, Outcome, Running, Server, Workspace, disk_usage, files_below, noise, read, set_age, snapshot,
    wait_until, write,
};

const HOUR: Duration = Duration::from_secs(3600);
const ONE_MEGABYTE: &str = "--repository_cache_max_size=1M";

/// Repositories of which three fit in a megabyte, and four do not.
fn with_large_repos(names: &[&str]) -> Workspace {
    let workspace = Workspace::new();
    for name in names {
        workspace.counted_rule(name, &format!("ctx.file('data', '{name}' * 260000)"));
    }
    workspace
}

fn with_archive(server: &Server) -> Workspace {
    let workspace = Workspace::new();
    workspace.http_archive("a", &server.serve("/a.tar", Archive::of(&[("x", "text")]).tar()), "");
    workspace
}

fn download_count(workspace: &Workspace) -> u64 {
    workspace.run(&["cache", "info", "--json"]).succeeds().json()["downloads"]["count"].as_u64().unwrap()
}

/// Starts a `run` that holds its leases until it is given to [`release`].
fn hold(workspace: &Workspace, mut command: std::process::Command, repos: &[&str]) -> Running {
    let script = "echo held; until [ -e release ]; do sleep 0.02; done";
    let running = Running::start(command.args(repos).args(["--", "sh", "-c", script]));
    let _ = fs::remove_file(workspace.root.join("release"));
    wait_until("the command runs", || {
        running.stdout().contains("held") || running.stderr().contains("error")
    });
    running
}

fn release(workspace: &Workspace, running: Running) {
    workspace.file("release", "");
    running.finish().succeeds();
}

#[test]
fn gc_takes_what_is_old_and_any_use_renews() {
    let workspace = with_large_repos(&["a", "b"]);
    workspace.run(&["fetch", "@a", "@b"]).succeeds();
    workspace.let_days_pass(20);
    workspace.fetch("@a");
    workspace.let_days_pass(20);

    let plan = workspace.run(&["cache", "gc", "--dry_run", "--json"]).succeeds().json();
    assert_eq!(workspace.cached(), ["a", "b"]);
    let done = workspace.run(&["cache", "gc", "--json"]).succeeds().json();
    assert_eq!(workspace.cached(), ["a"]);
    assert_eq!((&plan["entries"], &plan["freed"]), (&done["entries"], &done["freed"]));
    assert_eq!(read(workspace.fetch("@b").join("data")).len(), 260_000);
    assert_eq!((workspace.runs("a"), workspace.runs("b")), (1, 2));
}

#[test]
fn the_daily_sweep_spares_downloads_unless_a_limit_is_given() {
    let server = Server::start();
    let workspace = with_archive(&server);
    workspace.counted_rule("b", "ctx.file('x')");
    workspace.fetch("@a");
    workspace.let_days_pass(40);
    let stamp = workspace.cache.join("ctl/swept");
    let last_sweep = || stamp.metadata().unwrap().modified().unwrap();
    set_age(&stamp, 23 * HOUR);
    let earlier = last_sweep();
    workspace.fetch("@b");
    assert_eq!(last_sweep(), earlier);

    set_age(&stamp, 25 * HOUR);
    workspace.fetch("@b");
    wait_until("the sweep has taken the old entry", || workspace.cached() == ["b"]);
    assert_eq!(download_count(&workspace), 1);

    set_age(&stamp, 25 * HOUR);
    workspace.run(&["fetch", "@b", "--repository_cache_ttl=30d"]).succeeds();
    wait_until("the sweep has taken the old download", || download_count(&workspace) == 0);
    assert_eq!(workspace.cached(), ["b"]);
}

#[test]
fn the_least_recently_used_make_room_for_what_is_added() {
    let workspace = with_large_repos(&["a", "b", "c", "d", "e"]);
    for repo in ["@a", "@b", "@c", "@a", "@d", "@e"] {
        workspace.run(&["fetch", repo, ONE_MEGABYTE]).succeeds().omits("exceeds");
        assert!(disk_usage(&workspace.cache) <= 1 << 20);
    }
    assert_eq!(workspace.cached(), ["a", "d", "e"]);
}

#[test]
fn a_large_cache_is_kept_by_its_index_even_if_that_is_wrong() {
    let workspace = with_large_repos(&["a", "b", "c", "d"]);
    let download =
        |number: u64| workspace.cache.join(format!("content_addressable/sha256/{number:064}/file"));
    for number in 0..2500 {
        write(download(number), "");
        set_age(&download(number), Duration::from_secs(10_000 - number));
    }
    let limit = 11 << 20;
    let flag = format!("--repository_cache_max_size={limit}");
    workspace.run(&["cache", "gc", &flag]).succeeds();
    // Neither the use nor the process that has no limit may go unnoticed.
    set_age(&download(0), Duration::ZERO);
    workspace.run(&["fetch", "@a", "@b", "@c"]).succeeds();
    assert!(download(1).exists());

    workspace.run(&["fetch", "@d", &flag]).succeeds();
    assert!(disk_usage(&workspace.cache) <= limit);
    assert_eq!([0, 1, 1000].map(|number| download(number).exists()), [true, false, true]);

    workspace.counted_rule("e", "ctx.file('data', 'e' * 2000000)");
    (1..1000).for_each(|number| _ = fs::remove_dir_all(download(number).parent().unwrap()));
    workspace.run(&["fetch", "@e", &flag]).succeeds();
    assert!(download(1000).exists(), "the room that was freed by hand is enough");

    workspace.counted_rule("f", "ctx.file('data', 'f' * 3000000)");
    fs::write(workspace.cache.join("ctl/index"), noise(1, 50_000)).unwrap();
    workspace.run(&["fetch", "@f", &flag]).succeeds().omits("warning");
    assert!(disk_usage(&workspace.cache) <= limit);
}

#[test]
fn what_is_leased_stays_with_a_warning() {
    let workspace = with_large_repos(&["a", "b", "c", "d", "e"]);
    let running = hold(&workspace, workspace.command(&["run"]), &["@a", "@b", "@c"]);
    let other = workspace.checkout("other");
    other.run(&["fetch", "@d", ONE_MEGABYTE]).succeeds().mentions("exceeds its size limit");
    other.run(&["cache", "gc", "--repository_cache_ttl=0"]).succeeds().mentions("3 items are in use");
    assert_eq!(other.cached(), ["a", "b", "c"]);

    other.run(&["cache", "remove", "a"]).succeeds().mentions("in use");
    assert_eq!(other.cached(), ["b", "c"]);
    assert_eq!(files_below(&other.cache.join("pool")).len(), 3);
    release(&workspace, running);
    other.run(&["cache", "gc"]).succeeds();
    assert_eq!(files_below(&other.cache.join("pool")).len(), 2);
}

#[test]
fn leases_hold_when_file_descriptors_run_short() {
    let workspace = Workspace::new();
    workspace.shared_rule("r", "ctx.file('x', ctx.name)");
    let repos: Vec<_> = (0..150).map(|number| format!("@r{number}")).collect();
    repos
        .iter()
        .for_each(|repo| _ = workspace.append("MODULE.bazel", &format!("make_r(name = '{}')\n", &repo[1..])));
    let repos: Vec<_> = repos.iter().map(String::as_str).collect();
    workspace.run(&[&["fetch"], &repos[..]].concat()).succeeds();

    let mut command = workspace.program("sh");
    command.args(["-c", "ulimit -n 100; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_repofetch"), "run"]);
    let running = hold(&workspace, command, &repos);
    workspace.run(&["cache", "gc", "--repository_cache_ttl=0"]).succeeds();
    assert_eq!(workspace.cached().len(), 150);
    release(&workspace, running);
    workspace.run(&["cache", "gc", "--repository_cache_ttl=0"]).succeeds();
    assert_eq!(files_below(&workspace.cache), [workspace.cache.join("ctl/swept")]);
}

#[test]
fn a_waiter_says_whom_it_waits_for_and_takes_over_if_that_one_is_killed() {
    let workspace = Workspace::new();
    let go = workspace.outside("go");
    let wait = format!(
        "until [ -e {} ] || [ ! -e {} ]; do sleep 0.02; done",
        go.display(),
        workspace.root.display()
    );
    workspace.counted_rule("a", &format!("ctx.execute(['sh', '-c', '{wait}'])\nctx.file('x')"));
    let first = workspace.spawn(&["fetch", "@a"]);
    wait_until("the rule runs", || workspace.runs("a") == 1);
    let waiters = ["second", "third"].map(|name| workspace.checkout(name).spawn(&["fetch", "@a"]));
    wait_until("both wait", || waiters.iter().all(|waiter| waiter.stderr().contains("waiting for process")));

    drop(first);
    write(go, "");
    waiters.into_iter().for_each(|waiter| _ = waiter.finish().succeeds());
    assert_eq!(workspace.runs("a"), 2);
}

#[test]
fn a_superseded_entry_does_not_come_back() {
    let workspace = with_large_repos(&["a"]);
    workspace.fetch("@a");
    let forced = workspace.run(&["fetch", "@a", "--force"]).succeeds().paths()[0].canonicalize().unwrap();
    workspace.run(&["cache", "list"]).succeeds().mentions("(superseded)");
    workspace.run(&["cache", "remove", forced.file_name().unwrap().to_str().unwrap()]).succeeds();
    workspace.fetch("@a");
    assert_eq!(workspace.runs("a"), 3);
}

#[test]
fn remove_takes_names_and_keys_and_refuses_what_it_does_not_know() {
    let workspace = with_large_repos(&["a", "b", "c"]);
    workspace.run(&["fetch", "--all"]).succeeds();
    workspace.run(&["cache", "remove", "a", "nothing"]).fails().mentions("\"nothing\"");
    assert_eq!(workspace.cached(), ["a", "b", "c"]);

    let entry = workspace.fetch("@b").canonicalize().unwrap();
    let key = entry.parent().unwrap().file_name().unwrap().to_str().unwrap();
    let mut outside_any_workspace = workspace.command(&["cache", "remove", "@a", &key[..8]]);
    Outcome::of(outside_any_workspace.current_dir(&workspace.home)).succeeds().mentions("Removed 2 entries");
    assert_eq!(workspace.cached(), ["c"]);
}

#[test]
fn only_keeps_one_store() {
    let server = Server::start();
    let workspace = with_archive(&server);
    workspace.fetch("@a");
    workspace.run(&["cache", "gc", "--only=downloads"]).succeeds();
    assert_eq!((workspace.cached().len(), download_count(&workspace)), (0, 1));
    workspace.fetch("@a");
    workspace.run(&["cache", "gc", "--only=contents"]).succeeds();
    assert_eq!((workspace.cached().len(), download_count(&workspace)), (1, 0));
}

#[test]
fn commands_on_a_missing_cache_make_nothing() {
    let workspace = Workspace::new();
    for command in ["info", "list", "gc", "verify"] {
        workspace.run(&["cache", command, "--json", ONE_MEGABYTE]).succeeds().json();
    }
    assert!(!workspace.cache.exists());
}

#[test]
fn a_disk_cache_loses_its_oldest_blobs_and_nothing_else() {
    let workspace = Workspace::new();
    let disk = workspace.outside("disk");
    let stores = ["cas", "ac", "blake3/cas", "future/ac", "cas", "ac"];
    let blob = |number: usize| disk.join(format!("{}/0{number}/0{number}{:062}", stores[number], 0));
    for number in 0..6 {
        write(blob(number), noise(0, 300_000));
        set_age(&blob(number), (6 - number as u32) * HOUR);
    }
    let others = ["ctl/cas/00/00000000000000000000000000000000", "tmp/write", "gc/lock", "cas/00/notes.txt"];
    for other in others.map(|path| disk.join(path)) {
        write(&other, "");
        set_age(&other, Duration::from_secs(1_000_000));
    }
    let gc = |flags: &[&str]| {
        workspace.run(&[&["cache", "gc", "--disk_cache", disk.to_str().unwrap()], flags].concat()).succeeds();
        (0..6).filter(|number| blob(*number).exists()).collect::<Vec<_>>()
    };
    assert_eq!(gc(&["--disk_cache_max_size=1M", "--dry_run"]).len(), 6);
    assert_eq!(gc(&["--experimental_disk_cache_gc_max_size=0"]).len(), 6);
    assert_eq!(gc(&["--experimental_disk_cache_gc_max_age=330m"]), [1, 2, 3, 4, 5]);
    assert_eq!(gc(&["--disk_cache_max_size=1M"]), [3, 4, 5]);
    assert!(others.iter().all(|path| disk.join(path).exists()));
}

#[test]
fn a_folder_that_is_no_disk_cache_is_refused() {
    let workspace = Workspace::new();
    let before = snapshot(&workspace.root);
    let gc = |folder: &Path| {
        workspace.run(&["cache", "gc", "--disk_cache", folder.to_str().unwrap(), "--disk_cache_max_size=1"])
    };
    gc(&workspace.root).fails().mentions("not a Bazel disk cache");
    gc(&workspace.outside("missing")).fails().mentions("missing");
    workspace.run(&["cache", "gc", "--disk_cache=."]).exits_with(2).mentions("--disk_cache_max_size");
    assert_eq!(snapshot(&workspace.root), before);
}
