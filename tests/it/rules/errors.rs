//! Mistakes in Starlark say what is wrong and where, and never crash or hang.

use crate::support::Workspace;

#[test]
fn a_failure_names_the_repository_its_definition_and_the_stack() {
    let workspace = Workspace::new();
    workspace.rule("foo", "def check():\n    fail('no compiler')\ncheck()");
    let expected = "cannot fetch @@+make+foo\n  defined by make at MODULE.bazel:2\n  foo.bzl:3: no compiler\n    \
                    at foo.bzl:3, in check\n    at foo.bzl:4, in _impl\n";
    workspace.run(&["fetch", "@foo"]).fails().mentions(expected);
}

#[test]
fn a_misspelt_name_gets_a_suggestion() {
    let workspace = Workspace::new();
    workspace.rule("zlib", "ctx.file('x')");
    workspace.run(&["fetch", "@zlip"]).fails().mentions("did you mean @zlib?");
    // The main repository's empty name is near to every short one.
    workspace.run(&["fetch", "@q"]).fails().mentions("add it to MODULE.bazel");
    workspace.append("MODULE.bazel", "use_repo_rule('//:zlib.bzl', 'mkae')(name = 'other')\n");
    workspace.run(&["fetch", "@other"]).fails().mentions("did you mean make?");
}

#[test]
fn a_cycle_shows_its_chain() {
    let workspace = Workspace::new();
    workspace.rule("a", "ctx.read(Label('@b//:x'))").rule("b", "ctx.read(Label('@a//:x'))");
    workspace.run(&["fetch", "@a"]).fails().mentions("@@+make+a needs @@+make2+b needs @@+make+a");
    workspace.run(&["fetch", "@a", "@b"]).fails().mentions("cycle");
}

#[test]
fn credentials_stay_out_of_errors() {
    let workspace = Workspace::new();
    workspace.rule("foo", "fail('cannot get https://user:hunter2@example.com/a')");
    workspace.run(&["fetch", "@foo"]).fails().omits("hunter2");
}

#[test]
fn a_value_too_deep_to_hash_is_an_error_and_the_next_fetch_works() {
    let workspace = Workspace::new();
    workspace
        .rule("foo", "x = ()\nfor _ in range(2000000):\n    x = (x,)\nctx.file('x', str({x: 1}.values()))");
    let run = workspace.run(&["fetch", "@foo"]);
    run.fails().mentions("+make+foo").mentions("nests too deeply").omits("overflow");
    workspace.file("foo.bzl", "make = repository_rule(lambda ctx: ctx.file('x'))\n");
    assert!(workspace.fetch("@foo").join("x").exists());
}

#[test]
fn what_is_too_deep_or_too_long_is_refused() {
    let nest = "x = []\nfor _ in range(1000000):\n    x = [x]\n";
    for (body, message) in [
        (format!("x = {}{}", "[".repeat(201), "]".repeat(201)), "nests more than 200"),
        (format!("x = 1{}", " + 1".repeat(2001)), "chains more than 2000"),
        ("_impl(ctx)".to_owned(), "recursion"),
        ("x = 'ab' * 2000000000".to_owned(), "make 4000000000 items"),
        ("x = 2000000000 * [0]".to_owned(), "make 2000000000 items"),
        ("json.decode('[' * 100000)".to_owned(), "invalid JSON"),
        ("list(range(2000000000))".to_owned(), "make 2000000000 items"),
        ("sorted(range(2000000000))".to_owned(), "make 2000000000 items"),
        ("[].extend(range(2000000000))".to_owned(), "make 2000000000 items"),
        ("x = []\nx += range(2000000000)".to_owned(), "make 2000000000 items"),
        ("x = [0]\nx *= 2000000000".to_owned(), "make 2000000000 items"),
        (format!("{nest}str(x)"), "nests more than 500"),
        (format!("{nest}json.encode(x)"), "nests more than 500"),
    ] {
        Workspace::new()
            .rule("foo", &body)
            .run(&["fetch", "@foo"])
            .fails()
            .mentions("foo.bzl")
            .mentions(message);
    }
}

#[test]
fn values_that_take_too_much_memory_are_refused_until_the_limit_is_raised() {
    let workspace = Workspace::new();
    workspace.rule("foo", "ctx.file('x', str(len([str(i) * 1000 for i in range(10000)])))");
    let refusal = workspace.run(&["fetch", "@foo", "--max_starlark_memory=1M"]);
    refusal.fails().mentions("@@+make+foo").mentions("raise --max_starlark_memory");
    workspace.run(&["fetch", "@foo", "--max_starlark_memory=1G"]).succeeds();
}

#[test]
fn a_file_without_an_end_is_refused() {
    for name in [".bazelversion", "MODULE.bazel.lock"] {
        let workspace = Workspace::new();
        workspace.rule("foo", "ctx.file('x')");
        std::os::unix::fs::symlink("/dev/zero", workspace.root.join(name)).unwrap();
        workspace.run(&["fetch", "@foo"]).fails().mentions(&format!("{name} is larger than 256 MiB"));
    }
}

#[test]
fn a_global_that_is_too_deep_to_freeze_is_refused() {
    let workspace = Workspace::new();
    workspace.rule("foo", "ctx.file('x')");
    workspace.append("foo.bzl", "def nest():\n    x = []\n    for _ in range(1000000):\n        x = [x]\n    return x\nDEEP = nest()\n");
    workspace.run(&["fetch", "@foo"]).fails().mentions("DEEP");
}

#[test]
fn what_is_just_within_the_limits_works() {
    let brackets = format!("{}1{}", "[".repeat(195), "]".repeat(195));
    let branches = "elif ctx.name == '':\n    pass\n".repeat(1900);
    let body = format!(
        "x = {brackets}\ny = ctx.name{}\nif not y:\n    pass\n{branches}ctx.file('x')",
        " + 'a'".repeat(1900)
    );
    assert!(Workspace::new().rule("foo", &body).fetch("@foo").join("x").exists());
}

#[test]
fn bare_carriage_returns_are_named() {
    let workspace = Workspace::new();
    workspace.file("MODULE.bazel", "# note\rmodule()\r");
    workspace.run(&["fetch"]).fails().mentions("MODULE.bazel: its lines end in bare carriage returns");
}
