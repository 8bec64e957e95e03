//! A rule runs again when, and only when, something that it read has changed.

use super::runs;
use crate::support::{Workspace, read, write};

/// `harmless` must not make the rule run again, and `change` must.
#[track_caller]
fn assert_watches(statement: &str, harmless: fn(&mut Workspace), change: fn(&mut Workspace)) {
    for define in [Workspace::rule, Workspace::shared_rule] {
        let mut workspace = Workspace::new();
        workspace.file("d/a", "one").file("d/sub/b", "one");
        define(&workspace, "foo", &format!("print('RAN')\nctx.file('x')\n{statement}"));
        assert!(runs(&workspace));
        harmless(&mut workspace);
        assert!(!runs(&workspace));
        change(&mut workspace);
        assert!(runs(&workspace));
        assert!(!runs(&workspace));
    }
}

#[test]
fn a_file_counts_by_its_contents() {
    for statement in
        ["ctx.read(%)", "ctx.path(%)", "ctx.watch(%)", "ctx.template('t', %)", "ctx.execute(['cat', %])"]
    {
        let statement = statement.replace('%', "Label('//:d/a')");
        assert_watches(&statement, |w| _ = w.file("d/a", "one"), |w| _ = w.file("d/a", "two"));
    }
}

#[test]
fn a_file_read_through_the_rules_own_link_counts() {
    let statement =
        "ctx.symlink(ctx.workspace_root.get_child('d'), 'link')\nctx.read('link/a')\nctx.delete('link')";
    assert_watches(statement, |w| _ = w.file("d/sub/b", "two"), |w| _ = w.file("d/a", "two"));
}

#[test]
fn a_listing_counts_by_its_names_and_a_tree_by_everything() {
    let folder = "ctx.workspace_root.get_child('d')";
    assert_watches(&format!("{folder}.readdir()"), |w| _ = w.file("d/a", "two"), |w| _ = w.file("d/new", ""));
    assert_watches(
        &format!("ctx.watch_tree({folder})"),
        |w| _ = w.file("other", ""),
        |w| _ = w.file("d/sub/b", "two"),
    );
}

#[test]
fn an_empty_variable_differs_from_none() {
    assert_watches("ctx.getenv('V')", |w| w.set_env("OTHER", "1"), |w| w.set_env("V", ""));
}

#[test]
fn an_unwatched_read_does_not_count_and_the_rules_text_does() {
    let statement = "ctx.read(Label('//:d/a'), watch = 'no')";
    assert_watches(statement, |w| _ = w.file("d/a", "two"), |w| _ = w.append("foo.bzl", "# edited\n"));
}

#[test]
fn a_repeated_run_evaluates_no_starlark() {
    let workspace = Workspace::new();
    workspace.shared_rule("foo", "ctx.file('x')").append("foo.bzl", "print('LOADED')\n");
    workspace.append("MODULE.bazel", "print('RESOLVED')\n");
    workspace.run(&["fetch", "@foo"]).succeeds().mentions("LOADED").mentions("RESOLVED");
    workspace.run(&["fetch", "@foo"]).succeeds().omits("LOADED").omits("RESOLVED");
}

#[test]
fn damaged_state_in_the_output_base_is_worked_out_anew() {
    let workspace = Workspace::new();
    workspace.rule("foo", "print('RAN')\nctx.file('x')");
    assert!(runs(&workspace));
    for file in walkdir::WalkDir::new(&workspace.output_base).into_iter().map(Result::unwrap) {
        if file.path().extension().is_some_and(|extension| extension == "json") {
            write(file.path(), "{\"key");
        }
    }
    assert!(runs(&workspace));
}

#[test]
fn a_failed_fetch_leaves_the_old_tree_up_to_date() {
    let workspace = Workspace::new();
    let broken = workspace.outside("broken");
    workspace.rule(
        "foo",
        &format!("print('RAN')\nctx.file('x', 'old')\nif ctx.path({broken:?}).exists:\n    fail('no')"),
    );
    let tree = workspace.fetch("@foo");
    write(&broken, "");
    workspace.run(&["fetch", "@foo", "--force"]).fails();
    assert_eq!(read(tree.join("x")), "old");
    assert!(!runs(&workspace));
}

#[test]
fn a_link_to_another_repositorys_real_path_follows_that_repository() {
    let workspace = Workspace::new();
    workspace.shared_rule("other", "ctx.file('BUILD')\nctx.file('x', 'one')");
    workspace.rule("foo", "ctx.symlink(ctx.path(Label('@other//:BUILD')).realpath.dirname, 'link')");
    assert_eq!(read(workspace.fetch("@foo").join("link/x")), "one");
    workspace.shared_rule("other", "ctx.file('BUILD')\nctx.file('x', 'two')");
    assert_eq!(read(workspace.fetch("@foo").join("link/x")), "two");
}

#[test]
fn an_override_that_is_lifted_is_not_taken_for_the_tree_that_it_replaced() {
    let workspace = Workspace::new();
    workspace.rule("foo", "ctx.file('x', 'made')").file("other/REPO.bazel", "").file("other/x", "given");
    std::fs::remove_dir_all(workspace.fetch("@foo")).unwrap();
    let flag = format!("--override_repository=foo={}", workspace.root.join("other").display());
    workspace.run(&["fetch", "@foo", &flag]).succeeds();
    assert_eq!(read(workspace.fetch("@foo").join("x")), "made");
}
