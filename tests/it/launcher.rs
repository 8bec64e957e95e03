//! `repofetch bazel`.

use std::ffi::OsString;
use std::os::unix::fs::symlink;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::support::{
    Bazel, Outcome, Workspace, bazel_tests, is_alive, path_without_bazel, read, wait_until,
};

const REPOFETCH: &str = env!("CARGO_BIN_EXE_repofetch");

/// Prints its arguments, and exits with 7.
const STAND_IN: &str = "#!/bin/sh\nprintf '[%s]' \"$@\"\nexit 7\n";

/// `bin/` and then `bin2/` lead the `PATH`, and `bin2/bazel` is the stand-in.
fn workspace() -> Workspace {
    let mut workspace = Workspace::new();
    let mut path = OsString::from(format!("{0}/bin:{0}/bin2:", workspace.root.display()));
    path.push(path_without_bazel());
    workspace.set_env("PATH", path);
    workspace.executable("bin2/bazel", STAND_IN).file("repofetch.repos", "*+foo\n");
    workspace
}

/// Defines `@foo`, which appends `$TASTE` to the file that is returned.
fn add_counted_rule(workspace: &Workspace) -> PathBuf {
    let runs = workspace.outside("runs");
    crate::support::write(&runs, "");
    let body = format!(
        "ctx.execute(['sh', '-c', 'echo $0 >> {}', ctx.getenv('TASTE', 'plain') + ctx.read(Label('//:data'))])\n\
         ctx.file('BUILD')\n\
         return ctx.repo_metadata(reproducible = True) if hasattr(ctx, 'repo_metadata') else None",
        runs.display()
    );
    workspace.file("data", "").rule("foo", &body);
    runs
}

#[track_caller]
fn launch(workspace: &Workspace, args: &[&str]) -> Outcome {
    let outcome = workspace.run(&[&["bazel"], args].concat()).exits_with(7);
    assert_eq!(outcome.stdout, format!("[{}]", args.join("][")), "{outcome}");
    outcome
}

#[test]
fn prewarms_under_bazels_flags_and_passes_every_word_on() {
    let workspace = workspace();
    let runs = add_counted_rule(&workspace);
    workspace.file("extra.rc", "build:ci --repo_env=TASTE=ci\ntest --repo_env=TASTE=test\n");
    launch(
        &workspace,
        &["--bazelrc", "extra.rc", "build", "--config", "ci", "--jobs=4", "a b", "", "--help"],
    );
    launch(&workspace, &["--bazelrc=extra.rc", "run", "//:x", "--", "--repo_env=TASTE=late"]);
    launch(&workspace, &["--bazelrc=extra.rc", "coverage", "--test_arg", "--repo_env=TASTE=passed"]);
    launch(&workspace, &["query", "--repo_env", "TASTE=given"]);
    assert_eq!(read(runs), "ci\nplain\ntest\ngiven\n");
}

#[test]
fn does_nothing_where_nothing_is_fetched() {
    let workspace = workspace();
    let runs = add_counted_rule(&workspace);
    let idle: [&[&str]; 7] = [
        &["version"],
        &["--help"],
        &["shutdown"],
        &["clean", "--expunge"],
        &["--output_base", "build", "info"],
        &["build", "--nofetch"],
        &["--bisect=8.0.0..HEAD", "build"],
    ];
    for args in idle {
        assert_eq!(launch(&workspace, args).stderr, "", "{args:?}");
    }
    workspace.file("vendor/+make+foo/REPO.bazel", "");
    assert_eq!(launch(&workspace, &["build", "--vendor_dir=vendor"]).stderr, "");
    std::fs::remove_file(workspace.root.join("repofetch.repos")).unwrap();
    assert_eq!(launch(&workspace, &["build"]).stderr, "");
    std::fs::remove_file(workspace.root.join("MODULE.bazel")).unwrap();
    assert_eq!(launch(&workspace, &["build"]).stderr, "");
    assert_eq!(read(runs), "");
}

#[test]
fn the_sweep_spares_what_a_slow_launch_has_used() {
    let workspace = workspace();
    workspace.shared_rule("old", "ctx.file('x')").shared_rule("foo", "ctx.file('x')").fetch("@old");
    workspace.let_days_pass(1);
    std::fs::remove_file(workspace.cache.join("ctl/swept")).unwrap();
    workspace.rule("slow", "ctx.execute(['sleep', '2'])").file("repofetch.repos", "*+foo\n*+slow\n");
    workspace.file(".repofetchrc", "common --repository_cache_ttl=1s");
    launch(&workspace, &["build"]);
    wait_until("the sweep has taken the old entry", || workspace.cached() == ["foo"]);
}

