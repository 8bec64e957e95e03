//! Which trees go where, and which go nowhere.

use std::path::PathBuf;

use super::{fate, prewarm, tree_of_bazel, with_lookalike};
use crate::support::{Workspace, files_below, read, wait_until, write};

fn contents_records(workspace: &Workspace) -> Vec<PathBuf> {
    let mut files = files_below(&workspace.cache.join("contents"));
    files.retain(|file| file.extension().is_some_and(|end| end == "recorded_inputs"));
    files
}

#[test]
fn only_a_promised_tree_that_is_the_same_for_all_enters_the_contents_cache() {
    let mut workspace = with_lookalike(Workspace::new(), "9");
    workspace.set_env("TOKEN", "hunter2");
    for (rule, is_promised, expected) in [
        ("ctx.file('x', ctx.getenv('UNSET', 'text'))", true, "contents_cache"),
        ("ctx.file('x')", false, "output_base"),
        ("ctx.file('x', str(len(ctx.getenv('TOKEN'))))", true, "output_base"),
        ("ctx.file('x', str(ctx.workspace_root))", true, "output_base"),
        ("ctx.file('x', str(ctx.path('.')))", true, "output_base"),
        ("ctx.execute(['sh', '-c', 'pwd > x'])", false, "output_base"),
        ("ctx.symlink(Label('//:BUILD'), 'link')", true, "output_base"),
        ("ctx.file('x'); ctx.download('file:///absent', 'y', allow_fail = True)", true, "failed"),
    ] {
        workspace.file("MODULE.bazel", "");
        if is_promised {
            workspace.shared_rule("foo", rule)
        } else {
            workspace.rule("foo", rule)
        };
        let fate = fate(&prewarm(&workspace, &["@foo"]), "foo");
        assert!(fate.contains(expected), "{rule}: {fate}");
    }
    let [record] = &contents_records(&workspace)[..] else { panic!("there is not just one record") };
    assert!(read(record).ends_with("\nENV:UNSET \\0\n"));
}

#[test]
#[ignore = "needs /dev/shm as a second file system"]
fn a_tree_reaches_the_output_base_of_bazel_from_any_disk_and_leaves_no_copy() {
    for is_apart in [false, true] {
        let workspace = with_lookalike(Workspace::new(), "8");
        let other = workspace.folder_on_another_disk();
        let ours = if is_apart { other.path() } else { &workspace.output_base };
        workspace.shared_rule("foo", "ctx.file('below/x', 'text')");
        let report = prewarm(&workspace, &["@foo", &format!("--output_base={}", ours.display())]);
        assert_eq!(fate(&report, "foo"), "output_base");
        let copies = [ours, &workspace.bazel_output_base()].map(files_below).concat();
        let copies = Vec::from_iter(copies.into_iter().filter(|file| file.ends_with("below/x")));
        assert_eq!(copies, [workspace.bazel_output_base().join("external/+_repo_rules+foo/below/x")]);
        assert_eq!(read(&copies[0]), "text");
    }
}

#[test]
fn flags_move_or_stop_the_hand_over() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.shared_rule("foo", "ctx.file('x')");
    assert_eq!(fate(&prewarm(&workspace, &["@foo", "--nohand_over"]), "foo"), "--nohand_over is set");
    assert!(
        fate(&prewarm(&workspace, &["@foo", "--platform=freebsd/arm"]), "foo").contains("another platform")
    );
    workspace.file(".bazelrc", "build --experimental_sibling_repository_layout");
    workspace
        .run(&["prewarm", "@foo"])
        .succeeds()
        .mentions("cannot follow --experimental_sibling_repository_layout");
    assert_eq!(contents_records(&workspace), [] as [PathBuf; 0]);

    workspace
        .file(".bazelrc", format!("common --repo_contents_cache={}", workspace.outside("moved").display()));
    assert_eq!(fate(&prewarm(&workspace, &["@foo"]), "foo"), "contents_cache");
    assert!(files_below(&workspace.outside("moved")).iter().any(|file| file.ends_with("x")));
    workspace.file(".bazelrc", "common --repo_contents_cache=");
    assert_eq!(fate(&prewarm(&workspace, &["@foo"]), "foo"), "output_base");
}

#[test]
fn a_cache_is_inside_the_workspace_only_if_its_dots_lead_there() {
    let warning = "will refuse to start";
    for (flag, folder, is_inside) in [
        ("--repository_cache", "../beside", false),
        ("--repo_contents_cache", "../beside", false),
        ("--repo_contents_cache", "%workspace%/../beside", false),
        ("--repo_contents_cache", "within", true),
        ("--repo_contents_cache", "below/../within", true),
    ] {
        let workspace = with_lookalike(Workspace::new(), "9");
        workspace.shared_rule("foo", "ctx.file('x')");
        let flag = format!("{flag}={folder}");
        let place = if is_inside { "output_base" } else { "contents_cache" };
        assert_eq!(fate(&prewarm(&workspace, &["@foo", &flag]), "foo"), place, "{flag}");
        let again = workspace.run(&["prewarm", "@foo", &flag]).succeeds();
        assert_eq!(again.stdout.contains(warning), is_inside, "{flag}");
    }
}

