//! `.bazelrc` and `.repofetchrc`.

use crate::support::{Workspace, read, write};

/// A workspace whose `@env` shows the variables A, B and C.
fn with_rc(bazelrc: impl AsRef<[u8]>) -> Workspace {
    let workspace = Workspace::new();
    workspace.rule("env", "ctx.file('x', ' '.join([ctx.getenv(name, '-') for name in ['A', 'B', 'C']]))");
    workspace.file(".bazelrc", bazelrc);
    workspace
}

#[track_caller]
fn seen(workspace: &Workspace, flags: &[&str]) -> String {
    read(workspace.run(&[&["fetch", "@env"], flags].concat()).succeeds().paths()[0].join("x"))
}

#[test]
fn a_byte_that_is_no_utf_8_reaches_the_rule_as_it_is() {
    let fetched = with_rc(b"build --repo_env=A=caf\xe9");
    let tree = &fetched.run(&["fetch", "@env"]).succeeds().paths()[0];
    assert_eq!(std::fs::read(tree.join("x")).unwrap(), b"caf\xe9 - -");
}

#[test]
fn the_order_of_commands_outranks_the_order_of_files() {
    let workspace = with_rc("fetch --repo_env=A=fetch\ncommon --repo_env=B=workspace\nrun --repo_env=C=run");
    write(workspace.home.join(".bazelrc"), "test --repo_env=A=test\ncommon --repo_env=B=home");
    assert_eq!(seen(&workspace, &[]), "fetch home -");
    assert_eq!(seen(&workspace, &["--repo_env", "A=given"]), "given home -");
    assert_eq!(seen(&workspace, &["--noworkspace_rc"]), "test home -");
    workspace.file("extra.rc", "common --repo_env=B=extra");
    assert_eq!(
        seen(&workspace, &["--bazelrc=extra.rc", "--bazelrc=/dev/null", "--bazelrc=absent"]),
        "fetch extra -"
    );
    assert_eq!(seen(&workspace, &["--ignore_all_rc_files"]), "- - -");
}

#[test]
fn repofetchrc_comes_after_bazelrc_and_is_strict() {
    let workspace = with_rc("fetch --repo_env=A=bazel");
    workspace.file(".repofetchrc", "common --repo_env=A=ours --only downloads\nlist --repo_env=B=list");
    assert_eq!(seen(&workspace, &[]), "ours - -");
    workspace.file(".repofetchrc", "\ncommon --repository_cache_tll=1d");
    workspace
        .run(&["fetch", "@env"])
        .exits_with(2)
        .mentions(".repofetchrc:2")
        .mentions("--repository_cache_ttl?");
    workspace.file(".repofetchrc", "comon --quiet");
    workspace.run(&["fetch", "@env"]).exits_with(2).mentions("did you mean common?");
}

#[test]
fn the_values_of_other_flags_are_not_taken_for_flags() {
    let workspace =
        with_rc("build -c opt --test_arg --repo_env=A=1 --copt --config --verbose_failures --repo_env B=2");
    assert_eq!(seen(&workspace, &[]), "- 2 -");
}

#[test]
fn configs_expand_where_they_stand() {
    let workspace = with_rc(format!(
        "build:ci --repo_env=A=ci --config=base\ncommon:base --repo_env=B=base\nbuild:other --copt=-O2\n\
         common --repo_env=A=before --repo_env=B=before --enable_platform_specific_config --repo_env=B=after\n\
         build:{} --repo_env=A=os --repo_env=B=os",
        std::env::consts::OS
    ));
    assert_eq!(seen(&workspace, &["--config=other"]), "os after -");
    assert_eq!(seen(&workspace, &["--noenable_platform_specific_config"]), "before after -");
    assert_eq!(seen(&workspace, &["--repo_env=A=1", "--config", "ci", "--repo_env=B=2"]), "ci 2 -");
    workspace.run(&["fetch", "@env", "--config=bas"]).exits_with(2).mentions("did you mean base?");
}

#[test]
fn imports_may_be_optional_or_depend_on_the_release() {
    let workspace = with_rc(
        "import %workspace%/a.rc\ntry-import %workspace%/absent.rc\n\
         try-import-if-bazel-version >=9 %workspace%/b.rc\ntry-import-if-bazel-version <9 %workspace%/c.rc",
    );
    for name in ["a", "b", "c"] {
        workspace.file(format!("{name}.rc"), format!("build --repo_env={}={name}", name.to_uppercase()));
    }
    assert_eq!(seen(&workspace, &[]), "a b -");
    workspace.file("WORKSPACE", "load('//:env.bzl', 'make')\nmake(name = 'env')");
    workspace.file(".bazelversion", "\u{feff}8.7.0\r\n");
    assert_eq!(seen(&workspace, &["--noenable_bzlmod", "--enable_workspace"]), "a - c");
}

#[test]
fn mistakes_name_their_line() {
    let doubling: String =
        (0..40).map(|n| format!("build:c{n} --config=c{0} --config=c{0}\n", n + 1)).collect();
    for (bazelrc, message) in [
        ("\nimport %workspace%/absent.rc", "try-import"),
        ("\nimport %workspace%/.bazelrc", "loop"),
        ("\nimport /dev/zero", "larger than 16 MiB"),
        ("\ntry-import /dev/zero", "larger than 16 MiB"),
        ("\nbuild --lockfile_mode=sometimes", "sometimes"),
        ("\nbuild --distdir", "needs a value"),
        ("build --config=a\nbuild:a --config=a", "a -> a"),
    ] {
        with_rc(bazelrc).run(&["fetch", "@env"]).exits_with(2).mentions(".bazelrc:2: ").mentions(message);
    }
    with_rc(doubling + "build:c40 -k")
        .run(&["fetch", "@env", "--config=c0"])
        .exits_with(2)
        .mentions("more than");
}

#[test]
fn variables_are_set_passed_on_and_unset() {
    let mut workspace = with_rc("build --repo_env=B=repo --action_env=A=action --action_env=B=action");
    workspace.set_env("B", "outer");
    workspace.set_env("C", "outer");
    assert_eq!(seen(&workspace, &[]), "action repo outer");
    assert_eq!(
        seen(&workspace, &["--incompatible_repo_env_ignores_action_env", "--repo_env==C"]),
        "- repo -"
    );
    assert_eq!(seen(&workspace, &["--experimental_strict_repo_env", "--repo_env=B"]), "action outer -");
}

#[test]
fn any_way_of_saving_the_file_reads_the_same() {
    let text = "# café\r\nbuild --repo_env=A=1 \\\r\n  --repo_env=B=2";
    let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = text.chars().map(|character| character as u8).collect();
    for saved in [format!("\u{feff}{text}").into_bytes(), utf16, latin1, text.replace('\n', "").into_bytes()]
    {
        assert_eq!(seen(&with_rc(saved), &[]), "1 2 -");
    }
}

#[test]
fn what_belongs_to_bazel_is_left_alone() {
    let workspace =
        with_rc("startup --output_base=bazels\nbuild --disk_cache=disk --disk_cache_gc_max_size=1");
    let blob = format!("disk/cas/aa/{}", "a".repeat(64));
    workspace.file(&blob, "contents");
    let folder = workspace.run(&["fetch", "@env", "--nohome_rc"]).succeeds().paths().remove(0);
    assert!(folder.starts_with(workspace.root.join("bazels/repofetch")), "{folder:?}");
    workspace.run(&["cache", "gc"]).succeeds();
    assert!(workspace.root.join(blob).exists());
}