#[test]
fn any_trouble_costs_one_line() {
    type Spoil = fn(&Workspace) -> &Workspace;
    let troubles: [(Spoil, &str); 6] = [
        (|it| it.rule("foo", "fail('no\\nluck')"), "could not fetch @@+make+foo"),
        (|it| it.file("repofetch.repos", "gone+\nold~\n"), "gone+, old~"),
        (|it| it.file("MODULE.bazel", "("), "MODULE.bazel"),
        (|it| it.file(".repofetchrc", "common --no_such_flag"), "--no_such_flag"),
        (|it| it.file("../main.out", "a file"), "output base"),
        (|it| it.rule("foo", "ctx.execute(['sh', '-c', 'kill -ABRT $PPID'])"), "SIGABRT"),
    ];
    for (spoil, text) in troubles {
        let outcome = launch(spoil(&workspace()), &["build"]).mentions(text);
        assert_eq!(outcome.stderr.lines().count(), 1, "{outcome}");
    }
}

#[test]
fn a_full_disk_costs_one_line() {
    let workspace = workspace();
    workspace.shared_rule("foo", "ctx.file('x', 'x' * 1000000)");
    let script = "ulimit -f 8; \"$0\" --nosystem_rc bazel build";
    let outcome = Outcome::of(workspace.program("sh").args(["-c", script, REPOFETCH])).exits_with(7);
    assert_eq!(outcome.stderr.lines().count(), 1, "{outcome}");
}

#[test]
fn looks_again_only_when_something_has_changed() {
    let mut workspace = workspace();
    let runs = add_counted_rule(&workspace);
    workspace.rule("bad", "fail('no luck')").append("repofetch.repos", "*+bad\n");
    launch(&workspace, &["build"]).mentions("could not fetch");
    assert_eq!(launch(&workspace, &["test", "//other", "--test_filter=x"]).stderr, "");

    workspace.append("MODULE.bazel", "# edited\n");
    launch(&workspace, &["build"]).mentions("could not fetch");
    workspace.set_env("TASTE", "sweet");
    launch(&workspace, &["build"]);
    launch(workspace.file("data", "er"), &["build"]);
    launch(workspace.append("foo.bzl", "# edited\n"), &["build"]);
    assert_eq!(read(runs), "plain\nsweet\nsweeter\nsweeter\n");
}

#[test]
fn becomes_bazel_with_its_process_and_its_input() {
    let workspace = workspace();
    add_counted_rule(&workspace);
    workspace.executable(
        "bin/bazel",
        "#!/bin/sh\n[ $1 = build ] || exit\necho $$ $(cat) $(ulimit -n)\nkill -TERM $$\n",
    );
    let script = "ulimit -Sn 300; echo $$; exec \"$0\" --nosystem_rc bazel build <<END\ntyped\nEND";
    let outcome = Outcome::of(workspace.program("sh").args(["-c", script, REPOFETCH]));
    let id = outcome.stdout.lines().next().unwrap();
    assert_eq!((outcome.status.signal(), &*outcome.stdout), (Some(15), &*format!("{id}\n{id} typed 300\n")));
}

#[test]
fn a_signal_while_it_prewarms_stops_the_build() {
    for signal in [Signal::TERM, Signal::INT] {
        let workspace = workspace();
        let id = workspace.outside("id");
        let script = format!("echo $$ > {0}.new; mv {0}.new {0}; exec sleep 600", id.display());
        workspace.rule("foo", &format!("ctx.execute(['sh', '-c', '{script}'])"));
        let running = workspace.spawn(&["bazel", "build"]);
        wait_until("the rule runs", || id.exists());
        running.signal(signal);
        let outcome = running.finish();
        assert_eq!((outcome.status.signal(), &*outcome.stdout), (Some(signal.as_raw()), ""), "{outcome}");
        wait_until("the rule's program ends", || !is_alive(&read(&id)));
    }
}

#[test]
fn a_suspended_fetch_in_another_checkout_does_not_keep_bazel_from_running() {
    let workspace = workspace();
    let begun = workspace.outside("begun");
    // Only the first run waits, and it does so until the test's directory is gone.
    let script = "[ -e $0 ] || { touch $0; while [ -e $0 ]; do sleep 0.05; done; }";
    workspace.shared_rule("foo", &format!("ctx.execute(['sh', '-c', {script:?}, {begun:?}])"));
    let neighbour = workspace.checkout("neighbour").spawn(&["fetch", "@foo"]);
    wait_until("the neighbour runs the rule", || begun.exists());
    neighbour.signal(Signal::STOP);

    let outcome = workspace.run(&["--verbose", "bazel", "build"]).exits_with(7);
    outcome.mentions("gave up waiting for a lock").mentions("[build]");
    assert!(is_alive(&neighbour.id()));
}

