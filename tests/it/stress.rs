//! Many processes and random kills on one cache. `CONTRIBUTING.md` tells how to run the long forms.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fastrand::Rng;
use rustix::process::Signal;

use crate::support::{Archive, Running, Server, Workspace, disk_usage, files_below, noise, write};

pub fn setting(name: &str, default: u64) -> u64 {
    env::var(format!("REPOFETCH_STRESS_{name}")).map_or(default, |value| value.parse().unwrap())
}

pub fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// Archives `@r0` to `@r5` with files in common, and `@user`, which stays in its output base and links into
/// the entry of `@r0`. What each must hold is in `expected/`.
fn with_overlapping_repos(server: &Server) -> Workspace {
    let workspace = Workspace::new();
    for number in 0..6 {
        let small = (0..30).map(|file| (format!("d{}/f{file}", file % 4), noise(number * 100 + file, 200)));
        let large = [("own", 10 + number), ("d0/common", number % 2)]
            .map(|(path, seed)| (path.into(), noise(seed, 80_000)));
        let mut archive = Archive::default();
        for (path, contents) in small.chain(large).chain([("BUILD".into(), Vec::new())]) {
            write(workspace.outside(&format!("expected/r{number}/{path}")), &contents);
            archive = archive.file(&path, contents);
        }
        workspace.http_archive(
            &format!("r{number}"),
            &server.serve(&format!("/{number}.tar"), archive.tar()),
            "",
        );
    }
    workspace.rule("user", "ctx.symlink(ctx.path(Label('@r0//:own')).realpath, 'own')");
    fs::create_dir(workspace.outside("expected/user")).unwrap();
    fs::copy(workspace.outside("expected/r0/own"), workspace.outside("expected/user/own")).unwrap();
    workspace
}

#[test]
fn trees_stay_whole_while_processes_are_killed() {
    const LIMIT: &str = "--repository_cache_max_size=2M";
    let (wanted, seed) = (setting("KILLS", 40) as usize, setting("SEED", 1));
    let server = Server::start();
    let template = with_overlapping_repos(&server);
    let (kills, checked) = (AtomicUsize::new(0), AtomicUsize::new(0));

    let work = |workspace: Workspace, mut random: Rng| {
        let mut usual_length = Duration::from_millis(100);
        while kills.load(Relaxed) < wanted || checked.load(Relaxed) < wanted / 4 {
            let name = pick(&mut random, &["r0", "r1", "r2", "r3", "r4", "r5", "user"]);
            let repo = format!("@{name}");
            let (expected, external) =
                (workspace.outside("expected").join(name), workspace.output_base.join("external"));
            let compare =
                format!("diff -r -x REPO.bazel {} {}/*+{name}/", expected.display(), external.display());
            let compare_twice = format!("{compare} && sleep 0.05 && {compare}");
            let args = match random.u8(..12) {
                0..5 => vec!["run", LIMIT, &repo, "--", "sh", "-c", &compare_twice],
                5 => vec!["fetch", LIMIT, "--all"],
                6 => vec!["fetch", &repo],
                7..9 => vec!["fetch", LIMIT, "--force", &repo],
                9 => vec!["cache", "gc", "--repository_cache_ttl=0"],
                10 => vec!["cache", "gc", "--repository_cache_max_size=1M"],
                _ => vec!["cache", "verify"],
            };
            let (started, running) =
                (Instant::now(), Running::start(workspace.command(&args).process_group(0)));
            let is_doomed = random.bool();
            if is_doomed {
                thread::sleep(usual_length.mul_f64(random.f64()));
                running.signal(Signal::KILL);
            }
            let outcome = running.finish();
            if outcome.status.signal() == Some(Signal::KILL.as_raw()) {
                kills.fetch_add(1, Relaxed);
                continue;
            }
            if !outcome.status.success() || outcome.stderr.contains("is not used") {
                kills.store(usize::MAX / 2, Relaxed);
                checked.store(usize::MAX / 2, Relaxed);
                panic!("seed {seed}, {args:?}: {outcome}");
            }
            checked.fetch_add(usize::from(args[0] == "run"), Relaxed);
            if !is_doomed {
                usual_length = (usual_length * 3 + started.elapsed()) / 4;
            }
        }
    };
    thread::scope(|scope| {
        for number in 0..8 {
            let (workspace, work) = (template.checkout(&format!("w{number}")), &work);
            scope.spawn(move || work(workspace, Rng::with_seed(seed * 8 + number)));
        }
    });
    eprintln!("{kills:?} kills, {checked:?} trees checked under a lease");

    template.run(&["cache", "verify"]).succeeds();
    // Nothing that a killed process left is beyond the reach of a collection.
    template.run(&["cache", "gc", "--repository_cache_ttl=0"]).succeeds();
    let mut left = files_below(&template.cache);
    left.retain(|path| path.parent() != Some(&template.cache.join("ctl")));
    assert_eq!(left, [] as [&Path; 0]);
}

