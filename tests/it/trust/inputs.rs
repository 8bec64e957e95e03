//! Results that another workspace must not get, though they have its key.

use std::fs;

use super::sharing;
use crate::support::{Archive, Outcome, Server, Workspace, read, write};

#[test]
fn an_edit_that_is_undone_before_the_rule_ends_is_noticed() {
    let mut first = Workspace::new();
    let script =
        "sleep 0.05; test -z \"$FLIP\" || echo new > $0; cp $0 copy; test -z \"$FLIP\" || echo old > $0";
    first
        .file("data", "old\n")
        .shared_rule("foo", &format!("ctx.execute(['sh', '-c', '{script}', Label('//:data')])"));
    first.set_env("FLIP", "1");
    assert_eq!(sharing(&first, "@foo").unwrap_err(), "the file @@//data changed while it ran");
    first.set_env("FLIP", "");
    assert_eq!(read(first.fetch("@foo").join("copy")), "old\n");
}

#[test]
fn a_rule_that_is_edited_before_it_is_loaded_is_not_published_under_its_old_key() {
    let mut first = Workspace::new();
    first.shared_rule(
        "foo",
        "ctx.read(Label('@hook//:BUILD'))\nctx.file('x', 'old' + ctx.getenv('CHOICE', ''))",
    );
    first
        .rule("hook", "ctx.file('BUILD')\nctx.execute(['sh', '-c', ctx.getenv('MEANWHILE', ':')])")
        .fetch("@foo");
    first.set_env("CHOICE", "!");
    let second = first.checkout("second");
    // The key comes from a note. Checking the entry's inputs then runs the hook, before anything is loaded.
    first.set_env("MEANWHILE", format!("sed -i.bak s/old/new/ {}/foo.bzl", first.root.display()));
    assert!(sharing(&first, "@foo").unwrap_err().contains("foo.bzl changed"));
    assert_eq!(read(second.fetch("@foo").join("x")), "old!");
}

#[test]
fn a_file_beside_the_workspace_is_each_checkouts_own() {
    for path in [
        "root.dirname.get_child('VERSION')",
        "root.get_child('..', 'VERSION')",
        "str(root) + '/../VERSION'",
        "str(root).rpartition('/')[0] + '/VERSION'",
    ] {
        let template = Workspace::new();
        template.shared_rule(
            "foo",
            &format!("root = ctx.path(Label('//:BUILD')).dirname\nctx.file('x', ctx.read({path}))"),
        );
        for name in ["one", "two"] {
            write(template.outside(&format!("{name}/VERSION")), name);
            assert_eq!(
                read(template.checkout(&format!("{name}/ws")).fetch("@foo").join("x")),
                name,
                "{path}"
            );
        }
    }
}

#[test]
fn the_name_of_the_workspaces_folder_is_an_input() {
    let first = Workspace::new();
    first.shared_rule("foo", "ctx.file('x', ctx.path(Label('//:BUILD')).dirname.basename)").fetch("@foo");
    assert_eq!(read(first.checkout("second").fetch("@foo").join("x")), "second");
}

#[test]
fn an_absolute_path_means_the_same_file_in_each_checkout() {
    for (before, path) in [("pass", "'PATH'"), ("str(ctx.path(Label('//:BUILD')))", "ctx.getenv('FILE')")] {
        let mut first = Workspace::new();
        let file = first.root.join("data");
        first.set_env("FILE", &file);
        let path = path.replace("PATH", file.to_str().unwrap());
        first
            .file("data", "old")
            .shared_rule("foo", &format!("{before}\nctx.file('x', ctx.read({path}))"))
            .fetch("@foo");
        let second = first.checkout("second");
        fs::write(file, "new").unwrap();
        assert_eq!(read(second.fetch("@foo").join("x")), "new", "{path}");
    }
}