#[test]
fn programs_under_bazel_run_may_call_bazel_through_the_link_in_turn() {
    let workspace = workspace();
    add_counted_rule(&workspace);
    let bazel = "#!/bin/sh\n[ \"$2\" = run ] || exit\nstep=${3#//:step}\necho $step\n\
                 [ $step = 6 ] || bazel --nosystem_rc run //:step$((step + 1))\n";
    workspace.executable("bin2/bazel", bazel);
    std::fs::create_dir(workspace.root.join("bin")).unwrap();
    symlink(REPOFETCH, workspace.root.join("bin/bazel")).unwrap();
    let outcome =
        Outcome::of(workspace.program("bazel").args(["--nosystem_rc", "run", "//:step1"])).succeeds();
    assert_eq!(outcome.stdout, "1\n2\n3\n4\n5\n6\n", "{outcome}");
}

#[test]
fn never_calls_itself_in_a_loop() {
    let mut workspace = workspace();
    let runs = add_counted_rule(&workspace);
    let wrapper = |flags: &str| format!("#!/bin/sh\nexec {REPOFETCH} --nosystem_rc bazel \"$@\" {flags}\n");
    workspace.executable("bin/bazel", wrapper(""));
    launch(&workspace, &["build"]);
    workspace.executable("bin/bazel", wrapper("--more"));
    workspace.run(&["bazel", "build"]).exits_with(7);

    std::fs::remove_file(workspace.root.join("bin/bazel")).unwrap();
    symlink(REPOFETCH, workspace.root.join("bin/bazel")).unwrap();
    let linked =
        Outcome::of(workspace.program("bazel").args(["--nosystem_rc", "build", "--repo_env=TASTE=link"]));
    linked.exits_with(7).mentions("[--nosystem_rc][build]");
    assert_eq!(read(runs), "plain\nlink\n");

    workspace.executable("bin2/bazel", wrapper(""));
    workspace.run(&["bazel", "build"]).exits_with(127).mentions("leads back to repofetch");
    workspace.executable("real", STAND_IN);
    workspace.set_env("BAZEL_REAL", workspace.root.join("real"));
    launch(&workspace, &["build"]);
}

#[test]
fn the_manuals_wrapper_prewarms_once_behind_bazelisk() {
    let mut workspace = workspace();
    let runs = add_counted_rule(&workspace);
    let page = read(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md"));
    let wrapper = page.split("```sh\n").find(|block| block.contains("\"$BAZEL_REAL\"")).unwrap();
    workspace.executable("tools/bazel", wrapper.split("```").next().unwrap());
    // As Bazelisk does.
    workspace.executable("bin/bazel", "#!/bin/sh\nBAZEL_REAL=$PWD/bin2/bazel tools/bazel \"$@\"\n");
    let plain =
        |workspace: &Workspace| Outcome::of(workspace.program("bazel").args(["--nosystem_rc", "build"]));
    plain(&workspace).exits_with(7);
    assert_eq!(read(&runs), "");

    symlink(REPOFETCH, workspace.root.join("bin/repofetch")).unwrap();
    plain(&workspace).exits_with(7).mentions("[--nosystem_rc][build]");
    assert_eq!(read(&runs), "plain\n");
    workspace.set_env("REPOFETCH_LOG", "debug");
    let twice = launch(&workspace, &["--nosystem_rc", "build"]);
    assert_eq!(twice.stderr.matches("opened the workspace").count(), 1, "{twice}");
}

#[test]
fn says_when_there_is_no_bazel() {
    let workspace = Workspace::new();
    workspace.run(&["bazel", "build"]).exits_with(127).mentions("no bazel on the PATH");
    workspace.executable("mine", STAND_IN).run(&["--bazel", "./mine", "bazel", "info"]).exits_with(7);
    workspace.file(".repofetchrc", "common --bazel=%workspace%/mine").run(&["bazel", "info"]).exits_with(7);
}

bazel_tests!(real_bazel_finds_its_server_started_and_the_rule_run);
fn real_bazel_finds_its_server_started_and_the_rule_run(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let runs = add_counted_rule(&workspace);
    workspace.file("repofetch.repos", "*foo\n");
    let fetch = ["bazel", "--nosystem_rc", "--host_jvm_args=-Dsome=thing", "fetch", "--repo=@foo"];
    let first = workspace
        .run(&fetch)
        .succeeds()
        .omits("killed")
        .omits("Another command")
        .mentions("gave Bazel 1 repository");
    // Bazel 7 cannot be kept out while its server starts.
    assert_eq!(first.stderr.contains("Starting local"), bazel.release.major == 7, "{first}");
    assert_eq!(read(&runs), "plain\n");
    workspace.run(&fetch).succeeds().omits("repofetch gave").omits("warning: repofetch");

    workspace.file("data", "er").run(&fetch).succeeds();
    assert!(read(&runs).ends_with("plainer\n"));

    workspace.bazel(&[fetch[2], "shutdown"]).succeeds();
    workspace.file("data", "est").run(&fetch).succeeds().mentions("gave Bazel 1 repository");
    assert!(read(&runs).ends_with("plainer\nplainest\n"), "{}", read(&runs));
}