#[test]
fn a_link_to_another_repository_leads_to_that_of_bazel() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace
        .shared_rule("one", "ctx.file('BUILD')")
        .rule("two", "ctx.symlink(Label('@one//:BUILD'), 'link')");
    prewarm(&workspace, &["@two"]);
    let external = workspace.bazel_output_base().join("external");
    assert_eq!(
        external.join("+make2+two/link").read_link().unwrap(),
        tree_of_bazel(&workspace, "one").join("BUILD")
    );
}

#[test]
fn a_rule_that_is_not_reproducible_runs_again_once_bazel_has_dropped_its_tree() {
    let workspace = with_lookalike(Workspace::new(), "9");
    let compiler = workspace.outside("compiler");
    workspace.rule("foo", &format!("ctx.file('x', ctx.execute(['cat', '{}']).stdout)", compiler.display()));
    for (version, expected) in [("old", "old"), ("new", "old")] {
        write(&compiler, version);
        prewarm(&workspace, &["@foo"]);
        assert_eq!(read(tree_of_bazel(&workspace, "foo").join("x")), expected);
    }
    std::fs::remove_dir_all(workspace.bazel_output_base()).unwrap();
    prewarm(&workspace, &["@foo"]);
    assert_eq!(read(tree_of_bazel(&workspace, "foo").join("x")), "new");
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn as_root_a_rule_that_is_not_reproducible_runs_again_though_our_output_base_was_full() {
    let mut workspace = with_lookalike(Workspace::new(), "9");
    let compiler = workspace.outside("compiler");
    workspace.rule("foo", &format!("ctx.file('x', ctx.execute(['cat', {compiler:?}]).stdout)"));
    workspace.set_env("COMPILER", compiler);
    workspace.set_env("BAZELS_BASE", workspace.bazel_output_base());
    let script = r#"
        prewarm() {
            "$REPOFETCH" --nosystem_rc prewarm @foo --output_base="$DISK/out" >&2
            cat "$BAZELS_BASE/external/+make+foo/x"
            rm -r "$BAZELS_BASE"
        }
        echo first > "$COMPILER"; prewarm
        cat /dev/zero > "$DISK/filler" || true
        echo second > "$COMPILER"; prewarm
        rm "$DISK/filler"
        echo third > "$COMPILER"; prewarm"#;
    let outcome = workspace.on_small_disk(script).succeeds();
    assert_eq!(outcome.stdout, "first\nsecond\nthird\n", "{outcome}");
}

#[test]
fn bazel_gets_the_new_tree_though_the_prewarm_that_made_it_was_killed() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.rule("foo", "ctx.file('version', '1')").rule("slow", "ctx.file('x')");
    prewarm(&workspace, &["@foo", "@slow"]);

    let hold = workspace.outside("hold");
    write(&hold, "");
    let wait = format!("ctx.execute(['sh', '-c', 'while [ -e $0 ]; do sleep 0.05; done', {hold:?}])");
    workspace.rule("foo", "ctx.file('version', '2')").rule("slow", &wait);
    let killed = workspace.spawn(&["prewarm", "@foo", "@slow"]);
    wait_until("the new tree is made", || killed.stderr().contains("fetched @@+make+foo"));
    drop(killed);
    std::fs::remove_file(hold).unwrap();

    let report = prewarm(&workspace, &["@foo", "@slow"]);
    assert_eq!([fate(&report, "foo"), fate(&report, "slow")], ["output_base"; 2]);
    assert_eq!(read(tree_of_bazel(&workspace, "foo").join("version")), "2");
}

#[test]
fn explain_tells_what_bazel_will_do() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.shared_rule("foo", "ctx.file('x')").rule("bar", "ctx.file('x')");
    workspace.run(&["explain", "@foo"]).succeeds().mentions("Bazel 9.0.0").mentions("does not have it");
    prewarm(&workspace, &["@foo", "@bar"]);
    workspace.run(&["explain", "@foo"]).succeeds().mentions("has it in its contents cache");
    workspace.run(&["explain", "@bar"]).succeeds().mentions("has it in its output base");
}

