//! Workspaces that have only a `WORKSPACE` file.

use crate::support::{Workspace, read};

const RULE: &str = "
def _impl(ctx):
    ctx.file('BUILD')
    ctx.file('defs.bzl', 'WORD = %r' % (ctx.read(ctx.attr.file) if ctx.attr.file else ctx.attr.word))

make = repository_rule(_impl, attrs = {'word': attr.string(), 'file': attr.label()})
";

fn workspace(text: &str) -> Workspace {
    let workspace = Workspace::new();
    std::fs::remove_file(workspace.root.join("MODULE.bazel")).unwrap();
    let start = "workspace(name = 'demo')\nload('@demo//:rule.bzl', _make = 'make')\n";
    workspace.file("rule.bzl", RULE).file("WORKSPACE", format!("{start}{text}"));
    workspace
}

#[track_caller]
fn word(workspace: &Workspace, repo: &str) -> String {
    read(workspace.fetch(repo).join("defs.bzl"))["WORD = ".len()..].trim_matches('"').to_owned()
}

#[test]
fn a_change_reaches_later_parts_and_an_unchanged_file_is_not_evaluated() {
    let workspace = workspace(
        "_make(name = 'a', file = '//:data')\nload('@a//:defs.bzl', 'WORD')\nprint('EVALUATED')\n\
         load('//:rule.bzl', 'make')\nmake(name = 'b', word = WORD)",
    );
    for text in ["one", "two"] {
        assert_eq!(word(workspace.file("data", text), "@b"), text);
        workspace.run(&["fetch", "@b"]).succeeds().omits("EVALUATED");
    }
}

#[test]
fn macros_see_existing_rules_and_labels_have_one_at_sign() {
    let workspace = workspace(
        "_make(name = 'a', word = 'mine')\nload('@bazel_tools//tools/build_defs/repo:utils.bzl', 'maybe')\n\
         maybe(_make, name = 'b', word = '%s %s' % (existing_rule('a')['word'], Label('@a//:x')))\n\
         maybe(_make, name = 'b', word = 'ignored')",
    );
    assert_eq!(word(&workspace, "@b"), "mine @a//:x");
}

#[test]
fn a_load_from_a_repository_that_is_defined_later_is_an_error() {
    let workspace = workspace("_make(name = 'a')\nload('@late//:defs.bzl', 'WORD')\n_make(name = 'late')");
    workspace.run(&["fetch", "@late"]).fails().mentions("before it defines @late").mentions("WORKSPACE:4");
    assert_eq!(word(&workspace, "@a"), "");
}
