//! `clean`.

use crate::support::{Bazel, Workspace, bazel_tests, read, wait_until, write};

#[test]
fn removes_the_output_base_and_leaves_the_cache() {
    let workspace = Workspace::new();
    workspace.run(&["clean"]).succeeds().mentions("There is no output base");
    workspace.shared_rule("shared", "ctx.file('x', 'text')").rule("bad", "fail('\\n' * 100)");
    workspace.rule("own", "ctx.symlink(ctx.workspace_root, 'link')\nctx.execute(['chmod', 'a-w', '.'])");
    workspace.run(&["prewarm", "--platform=linux/riscv64"]).fails();
    workspace.run(&["fetch", "--all", "-k"]).fails();
    workspace.run(&["clean"]).succeeds().mentions("Removed");
    assert!(!workspace.output_base.exists() && workspace.root.join("MODULE.bazel").exists());
    let again = workspace.run(&["fetch", "@shared"]).succeeds().mentions("hit");
    assert_eq!(read(again.paths()[0].join("x")), "text");
}

#[test]
fn leaves_what_is_not_ours() {
    let workspace = Workspace::new();
    let mine = [workspace.output_base.join("notes/mine"), workspace.output_base.join("letter")];
    mine.iter().for_each(|path| write(path, "mine"));
    workspace.run(&["clean"]).succeeds().mentions("There is no output base");
    assert_eq!(read(&mine[0]), "mine");

    workspace.rule("foo", "ctx.file('x')").run(&["fetch", "@foo"]).fails().mentions("holds notes");
    workspace.run(&["fetch", "@foo", "--output_base=."]).fails().mentions("is the workspace itself");
    std::fs::rename(workspace.output_base.join("notes"), workspace.output_base.join("bazel")).unwrap();
    workspace.fetch("@foo");
    workspace.run(&["clean"]).succeeds().mentions("letter");
    assert_eq!(read(workspace.output_base.join("bazel/mine")), "mine");
    assert_eq!(read(&mine[1]), "mine");

    write(workspace.output_base.join("DO_NOT_BUILD_HERE"), "");
    workspace.run(&["clean"]).fails().mentions("an output base of Bazel's");
}

#[test]
fn waits_for_a_fetch_and_lets_a_waiting_one_start_afresh() {
    let workspace = Workspace::new();
    let [started, go] = ["started", "go"].map(|name| workspace.outside(name));
    let script = format!("touch {}; until [ -e {} ]; do sleep 0.05; done", started.display(), go.display());
    workspace.rule("slow", &format!("ctx.execute(['sh', '-c', '{script}'])\nctx.file('x')"));
    let first = workspace.spawn(&["fetch", "@slow"]);
    wait_until("the rule runs", || started.exists());
    let waiters = [&["clean"][..], &["fetch", "@slow"], &["clean"], &["fetch", "@slow", "-v"]]
        .map(|args| workspace.spawn(args));
    wait_until("all wait", || waiters.iter().all(|waiter| waiter.stderr().contains("waiting for process")));
    write(&go, "");
    first.finish().succeeds();
    let [.., verbose] = waiters.map(|waiter| waiter.finish().succeeds());
    verbose.mentions("waited for the output base");
}

bazel_tests!(leaves_nothing_of_the_launchers: bazel_9);
fn leaves_nothing_of_the_launchers(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    workspace.rule("foo", "ctx.file('BUILD')").file("repofetch.repos", "+make+foo\n");
    workspace.run(&["bazel", "--nosystem_rc", "fetch", "--repo=@foo"]).succeeds();
    workspace.run(&["clean"]).succeeds().mentions("Removed");
    assert!(workspace.bazel_output_base().join("external/+make+foo/BUILD").exists());
}
