//! One user's git decides only that user's tree.

use std::path::PathBuf;

use super::Origin;
use crate::support::{
    Archive, Bazel, Outcome, Release, Server, Workspace, bazel_tests, read, snapshot, write,
};

const AS_LFS: &str = r#"git config --global filter.lfs.required true
    git config --global filter.lfs.smudge 'test "$GIT_LFS_SKIP_SMUDGE" && cat || sed s/top/contents/'"#;

/// A checkout on the same cache, whose user has run `script` at home.
fn user(origin: &Origin, name: &str, script: &str) -> Workspace {
    let user = origin.workspace.checkout(name);
    Outcome::of(user.program("sh").args(["-ec", script]).current_dir(&user.home)).succeeds();
    user
}

fn entry(user: &Workspace) -> PathBuf {
    user.fetch("@foo").canonicalize().unwrap()
}

fn pinned(script: &str) -> Origin {
    let origin = Origin::new();
    origin.define(&format!("commit = '{}'", origin.commit(script)));
    origin
}

#[test]
fn settings_that_cannot_shape_the_tree_leave_it_shared() {
    let origin = pinned("true");
    let script = format!(
        "{AS_LFS}; git config --global user.name ann; git config --global core.autocrlf input
        git config --global core.symlinks yes; git config --global apply.whitespace fix
        git config --global includeIf.gitdir:/.path work; git config --file work user.email ann@example.com
        mkdir -p .config/git; echo '*.py diff=python' > .config/git/attributes"
    );
    let mut ann = user(&origin, "ann", &script);
    ann.set_env("GIT_LFS_SKIP_SMUDGE", "1");
    assert_eq!(entry(&ann), entry(&origin.workspace));
}

#[test]
fn each_user_gets_the_tree_of_their_own_git_whoever_came_first() {
    let origin = pinned("ln -s top link");
    let plain = snapshot(&entry(&origin.workspace));
    let crlf = "echo 'top eol=crlf'";
    for (index, script) in [
        "git config --global core.symlinks 0",
        "git config --global include.path more; git config --file more core.symlinks off",
        "git config --global includeIf.gitdir:/.path more; git config --file more core.symlinks off",
        &format!("mkdir -p .config/git; {crlf} > .config/git/attributes"),
        &format!("git config --global core.attributesFile '~/mine'; {crlf} > mine"),
        "git config --global core.attributesFile '~/mine'; printf '[attr]dos eol=crlf\ntop dos\n' > mine",
        &format!("git config --global init.templateDir '~/t'; mkdir -p t/info; {crlf} > t/info/attributes"),
    ]
    .into_iter()
    .enumerate()
    {
        let odd = user(&origin, &format!("odd{index}"), script);
        let tree = snapshot(&entry(&odd));
        let fresh = odd.run(&["fetch", "@foo", "--force", "--repository_cache="]).succeeds();
        assert!(tree != plain && tree == snapshot(&fresh.paths()[0]), "{script}");
        assert_eq!(snapshot(&entry(&user(&origin, &format!("plain{index}"), ""))), plain, "{script}");
    }
}

#[test]
fn a_change_of_settings_is_noticed_and_explained() {
    let origin = pinned("ln -s top link");
    assert!(entry(&origin.workspace).join("link").is_symlink());
    origin.shell("git config --global core.symlinks false");
    origin.workspace.run(&["explain", "@foo"]).mentions("git setup for line ends");
    assert!(!entry(&origin.workspace).join("link").is_symlink());
}

#[test]
fn lfs_trees_are_shared_among_users_with_the_same_setup() {
    let origin = pinned("echo 'top filter=lfs' > .gitattributes");
    let [ann, bob, mut job] = ["ann", "bob", "job"].map(|name| user(&origin, name, AS_LFS));
    job.set_env("GIT_LFS_SKIP_SMUDGE", "1");
    let tops = [&job, &ann, &origin.workspace].map(|user| read(entry(user).join("top")));
    assert_eq!(tops, ["top\n", "contents\n", "top\n"]);
    assert_eq!(entry(&ann), entry(&bob));
    let lenient =
        user(&origin, "lenient", &format!("{AS_LFS}; git config --global lfs.skipDownloadErrors 1"));
    assert!(!origin.is_shared(&entry(&lenient)));
}

