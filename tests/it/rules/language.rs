//! Starlark as Bazel has it. The values are those that Bazel 9 gives, where it has the feature.

use super::assert_values;
use crate::support::{Workspace, read};

#[test]
fn values_print_as_in_bazel() {
    assert_values(
        &Workspace::new(),
        "loop = []\nloop.append(loop)",
        &[
            ("struct(b = (1,), a = {'k': None})", r#"struct(a = {"k": None}, b = (1,))"#),
            (r"'\001\n\\'", r#""\x01\n\\""#),
            ("Label('//:x')", r#"Label("//:x")"#),
            ("'{x} {0!r}'.format('a', x = ctx.path('/p'))", r#""/p \"a\"""#),
            ("'%d %x %s%%' % (2.5, 255, [1])", r#""2 ff [1]%""#),
            ("loop", "[...]"),
            ("'%x' % -255", r#""ffffff01""#),
            (
                "[1234567.5, 1e8, 1e16, 1e17, 1e-5, 0.0001]",
                "[1234567.5, 100000000.0, 10000000000000000.0, 1e+17, 1e-05, 0.0001]",
            ),
            (
                "[ctx.path('/a'), range(3), len, _impl]",
                r#"["/a", range(0, 3), <built-in function len>, <function _impl from //:foo.bzl>]"#,
            ),
            ("[type(len), type(_impl)]", r#"["builtin_function_or_method", "function"]"#),
        ],
    );
}

#[test]
fn methods_take_bazels_arguments() {
    assert_values(
        &Workspace::new(),
        "kept = set([1, 2, 3])\nkept.difference_update([1], [2])",
        &[
            ("'a,b,c'.split(sep = ',', maxsplit = 1)", r#"["a", "b,c"]"#),
            ("{}.get(1, default = 2) + {}.pop(1, default = 3) + [4, 5].pop(-2)", "9"),
            ("struct(get = lambda: 7).get()", "7"),
            ("struct(a = [1]).to_json()", r#""{\"a\":[1]}""#),
            ("sorted([1, 3], lambda x: -x)", "[3, 1]"),
            ("enumerate(list = ['a'], start = 1)", r#"[(1, "a")]"#),
            ("kept.union([4], [5])", "set([3, 4, 5])"),
            ("type({} | select({'//conditions:default': {}}))", r#""select""#),
            (
                "json.encode_indent({'b': [], 'a': [1.0]}, indent = ' ')",
                r#""{\n \"a\": [\n  1.0\n ],\n \"b\": []\n}""#,
            ),
            ("proto.encode_text(struct(a = [struct(b = True)]))", r#""a {\n  b: true\n}\n""#),
        ],
    );
}

#[test]
fn strings_are_bytes() {
    let workspace = Workspace::new();
    workspace.file("data", b"caf\xe9 \xc3\xa0");
    workspace.rule(
        "foo",
        "ctx.file('copy', ctx.read(Label('//:data')).upper().strip())\n\
         ctx.file('größe', '%d %s' % (len('é'), json.decode('\"\\\\u00e9\"')))",
    );
    let tree = workspace.fetch("@foo");
    assert_eq!(std::fs::read(tree.join("copy")).unwrap(), b"CAF\xe9 \xc3\xa0");
    assert_eq!(read(tree.join("größe")), "2 é");
}

#[test]
fn files_saved_by_other_editors_give_the_same_tree() {
    let rule = "# café\ndef _impl(ctx):\n    ctx.file('x',\t'ok')\n\nmake = repository_rule(_impl)\n";
    let module = "# café\nmake = use_repo_rule('//:rule.bzl', 'make')\nmake(name = 'foo')\n";
    let ways: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.trim_end().into(),
        |text| text.chars().map(|character| character as u8).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for save in ways {
        let workspace = Workspace::new();
        workspace.file("rule.bzl", save(rule)).file("MODULE.bazel", save(module));
        workspace.file("MODULE.bazel.lock", save("{\"note\": \"café\"}\n"));
        assert_eq!(read(workspace.fetch("@foo").join("x")), "ok");
    }
}

#[test]
fn a_label_belongs_to_the_file_that_spells_it() {
    let workspace = Workspace::new();
    workspace.file("lib/BUILD", "").file("lib/a.bzl", "def here(name):\n    return Label(name)\n");
    workspace.rule("foo", "ctx.file('x', '%s %s' % (here(':x'), Label(':x')))");
    workspace
        .file("foo.bzl", format!("load('//lib:a.bzl', 'here')\n{}", read(workspace.root.join("foo.bzl"))));
    assert_eq!(read(workspace.fetch("@foo").join("x")), "@@//lib:x @@//:x");
}
