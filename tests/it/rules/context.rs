//! The methods of `repository_ctx` that touch files and programs.

use super::assert_values;
use crate::support::{Workspace, is_alive, read, snapshot, wait_until};

#[test]
fn execute_reports_how_a_program_ended() {
    let mut workspace = Workspace::new();
    workspace.set_env("GONE", "set");
    assert_values(
        &workspace,
        "ctx.file('script', 'echo no shebang')",
        &[
            ("ctx.execute(['sh', '-c', 'kill -9 $$']).return_code", "137"),
            ("ctx.execute(['no-such-program']).return_code", "1"),
            ("ctx.execute(['./script']).stdout", r#""no shebang\n""#),
            (
                "ctx.execute(['sh', '-c', 'echo $A$GONE'], environment = {'A': 'a', 'GONE': None}).stdout",
                r#""a\n""#,
            ),
            ("len(ctx.execute(['sh', '-c', 'seq 200000 >&2; seq 200000']).stdout)", "1288895"),
            ("ctx.execute(['sh', '-c', 'sleep 600 & echo done']).stdout", r#""done\n""#),
        ],
    );
}

#[test]
fn a_timeout_ends_the_whole_process_group() {
    let workspace = Workspace::new();
    workspace.rule(
        "foo",
        "done = ctx.execute(['sh', '-c', 'sleep 600 & echo $! > child; wait'], timeout = 1)\n\
         ctx.file('result', '%d %s' % (done.return_code, done.stderr))",
    );
    let tree = workspace.fetch("@foo");
    assert_eq!(read(tree.join("result")), "256 Timed out");
    wait_until("the child is gone", || !is_alive(&read(tree.join("child"))));
}

#[test]
fn a_rule_cannot_change_the_workspace_or_another_repository() {
    for statement in [
        "ctx.symlink(ctx.workspace_root, 'link')\nctx.file('link/data', 'changed')",
        "ctx.symlink(ctx.workspace_root, 'link')\nctx.delete('link/data')",
        "ctx.delete(ctx.workspace_root.dirname)",
        "ctx.delete(ctx.path(Label('@other//:BUILD')))",
        "ctx.rename(Label('//:data'), 'stolen')",
    ] {
        let workspace = Workspace::new();
        workspace.file("data", "kept").shared_rule("other", "ctx.file('BUILD')").rule("foo", statement);
        let other = workspace.fetch("@other");
        workspace.run(&["fetch", "@foo"]).fails().mentions("outside");
        assert_eq!(read(workspace.root.join("data")), "kept");
        assert!(other.join("BUILD").exists());
    }
}

#[test]
fn file_replaces_a_link_and_spares_its_target() {
    let workspace = Workspace::new();
    workspace.file("data", "kept").rule("foo", "ctx.symlink(Label('//:data'), 'x')\nctx.file('x', 'new')");
    assert_eq!(snapshot(&workspace.fetch("@foo"))["x"], "new");
    assert_eq!(read(workspace.root.join("data")), "kept");
}

#[test]
fn built_in_files_can_be_read_by_label() {
    let file = "Label('@bazel_tools//tools/build_defs/repo:http.bzl')";
    assert_values(&Workspace::new(), "", &[(&format!("'http_archive' in ctx.read({file})"), "True")]);
}

#[test]
fn rules_run_side_by_side() {
    let workspace = Workspace::new();
    let names = ["a", "b", "c", "d", "e", "f"];
    let meeting = workspace.outside("meeting");
    std::fs::create_dir(&meeting).unwrap();
    for name in names {
        let script = format!(
            "cd {}; touch {name}; until [ $(ls | wc -l) = 6 ]; do sleep 0.02; done",
            meeting.display()
        );
        workspace.rule(name, &format!("ctx.execute(['sh', '-c', '{script}'])"));
    }
    assert_eq!(workspace.run(&["fetch", "@a", "@b", "@c", "@d", "@e", "@f"]).succeeds().paths().len(), 6);
}

#[test]
fn a_list_attribute_takes_the_keys_of_a_dict() {
    let workspace = Workspace::new();
    let rule = "make = repository_rule(lambda ctx: ctx.file('x', str([ctx.attr.a, ctx.attr.b])), \
                attrs = {'a': attr.string_list(), 'b': attr.string_list_dict()})";
    let call = "use_repo_rule('//:rule.bzl', 'make')(name = 'foo', a = {'k': 1}, b = {'k': {'inner': [[]]}})";
    workspace.file("rule.bzl", rule).file("MODULE.bazel", call);
    assert_eq!(read(workspace.fetch("@foo").join("x")), r#"[["k"], {"k": ["inner"]}]"#);
}

#[test]
#[cfg(target_os = "linux")]
fn only_a_few_programs_for_each_core_compute_at_once() {
    let workspace = Workspace::new();
    let (cores, log) = (std::thread::available_parallelism().unwrap().get(), workspace.outside("log"));
    // The shell does all of this itself, so it never waits for a child.
    let script = "echo begin >> $0; n=0; while [ $n -lt 50000 ]; do n=$((n + 1)); done; echo end >> $0";
    let rules = 12 * cores;
    for number in 0..rules {
        workspace.rule(&format!("r{number}"), &format!("ctx.execute(['sh', '-c', {script:?}, {log:?}])"));
    }
    workspace.run(&["fetch", "--all", &format!("--fetch_jobs={rules}")]).succeeds();

    let log = read(log);
    assert_eq!(log.lines().count(), 2 * rules);
    let mut computing = 0;
    for event in log.lines() {
        computing = if event == "begin" { computing + 1 } else { computing - 1 };
        assert!(computing <= 4 * cores, "{computing} programs computed at once on {cores} cores");
    }
}