/// Gazelle keeps the Go environment in such a file, which each `go_repository` reads.
#[test]
fn a_file_that_differs_only_in_the_output_base_lets_its_readers_be_shared() {
    let first = Workspace::new();
    let settings =
        "ctx.file('BUILD')\nctx.file('env', 'ROOT=%s\\nMODE=%s' % (ctx.path('.'), ctx.getenv('MODE')))";
    let read_env =
        "ctx.watch(Label('@settings//:env'))\nlines = ctx.read(Label('@settings//:env')).split('\\n')";
    first.rule("settings", settings).counted_rule("mode", &format!("{read_env}\nctx.file('x', lines[1])"));
    first.shared_rule("root", &format!("{read_env}\nctx.file('x', lines[0])"));
    first.run(&["fetch", "@mode", "@root"]).succeeds();
    let mut second = first.checkout("second");
    second.fetch("@mode");
    assert_eq!(second.runs("mode"), 1);
    assert!(read(second.fetch("@root").join("x")).contains("second.out"));
    second.set_env("MODE", "other");
    assert_eq!(read(second.fetch("@mode").join("x")), "MODE=other");
}

#[test]
fn a_tree_made_with_downloads_off_lasts_only_while_they_are() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let extra = server.serve("/extra", "extra");
    let download =
        format!("ctx.download('{}', 'extra', sha256 = '{}', allow_fail = True)", extra.url, extra.sha256);
    workspace.counted_rule("foo", &download);
    for _ in 0..2 {
        workspace.run(&["fetch", "@foo", "--repository_disable_download"]).succeeds();
    }
    assert_eq!(workspace.runs("foo"), 1);
    assert_eq!(read(workspace.fetch("@foo").join("extra")), "extra");
}

#[test]
fn a_tree_made_after_a_forgiven_failure_is_not_shared() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let url = server.serve("/there", "").url.replace("there", "missing");
    workspace.shared_rule(
        "foo",
        &format!("ctx.file('x')\nctx.download('{url}', 'y', sha256 = '0' * 64, allow_fail = True)"),
    );
    assert!(sharing(&workspace, "@foo").unwrap_err().contains("after a download failed"));
}

#[test]
fn whether_a_file_of_a_repository_exists_is_an_input_of_a_shared_tree() {
    for (repo, question) in [("", "exists"), ("", "is_dir"), ("@other", "exists")] {
        let first = Workspace::new();
        let answer = format!("ctx.path(Label('{repo}//:BUILD')).dirname.get_child('optional').{question}");
        first
            .shared_rule("other", "ctx.file('BUILD')")
            .shared_rule("foo", &format!("ctx.file('x', str({answer}))"));
        assert_eq!(read(first.fetch("@foo").join("x")), "False");
        let second = first.checkout("second");
        second.file("optional/file", "").shared_rule("other", "ctx.file('BUILD')\nctx.file('optional')");
        assert_eq!(read(second.fetch("@foo").join("x")), "True", "{answer}");
    }
}

#[test]
fn a_variable_that_a_patch_command_names_is_an_input() {
    let (first, server) = (Workspace::new(), Server::start());
    let archive = server.serve("/a.tar", Archive::of(&[("a", "")]).tar());
    first.http_archive("foo", &archive, "patch_cmds = ['printf %s \"${FLAVOR:-plain}\" > x']").fetch("@foo");
    let mut second = first.checkout("second");
    assert_eq!(read(second.fetch("@foo").join("x")), "plain");
    second.set_env("FLAVOR", "mine");
    assert_eq!(read(second.fetch("@foo").join("x")), "mine");
}

#[test]
fn a_variable_that_a_patch_command_reads_without_a_dollar_sign_is_an_input() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let archive = server.serve("/a.tar", Archive::of(&[("a", "")]).tar());
    workspace.http_archive("foo", &archive, "patch_cmds = ['printenv WHO > who']");
    // Only the variable differs between the two runs, which have one home directory and one cache.
    for who in ["first", "second"] {
        let output_base = format!("--output_base={}", workspace.outside(who).display());
        let mut command = workspace.command(&["fetch", "@foo", &output_base]);
        let tree = Outcome::of(command.env("WHO", who)).succeeds().paths().remove(0);
        assert_eq!(read(tree.join("who")), format!("{who}\n"));
    }
}
