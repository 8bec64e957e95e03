//! What one workspace's fetch gives another.

use super::runs;
use crate::support::{Workspace, read};

fn workspace(body: &str) -> Workspace {
    let workspace = Workspace::new();
    workspace.file("data", "one").shared_rule("foo", &format!("print('RAN')\n{body}"));
    workspace
}

#[test]
fn a_file_reached_through_the_cache_is_checked_in_its_repository() {
    let first = workspace(
        "ctx.file('x', ctx.read(ctx.path(Label('@other//:BUILD')).realpath.dirname.get_child('y')))",
    );
    first.shared_rule("other", "ctx.file('BUILD')\nctx.file('y', 'one')");
    let second = first.checkout("second");
    second.shared_rule("other", "ctx.file('BUILD')\nctx.file('y', 'two')");
    assert_eq!([&first, &second].map(|workspace| read(workspace.fetch("@foo").join("x"))), ["one", "two"]);
}

#[test]
fn a_tree_that_knows_where_it_was_made_is_not_handed_to_others() {
    for body in [
        "ctx.file('x', str(ctx.path('lib')))",
        "ctx.file('x', str(ctx.path(Label('//:data'))))",
        "ctx.symlink(Label('//:data'), 'x')",
    ] {
        let first = workspace(body);
        assert_eq!([&first, &first.checkout("second"), &first].map(runs), [true, true, false], "{body}");
    }
}

#[test]
fn sharing_is_opt_in() {
    let first = Workspace::new();
    first.rule("foo", "print('RAN')\nctx.file('x')\nreturn {'name': ctx.name, 'commit': 'abc123'}");
    first.run(&["fetch", "@foo"]).succeeds().mentions(r#"commit = "abc123""#);
    assert!(runs(&first.checkout("second")));
}
