//! We write in Bazel's output base only while no command can run there.

use std::path::PathBuf;

use rustix::process::Signal;

use super::{bazel_fetch, fate, prewarm};
use crate::support::{Bazel, Running, Workspace, bazel_tests, read, wait_until, write};

const RAN: &str = "the rule ran";

/// Defines `@slow`, whose rule makes the first file and then waits for the second.
fn add_slow_rule(workspace: &Workspace) -> [PathBuf; 2] {
    let [started, go] = ["started", "go"].map(|name| workspace.outside(name));
    let wait = format!("echo >> {}; until test -e {}; do sleep 0.1; done", started.display(), go.display());
    workspace.rule("slow", &format!("ctx.file('x'); ctx.execute(['sh', '-c', {wait:?}])"));
    [started, go]
}

fn start_bazel(workspace: &Workspace) -> Running {
    Running::start(workspace.program("bazel").args(["--nosystem_rc", "fetch", "--repo=@slow"]))
}

bazel_tests!(nothing_is_written_under_a_command_or_replaced_under_a_server);
fn nothing_is_written_under_a_command_or_replaced_under_a_server(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let [started, go] = add_slow_rule(&workspace);
    workspace
        .file("data", "one")
        .rule("foo", &format!("print('{RAN}'); ctx.file('x', ctx.read(Label('//:data')))"));

    let command = start_bazel(&workspace);
    wait_until("Bazel runs the rule", || started.exists());
    workspace
        .run(&["prewarm", "@foo"])
        .succeeds()
        .mentions("waiting for the Bazel server")
        .mentions("0 of 1");
    write(go, "");
    command.finish().succeeds();

    assert_eq!(fate(&prewarm(&workspace, &["@foo"]), "foo"), "output_base");
    bazel_fetch(&workspace, &["@foo"]).omits(RAN);
    workspace.file("data", "two");
    assert!(fate(&prewarm(&workspace, &["@foo"]), "foo").contains("server is running"));
    workspace.bazel(&["shutdown"]).succeeds();
    assert_eq!(fate(&prewarm(&workspace, &["@foo"]), "foo"), "output_base");
    bazel_fetch(&workspace, &["@foo"]).omits(RAN);
}

bazel_tests!(the_command_of_a_killed_client_is_not_written_under: bazel_9);
fn the_command_of_a_killed_client_is_not_written_under(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let [started, _] = add_slow_rule(&workspace);
    workspace.rule("foo", "ctx.file('x')").file("repofetch.repos", "@foo");
    let command = start_bazel(&workspace);
    wait_until("Bazel runs the rule", || started.exists());
    command.signal(Signal::KILL);
    command.finish();

    // The server ends the command sooner or later. Whenever it still refuses one, we must have written nothing.
    let launched = workspace.run(&["bazel", "--nosystem_rc", "--noblock_for_lock", "query", "//:all"]);
    let was_refused = launched.status.code() == Some(9);
    assert!(!(was_refused && launched.stderr.contains("gave Bazel")), "{launched}");
}

bazel_tests!(a_command_waits_for_us_even_while_we_start_the_server);
fn a_command_waits_for_us_even_while_we_start_the_server(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let [started, go] = add_slow_rule(&workspace);
    workspace.file("repofetch.repos", "@slow");
    let launcher = workspace.spawn(&["bazel", "--nosystem_rc", "fetch", "--repo=@slow"]);
    wait_until("we run the rule", || started.exists());
    let command = start_bazel(&workspace);
    wait_until("Bazel says whom it waits for", || command.stderr().contains("owner=repofetch"));
    write(go, "");
    launcher.finish().succeeds();
    command.finish().succeeds();
    assert_eq!(read(started), "\n");
}
