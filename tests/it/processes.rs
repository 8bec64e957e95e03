//! Several processes on one cache, signals, and `run`.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::support::{
    Archive, Fault, Outcome, Server, Workspace, is_alive, read, snapshot, wait_until, write,
};

/// A shared rule that notes the id of a program's child, and then waits for it to see a file appear.
struct Gate {
    runs: PathBuf,
    opener: PathBuf,
}

impl Gate {
    fn in_rule(workspace: &Workspace, name: &str) -> Self {
        let gate = Self { runs: workspace.outside("runs"), opener: workspace.outside("open") };
        write(&gate.runs, "");
        // It also ends with the test's folder, in case nothing is left to kill it.
        let script = "(while [ -e $0 -a ! -e $1 ]; do sleep 0.05; done) & echo $! >> $0; wait";
        let body = format!(
            "ctx.file('before', 'one')\nctx.execute(['sh', '-c', {script:?}, {:?}, {:?}])\n\
             [ctx.file('after/%d' % n, str(n)) for n in range(100)]",
            gate.runs, gate.opener
        );
        workspace.shared_rule(name, &body);
        gate
    }

    fn runs(&self) -> Vec<String> {
        read(&self.runs).lines().map(str::to_owned).collect()
    }

    fn await_run(&self) {
        wait_until("the rule runs", || !self.runs().is_empty());
    }

    fn open(&self) {
        write(&self.opener, "");
    }
}

#[track_caller]
fn assert_whole(outcome: &Outcome) {
    let files = snapshot(&outcome.paths()[0]);
    assert_eq!(files["before"], "one");
    assert!((0..100).all(|n| files[&format!("after/{n}")] == n.to_string()), "{files:?}");
}

#[test]
fn sixteen_processes_run_a_rule_once() {
    let workspace = Workspace::new();
    let gate = Gate::in_rule(&workspace, "slow");
    let checkouts: Vec<_> = (0..16).map(|n| workspace.checkout(&format!("copy{n}"))).collect();
    let running: Vec<_> = checkouts.iter().map(|checkout| checkout.spawn(&["fetch", "@slow"])).collect();
    gate.await_run();
    wait_until("the others wait", || {
        running.iter().filter(|one| one.stderr().contains("aiting")).count() == 15
    });
    gate.open();
    for process in running {
        assert_whole(&process.finish().succeeds());
    }
    assert_eq!(gate.runs().len(), 1);
}

#[test]
fn a_waiter_takes_over_from_a_holder_that_is_killed() {
    let workspace = Workspace::new();
    let gate = Gate::in_rule(&workspace, "slow");
    let holder = workspace.spawn(&["fetch", "@slow"]);
    gate.await_run();
    let waiter = workspace.checkout("other").spawn(&["fetch", "@slow"]);
    wait_until("the second process waits", || waiter.stderr().contains("aiting"));
    holder.signal(Signal::KILL);
    wait_until("the rule runs again", || gate.runs().len() == 2);
    gate.open();
    assert_whole(&waiter.finish().succeeds().mentions("fetched"));
    assert_whole(&workspace.run(&["fetch", "@slow"]).succeeds().mentions("hit"));
}

#[test]
fn a_signal_leaves_no_child_and_nothing_half_made() {
    for signal in [Signal::INT, Signal::TERM] {
        let (server, workspace) = (Server::start(), Workspace::new());
        let gate = Gate::in_rule(&workspace, "slow");
        let archive = (0..200).fold(Archive::default(), |archive, n| archive.file(&format!("f{n}"), "text"));
        workspace.http_archive("stalled", &server.serve("/a.tar", archive.tar()), "");
        server.fault("/a.tar", Fault::Stall);

        let running = workspace.spawn(&["fetch", "@slow", "@stalled"]);
        gate.await_run();
        wait_until("the download stalls", || server.is_stalled("/a.tar"));
        running.signal(signal);
        let outcome = running.finish().mentions("interrupted");
        assert_eq!(
            (outcome.status.signal(), outcome.stdout.as_str()),
            (Some(signal.as_raw()), ""),
            "{outcome}"
        );

        wait_until("the rule's program is gone", || !is_alive(&gate.runs()[0]));
        for folder in [workspace.output_base.join("external"), workspace.cache.clone()] {
            let mut left = if folder.exists() { snapshot(&folder) } else { Default::default() };
            left.retain(|path, _| !path.contains("bazel_tools"));
            assert!(left.values().all(|text| text != "one" && !text.contains("text")), "{:?}", left.keys());
        }
        gate.open();
        assert_whole(&workspace.run(&["fetch", "@slow", "@stalled"]).succeeds().mentions("2 fetched"));
    }
}

#[test]
fn a_second_signal_ends_the_process_at_once() {
    let workspace = Workspace::new();
    let pipe = workspace.outside("pipe");
    Outcome::of(workspace.program("mkfifo").arg(&pipe)).succeeds();
    // Opening a pipe that nobody writes to cannot be interrupted.
    let running = workspace.spawn(&["fetch", "@any", &format!("--downloader_config={}", pipe.display())]);
    let _writer = std::fs::File::options().write(true).open(&pipe).unwrap();
    wait_until("the process ends", || {
        running.signal(Signal::TERM);
        !is_alive(&running.id())
    });
    assert_eq!(running.finish().status.signal(), Some(Signal::TERM.as_raw()));
}

#[test]
fn run_passes_on_folders_and_the_exit_code() {
    let workspace = Workspace::new();
    workspace.shared_rule("one", "ctx.file('x', 'inside')");
    let script = "cat \"$REPOFETCH_REPO_one/x\" \"$REPOFETCH_EXTERNAL/+make+one/x\"; echo \" $0 $1\"; exit 7";
    let outcome = workspace.run(&["run", "@one", "--", "sh", "-c", script, "--force", "@a"]).exits_with(7);
    assert_eq!(outcome.stdout, "insideinside --force @a\n");
    workspace.run(&["run", "@one", "--", "./absent"]).exits_with(127).mentions("./absent");
    workspace.run(&["run", "@one", "--", "./BUILD"]).exits_with(126);
    workspace
        .rule("bad", "fail('no luck')")
        .run(&["run", "@bad", "--", "echo", "started"])
        .fails()
        .omits("started");
}

#[test]
fn run_holds_the_leases_but_not_the_output_base() {
    let workspace = Workspace::new();
    workspace.shared_rule("one", "ctx.file('x', 'inside')");
    let script = "\"$0\" fetch @one >&2 && \"$0\" cache gc --repository_cache_max_size=1 >&2 && cat \"$REPOFETCH_REPO_one/x\"";
    let outcome =
        workspace.run(&["run", "@one", "--", "sh", "-c", script, env!("CARGO_BIN_EXE_repofetch")]).succeeds();
    assert_eq!(outcome.stdout, "inside");
    workspace.run(&["cache", "gc", "--repository_cache_max_size=1"]).succeeds();
    workspace.run(&["fetch", "@one"]).succeeds().mentions("fetched");
}

#[test]
fn run_hands_signals_to_its_command() {
    let workspace = Workspace::new();
    workspace.shared_rule("one", "ctx.file('x')");
    let script = "trap 'exit 9' TERM; echo ready; while [ -e BUILD ]; do sleep 0.05; done";
    let running = workspace.spawn(&["run", "@one", "--", "sh", "-c", script]);
    wait_until("the command runs", || running.stdout() == "ready\n");
    running.signal(Signal::TERM);
    running.finish().exits_with(9);
}
