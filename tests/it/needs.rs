//! What a build needs: `learn`, `repofetch.repos` and patterns.

use std::os::unix::fs::symlink;
use std::path::Path;

use crate::support::{Bazel, Workspace, bazel_tests, read, write};

/// `@@+ext+one`, `@@+ext+two`, `@@+make+bad`, which fails, and an extension that fails.
fn workspace() -> Workspace {
    let workspace = Workspace::new();
    let extensions = "\
def _make(ctx):
    ctx.file('x')
    return ctx.repo_metadata(reproducible = True)
make = repository_rule(_make)
def _ext(ctx):
    make(name = 'one')
    make(name = 'two')
ext = module_extension(_ext)
broken = module_extension(lambda ctx: fail('out of order'))
";
    let module = "use_repo(use_extension('//:ext.bzl', 'ext'), 'one', other = 'two')\n\
                  use_repo(use_extension('//:ext.bzl', 'broken'), 'never')\n";
    workspace.file("ext.bzl", extensions).file("MODULE.bazel", module).rule("bad", "fail('no luck')");
    workspace
}

fn shared(workspace: &Workspace, args: &[&str]) -> serde_json::Value {
    let report = workspace.run(&[&["prewarm", "--json"], args].concat()).succeeds().json();
    report["platforms"][0]["shared"].clone()
}

/// Leaves what Bazel leaves of repositories that it has fetched.
fn as_if_fetched(output_base: &Path, names: &[&str]) {
    write(output_base.join("DO_NOT_BUILD_HERE"), "");
    for name in names {
        write(output_base.join("external").join(name).join("REPO.bazel"), "");
        write(output_base.join(format!("external/@{name}.marker")), "");
    }
}

#[test]
fn a_pattern_runs_only_the_extensions_that_could_match() {
    let workspace = workspace();
    assert_eq!(shared(&workspace, &["@@+ext+*"]), serde_json::json!(["@@+ext+one", "@@+ext+two"]));
    assert_eq!(shared(&workspace, &["+ex*o"]), serde_json::json!(["@@+ext+two"]));
    assert_eq!(shared(&workspace, &["@ot*"]), serde_json::json!(["@@+ext+two"]));
    workspace.run(&["prewarm", "*one"]).succeeds().mentions("*one may lack matches");
    for of_the_broken_one in ["*never", "+broken+x*"] {
        workspace.run(&["prewarm", of_the_broken_one]).fails().mentions("out of order");
    }
    workspace.run(&["fetch", "@@+ext+x*"]).fails().mentions("no repository matches @@+ext+x*");
    let script = "test -f \"$REPOFETCH_REPO_other/x\" && test \"${REPOFETCH_REPO_other##*+}\" = two";
    workspace.run(&["run", "@@+ext+*", "@other", "--", "sh", "-c", script]).succeeds();
}

#[test]
fn the_list_is_read_as_people_type_it() {
    let workspace = workspace();
    let typed = "\u{feff}# ours\r\n\r\n  @@+ext+one\t# for tests\r\n@other \r\n";
    let in_utf16 = typed.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [typed.as_bytes().to_vec(), in_utf16] {
        workspace.file("repofetch.repos", saved);
        assert_eq!(shared(&workspace, &[]), serde_json::json!(["@@+ext+one", "@@+ext+two"]));
        workspace.run(&["prewarm"]).succeeds().omits("warning").omits("learn");
    }
    assert_eq!(shared(&workspace, &["@one"]), serde_json::json!(["@@+ext+one"]));
    workspace.run(&["prewarm", "--all"]).fails().mentions("no luck").omits("learn");
}

#[test]
fn a_wrong_list_costs_only_warnings() {
    let workspace = workspace();
    workspace.run(&["prewarm"]).fails().mentions("every repository is tried").mentions("repofetch learn");
    workspace.file("repofetch.repos", "+ext+one\n+ext+gone\nold~\n<<<<<<< HEAD\nnone*\n");
    let outcome = workspace.run(&["prewarm"]).succeeds().mentions("1 repository is shared").omits("failed");
    let warnings: Vec<_> = outcome.stderr.lines().filter(|line| line.starts_with("warning")).collect();
    let [warning] = warnings[..] else { panic!("{outcome}") };
    assert!(["+ext+gone", "old~", "<<<", "none*"].iter().all(|entry| warning.contains(entry)), "{warning}");

    workspace.file("repofetch.repos", "+make+bad\n+broken+never\n+ext+one\n");
    workspace.run(&["prewarm"]).succeeds().mentions("no luck").mentions("out of order").omits("error:");
    workspace.append("MODULE.bazel", "syntax error").run(&["prewarm"]).fails();
}

#[test]
fn learning_adds_up_and_keeps_what_people_wrote() {
    let workspace = Workspace::new();
    let (base, list) = (workspace.outside("base"), workspace.root.join("repofetch.repos"));
    workspace.file(".bazelrc", format!("startup --output_base={}", base.display()));
    workspace.run(&["learn"]).fails().mentions("Run your build first").mentions(base.to_str().unwrap());
    assert!(!list.exists());

    as_if_fetched(&base, &["b+", "pip++x+y", "local_config_platform"]);
    write(base.join("external/unfinished+/file"), "");
    symlink(workspace.outside(""), base.join("external/cached+")).unwrap();
    symlink(workspace.outside(""), base.join("external/bazel_tools")).unwrap();
    symlink(&workspace.root, base.join("external/its_own_name")).unwrap();
    workspace.file("repofetch.repos", "# Ours.\r\n@@mac_only+\r\n# All of pip.\r\npip+*\r\n");
    workspace.run(&["learn"]).succeeds().mentions("Bazel has 3 repositories. Added 2");
    assert_eq!(read(&list), "# Ours.\nb+\ncached+\n@@mac_only+\n# All of pip.\npip+*\n");
    assert_eq!(workspace.run(&["learn", "--json"]).succeeds().json()["added"], serde_json::json!([]));

    let other = workspace.outside("other");
    as_if_fetched(&other, &["c+"]);
    workspace.run(&[&format!("--output_base={}", other.display()), "learn", "--replace"]).succeeds();
    assert_eq!(read(&list), "c+\n");
}

bazel_tests!(learns_from_the_default_output_base);
fn learns_from_the_default_output_base(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    let (rc, named) = (workspace.home.join(".bazelrc"), workspace.bazel_output_base());
    write(&rc, read(&rc).replace(&format!("'--output_base={}'", named.display()), ""));
    let body = "ctx.file('BUILD')\n\
                return ctx.repo_metadata(reproducible = True) if hasattr(ctx, 'repo_metadata') else None";
    workspace.rule("used", body).rule("unused", body).rule("bad", "ctx.file('x')\nfail('no luck')");
    workspace.bazel(&["fetch", "--repo=@used"]).succeeds();
    workspace.bazel(&["fetch", "--repo=@bad"]).mentions("no luck");
    workspace.run(&["learn", "--json"]).succeeds().mentions("/bazel-root/");
    let list = read(workspace.root.join("repofetch.repos"));
    let own: Vec<_> = list.lines().filter(|name| name.starts_with(['+', '_'])).collect();
    assert!(matches!(own[..], [name] if name.ends_with("used") && !name.ends_with("unused")), "{list}");
    workspace.run(&["prewarm"]).succeeds().omits("warning").mentions("will find 1 of");
}