#[test]
fn what_a_filter_or_a_hook_of_the_user_made_stays_private() {
    let origin = Origin::new();
    origin.shell("git clone -q . ../inner; cd ../inner; echo 'top filter=crypt' > .gitattributes; git add .; git commit -qm a");
    let commit = origin.commit("git -c protocol.file.allow=always submodule -q add ../inner");
    origin.define(&format!("commit = '{commit}', init_submodules = True"));
    assert!(origin.is_shared(&entry(&origin.workspace)));
    let hook =
        "git config --global core.hooksPath ~; echo 'echo secret > top' > post-checkout; chmod +x post-*";
    for (name, script) in
        [("filter", "git config --global filter.crypt.smudge 'echo secret'"), ("hook", hook)]
    {
        let user = user(&origin, name, script);
        let tree = entry(&user);
        assert!(read(tree.join("inner/top")) == "secret\n" && !origin.is_shared(&tree));
        user.run(&["explain", "@foo"]).mentions(name);
    }
}

#[test]
fn what_git_apply_mends_for_one_user_it_leaves_for_the_next() {
    let (origin, server) = (Origin::new(), Server::start());
    let archive = server.serve("/a.tar", Archive::of(&[("f", "old\n")]).tar());
    let attributes = "patches = ['//:p.patch'], patch_tool = 'git apply', patch_args = ['-p1']";
    origin.workspace.http_archive("foo", &archive, attributes);
    origin.workspace.file("p.patch", "--- a/f\n+++ b/f\n@@ -1 +1 @@\n-old\n+new \n");
    let tidy = user(&origin, "tidy", "git config --global apply.whitespace fix");
    assert_eq!([&tidy, &origin.workspace].map(|user| read(entry(user).join("f"))), ["new\n", "new \n"]);
}

#[test]
fn no_rule_finds_a_clone_above_the_output_base_but_the_workspace_keeps_its_own() {
    let origin = Origin::new();
    origin.shell("git init -q ..");
    let body = "codes = [ctx.execute(['git', '-C', folder, 'status']).return_code for folder in ['.', ctx.workspace_root]]
ctx.file('codes', str(codes))";
    assert_eq!(read(origin.workspace.rule("foo", body).fetch("@foo").join("codes")), "[128, 0]");
}

#[test]
fn the_settings_of_an_outer_git_count_before_bazel_8() {
    let mut origin = pinned("ln -s top link");
    origin.workspace.set_env("GIT_CONFIG_PARAMETERS", "'core.symlinks'='false'");
    for (release, is_link) in [("7.7.1", false), ("8.7.0", true)] {
        let workspace = origin.workspace.checkout(release);
        write(workspace.root.join(".bazelversion"), release);
        let stand_ins = Release::named(release).stand_ins(&workspace.home);
        let tree =
            Outcome::of(workspace.command(&["fetch", "@foo"]).args(stand_ins)).succeeds().paths().remove(0);
        assert!(tree.join("top").is_file() && tree.join("link").is_symlink() == is_link, "{release}");
    }
}

bazel_tests!(a_submodule_that_bazels_rule_goes_without_keeps_the_tree_private: bazel_9);
fn a_submodule_that_bazels_rule_goes_without_keeps_the_tree_private(bazel: &Bazel) {
    let origin = Origin::new();
    let origin = Origin { workspace: origin.workspace.with_bazel(bazel), ..origin };
    let add = "git clone -q . ../inner; git -c protocol.file.allow=always submodule -q add ../inner; mv ../inner ../away";
    origin.define(&format!("commit = '{}', init_submodules = True", origin.commit(add)));
    assert!(!origin.is_shared(&entry(&origin.workspace)));
    origin.shell("mv ../away ../inner");
    assert!(entry(&user(&origin, "later", "").with_bazel(bazel)).join("inner/top").is_file());
}

#[test]
fn a_hook_in_the_configuration_keeps_the_tree_private() {
    let origin = pinned("true");
    let hook = "git config --global hook.mine.command true; git config --global hook.mine.event";
    assert!(origin.is_shared(&entry(&user(&origin, "committer", &format!("{hook} pre-commit")))));
    let ann = user(&origin, "ann", &format!("{hook} post-index-change"));
    assert!(!origin.is_shared(&entry(&ann)));
    ann.run(&["explain", "@foo"]).mentions("post-index-change hook");
}

#[test]
fn names_that_differ_only_in_case_stay_private_where_case_is_ignored() {
    for (script, is_shared) in [("touch xt_MARK.h", true), ("touch xt_MARK.h xt_mark.h", false)] {
        let origin = pinned(script);
        let mac = user(&origin, "mac", "git config --global core.ignoreCase true");
        assert_eq!(origin.is_shared(&entry(&mac)), is_shared);
        assert!(origin.is_shared(&entry(&origin.workspace)));
    }
}