/// What `du` shows, less what a process holds: an entry or a download with a lock on it, or a temporary file.
/// Locks are only looked at, in `/proc/locks`, so that eviction is not disturbed.
fn unheld_usage(cache: &Path) -> (u64, u64) {
    let locked = || -> Vec<u64> {
        let locks = fs::read_to_string("/proc/locks").unwrap();
        locks.split_whitespace().filter_map(|word| word.rsplit_once(':')?.1.parse().ok()).collect()
    };
    let mut held_inodes = locked();
    let members = walkdir::WalkDir::new(cache).into_iter().flatten();
    let members: Vec<_> = members
        .filter_map(|member| Some((member.path().symlink_metadata().ok()?, member.into_path())))
        .collect();
    held_inodes.extend(locked());
    let held = members.iter().filter(|(metadata, _)| held_inodes.contains(&metadata.ino()));
    // A download or a record stands for its folder.
    let held: Vec<_> = held
        .map(|(_, path)| {
            if path.ends_with("file") || path.parent().and_then(Path::parent) == Some(&cache.join("contents"))
            {
                path.parent().unwrap()
            } else {
                path
            }
        })
        .collect();

    // What went during the walk may never have been there together with what came.
    let mut inodes = HashMap::new();
    for (metadata, path) in members.iter().filter(|(_, path)| path.exists()) {
        let inode = inodes.entry(metadata.ino()).or_insert((metadata.blocks() * 512, false));
        inode.1 |= held.iter().any(|held| path.starts_with(held));
    }
    let size =
        |wanted: fn(bool) -> bool| inodes.values().filter(|inode| wanted(inode.1)).map(|inode| inode.0).sum();
    (size(|_| true), size(|is_held| !is_held))
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux lists its locks")]
fn processes_side_by_side_keep_the_size_limit() {
    const ARCHIVES: u64 = 60;
    let limit = setting("LIMIT_MB", 4) << 20;
    let flag = format!("--repository_cache_max_size={limit}");
    let (server, template) = (Server::start(), Workspace::new());
    let mut fetched = 0;
    for number in 0..ARCHIVES {
        let length = (limit * 5 / ARCHIVES / 4) as usize;
        let files = (0..4).fold(Archive::default(), |archive, file| {
            archive.file(&format!("f{file}"), noise(number * 4 + file, length))
        });
        let tar = files.tar();
        fetched += tar.len();
        template.http_archive(&format!("r{number}"), &server.serve(&format!("/{number}.tar"), tar), "");
    }

    let (mut peak, mut unheld_peak, mut samples) = (0, 0, 0);
    thread::scope(|scope| {
        let fetchers = [0, 1, 2, 3].map(|first| {
            let (workspace, flag) = (template.checkout(&format!("w{first}")), &flag);
            scope.spawn(move || {
                for number in (first..ARCHIVES).step_by(4) {
                    workspace.run(&["fetch", flag, &format!("@r{number}")]).succeeds();
                }
            })
        });
        while !fetchers.iter().all(|fetcher| fetcher.is_finished()) {
            let (all, unheld) = unheld_usage(&template.cache);
            (peak, unheld_peak, samples) = (peak.max(all), unheld_peak.max(unheld), samples + 1);
            thread::sleep(Duration::from_millis(10));
        }
    });
    let at_rest = disk_usage(&template.cache);
    eprintln!(
        "{fetched} bytes under {limit}, {samples} samples: peak {peak}, unheld {unheld_peak}, at rest {at_rest}"
    );
    // A sample may catch each process between making its folders and locking what goes in them.
    let new_folders = 4 * 3 * 4096;
    assert!(unheld_peak <= limit + new_folders, "{unheld_peak} bytes were not held");
    assert!(at_rest <= limit, "{at_rest} bytes were left");
    assert!(at_rest > limit / 2, "more was evicted than the limit asks for");
}
