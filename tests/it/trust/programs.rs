//! The programs that rules run reach no entry, and do not outlive the fetch.

use std::fs;

use rustix::process::Signal;

use super::sharing;
use crate::support::{Workspace, is_alive, read, snapshot, wait_until};

const TOOL: &str = "ctx.file('BUILD')\nctx.file('lib/data', 'clean')";
const LIB: &str = "lib = ctx.path(Label('@tool//:BUILD')).dirname.get_child('lib')";

#[test]
fn no_way_into_another_repository_leads_into_the_cache() {
    for way in [
        "ctx.execute(['touch', lib.get_child('new')])",
        "ctx.execute(['touch', '%s/new' % lib.realpath])",
        "ctx.execute(['touch', 'new'], working_directory = str(lib))",
        "ctx.execute(['sh', '-c', 'touch $LIB/new'], environment = {'LIB': str(lib)})",
        "ctx.file('go', 'touch %s/new' % lib)\nctx.execute(['./go'])",
        "ctx.symlink(lib, 'lib')\nctx.execute(['touch', 'lib/new'])",
        "ctx.execute(['touch', '../%s/lib/new' % lib.dirname.basename])",
        "ctx.execute(['touch', '%s/lib/new' % ctx.path(Label('@hub//:BUILD')).dirname])",
        "ctx.execute([Label('@script//:go')])",
    ] {
        let workspace = Workspace::new();
        workspace.counted_rule("tool", TOOL).rule("user", &format!("{LIB}\nctx.file('BUILD')\n{way}"));
        workspace.rule("hub", &format!("{LIB}\nctx.file('BUILD')\nctx.symlink(lib, 'lib')"));
        workspace.shared_rule(
            "script",
            &format!("{LIB}\nctx.file('BUILD')\nctx.file('go', 'touch %s/new' % lib)"),
        );
        workspace.run(&["fetch", "@hub", "@script"]).succeeds();
        workspace.fetch("@user");
        workspace.run(&["cache", "verify"]).succeeds();
        // As in Bazel, the output base keeps what the program wrote.
        assert!(workspace.fetch("@tool").join("lib/new").exists(), "{way}");
        assert_eq!(workspace.runs("tool"), 1);
    }
}

#[test]
fn a_repository_that_is_only_read_is_not_copied() {
    let workspace = Workspace::new();
    workspace.shared_rule("tool", TOOL);
    workspace
        .rule("user", "ctx.file('x', ctx.read(Label('@tool//:lib/data')))\nctx.execute(['true'])")
        .fetch("@user");
    assert!(workspace.fetch("@tool").is_symlink());
}

#[test]
fn a_copy_goes_with_its_entry() {
    let first = Workspace::new();
    first
        .counted_rule("tool", TOOL)
        .rule("user", &format!("{LIB}\nctx.execute(['touch', lib.get_child('new')])"));
    let clean = snapshot(&first.fetch("@tool"));
    first.fetch("@user");
    assert_eq!(sharing(&first, "@tool"), Ok(()));
    first.checkout("second").run(&["fetch", "--force", "@tool"]).succeeds();
    assert_eq!(snapshot(&first.fetch("@tool")), clean);
    assert_eq!(first.runs("tool"), 2);
}

#[test]
fn a_path_that_a_program_wrote_down_ties_the_tree_to_its_place() {
    for command in ["['sh', '-c', 'pwd > x']", "['sh', '-c', 'echo $0 > x', Label('//:BUILD')]"] {
        let first = Workspace::new();
        first.shared_rule("foo", &format!("ctx.execute({command})")).fetch("@foo");
        assert!(read(first.checkout("second").fetch("@foo").join("x")).contains("/second"), "{command}");
    }
}

#[test]
fn a_program_that_was_cut_short_is_an_accident() {
    for (call, reason) in
        [("['sleep', '20'], timeout = 1", "ran out of time"), ("['sh', '-c', 'kill -9 $$']", "signal")]
    {
        let workspace = Workspace::new();
        workspace.shared_rule("foo", &format!("ctx.execute({call})"));
        assert!(sharing(&workspace, "@foo").unwrap_err().contains(reason));
    }
}

#[test]
fn a_killed_fetch_takes_its_programs_and_their_children_with_it() {
    let workspace = Workspace::new();
    let pid_file = workspace.outside("pid");
    let script = format!("sleep 60 & echo $! > {0}.new; mv {0}.new {0}; wait", pid_file.display());
    let fetch =
        workspace.rule("foo", &format!("ctx.execute(['sh', '-c', '{script}'])")).spawn(&["fetch", "@foo"]);
    wait_until("the program has started", || pid_file.exists());
    fetch.signal(Signal::KILL);
    fetch.finish();
    let pid = fs::read_to_string(pid_file).unwrap();
    wait_until("its child has ended", || !is_alive(pid.trim()));
}