#[test]
fn explain_takes_the_result_of_an_unshared_extension_from_the_output_base_of_bazel() {
    let workspace = with_lookalike(Workspace::new(), "9");
    let log = workspace.outside("ext.runs");
    let extension = format!(
        "repo = repository_rule(lambda ctx: ctx.file('x'))
def _impl(ctx):
    ctx.execute(['sh', '-c', 'echo >> $0', {log:?}])
    repo(name = 'foo')
ext = module_extension(_impl)
"
    );
    workspace
        .file("ext.bzl", extension)
        .file("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'foo')");
    assert_eq!(fate(&prewarm(&workspace, &["@foo"]), "foo"), "output_base");
    assert_eq!(workspace.runs("ext"), 1);
    workspace.run(&["explain", "@foo"]).succeeds().mentions("is done for Bazel").omits("has just run");
    assert_eq!(workspace.runs("ext"), 1);

    workspace.append("ext.bzl", "# edited\n");
    workspace.run(&["explain", "@foo"]).succeeds().mentions("has just run").omits("is done for Bazel");
    assert_eq!(workspace.runs("ext"), 2);
}

#[test]
fn after_a_bump_the_launcher_leaves_an_extension_with_facts_to_bazel() {
    // Reading a variable keeps the result out of the cache.
    for first_statement in ["pass", "ctx.getenv('HOME')"] {
        bump_an_extension_with_facts(first_statement);
    }
}

fn bump_an_extension_with_facts(first_statement: &str) {
    let workspace = with_lookalike(Workspace::new(), "9");
    let log = workspace.outside("ext.runs");
    let extension = format!(
        "repo = repository_rule(lambda ctx: ctx.file('x'))
def _impl(ctx):
    {first_statement}
    ctx.execute(['sh', '-c', 'echo >> $0', {log:?}])
    repo(name = 'foo')
    return ctx.extension_metadata(reproducible = True, facts = {{'version': ctx.read(Label('//:version'))}})
ext = module_extension(_impl)
"
    );
    workspace
        .file("ext.bzl", extension)
        .file("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'foo')")
        .file("repofetch.repos", "+ext+foo");
    let launch = |version: &str, locked: &str| {
        let lock_file =
            serde_json::json!({"lockFileVersion": 26, "facts": {"//:ext.bzl%ext": {"version": locked}}});
        workspace.file("version", version).file("MODULE.bazel.lock", lock_file.to_string());
        // The lookalike cannot be run, so the launcher fails once it has prepared.
        workspace.run(&["bazel", "build", "//..."]).omits("could not fetch").omits("does not have");
        workspace.runs("ext")
    };
    assert_eq!(launch("1", "1"), 1);
    assert_eq!(launch("22", "22"), 2, "a bump that comes with its lock file");
    assert_eq!(launch("333", "22"), 2, "a bump that Bazel has yet to lock");
    assert_eq!(launch("333", "333"), 3, "the next launch has no pin of Bazel's to take");
}

#[test]
fn what_wrote_into_a_local_repository_is_left_to_bazel() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.rule("local", "ctx.file('BUILD')");
    workspace.file(
        "local.bzl",
        read(workspace.root.join("local.bzl")).replace("(_impl)", "(_impl, local = True)"),
    );
    let within = "working_directory = str(ctx.path(Label('@local//:BUILD')).dirname)";
    workspace.rule("reader", &format!("ctx.file('x', ctx.execute(['ls'], {within}).stdout)"));
    workspace.rule("writer", &format!("ctx.file('x'); ctx.execute(['touch', 'tool'], {within})"));
    assert_eq!(fate(&prewarm(&workspace, &["@reader"]), "reader"), "output_base");
    assert!(fate(&prewarm(&workspace, &["@writer"]), "writer").contains("which Bazel will make again"));
}

#[test]
fn what_needs_a_tree_that_bazel_must_make_is_left_to_bazel_too() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.rule("unlucky", "ctx.file('BUILD'); ctx.download('file:///absent', 'y', allow_fail = True)");
    workspace.rule(
        "reader",
        "ctx.file('x', str(ctx.path(Label('@unlucky//:BUILD')).dirname.get_child('y').exists))",
    );
    assert!(fate(&prewarm(&workspace, &["@reader"]), "reader").contains("failed"));
    assert!(!workspace.bazel_output_base().join("external/@+make2+reader.marker").exists());
}

#[test]
fn a_forced_fetch_takes_the_old_tree_from_bazel() {
    for release in ["8", "9"] {
        let workspace = with_lookalike(Workspace::new(), release);
        let source = workspace.outside("source");
        workspace
            .shared_rule("foo", &format!("ctx.file('x', ctx.read('{}', watch = 'no'))", source.display()));
        write(&source, "wrong");
        prewarm(&workspace, &["@foo"]);
        write(&source, "right");
        workspace.run(&["fetch", "--force", "@foo"]).succeeds();
        prewarm(&workspace, &["@foo"]);
        assert_eq!(read(tree_of_bazel(&workspace, "foo").join("x")), "right", "in Bazel {release}");
    }
}
