//! `git_repository`, against repositories on disk.

mod objects;
mod settings;

use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::ptr::null_mut;

use crate::support::{Outcome, Workspace, read, write};

/// `main` has two commits. The first has the tag `v1` and the branch `old`.
struct Origin {
    workspace: Workspace,
    folder: PathBuf,
    first: String,
}

impl Origin {
    fn new() -> Self {
        let workspace = Workspace::new();
        let mut origin = Self { folder: workspace.outside("origin"), workspace, first: String::new() };
        write(origin.folder.join("top"), "top\n");
        write(origin.folder.join("sub/f"), "one\n");
        origin.shell("git init -q -b main; git add .; git commit -qm one; git tag -am v1 v1; git branch old");
        origin.first = origin.shell("git rev-parse HEAD");
        origin.shell("echo two > sub/f; git commit -qam two");
        origin
    }

    fn shell(&self, script: &str) -> String {
        let identity = ["GIT_AUTHOR_NAME", "GIT_COMMITTER_NAME", "EMAIL"].map(|name| (name, "test"));
        let mut shell = self.workspace.program("sh");
        shell.args(["-ec", script]).current_dir(&self.folder).envs(identity);
        Outcome::of(&mut shell).succeeds().stdout.trim().to_owned()
    }

    /// Commits what `script` changes, and gives the hash.
    fn commit(&self, script: &str) -> String {
        self.shell(&format!(
            "{{ {script}; }} >&2; git add -A; git commit -qm more --allow-empty; git rev-parse HEAD"
        ))
    }

    fn define(&self, attributes: &str) -> &Workspace {
        self.define_with(&format!("remote = 'file://{}', {attributes}", self.folder.display()))
    }

    fn define_with(&self, attributes: &str) -> &Workspace {
        let rule = "use_repo_rule('@bazel_tools//tools/build_defs/repo:git.bzl', 'git_repository')";
        self.workspace.file("MODULE.bazel", format!("git = {rule}\ngit(name = 'foo', {attributes})"))
    }

    fn is_shared(&self, folder: &Path) -> bool {
        folder.canonicalize().unwrap().starts_with(&self.workspace.cache)
    }
}

#[test]
fn each_way_to_name_a_revision_checks_it_out_and_only_a_hash_is_shared() {
    let origin = Origin::new();
    for (attributes, contents, shared) in [
        (format!("commit = '{}'", origin.first), "one\n", true),
        (format!("commit = '{}'", &origin.first[..10]), "one\n", true),
        (format!("commit = '{}', shallow_since = '2001-01-01'", origin.first), "one\n", true),
        ("tag = 'v1'".to_owned(), "one\n", false),
        ("branch = 'old'".to_owned(), "one\n", false),
        (String::new(), "two\n", false),
    ] {
        let folder = origin.define(&attributes).fetch("@foo");
        assert_eq!(
            (read(folder.join("sub/f")).as_str(), origin.is_shared(&folder)),
            (contents, shared),
            "{attributes}"
        );
        assert!(!folder.join(".git").exists());
    }
}

#[test]
fn a_tag_shows_the_commit_that_would_pin_it() {
    let origin = Origin::new();
    origin.define("tag = 'v1'").run(&["fetch", "@foo"]).succeeds().mentions(&origin.first);
}

#[test]
fn a_prefix_is_stripped_before_patching_and_the_tree_stays_shareable() {
    let origin = Origin::new();
    let attributes = "strip_prefix = 'sub', patches = ['//:fix.patch'], build_file_content = '#'";
    let workspace = origin.define(&format!("commit = '{}', {attributes}", origin.first));
    let folder = workspace.file("fix.patch", "--- f\n+++ f\n@@ -1 +1 @@\n-one\n+fixed\n").fetch("@foo");
    assert_eq!([read(folder.join("f")), read(folder.join("BUILD.bazel"))], ["fixed\n", "#"]);
    assert!(origin.is_shared(&folder) && !folder.join("top").exists());
}

#[test]
fn a_sparse_checkout_holds_only_what_matches() {
    let origin = Origin::new();
    origin.workspace.file("patterns", "/sub/\n");
    for attribute in ["sparse_checkout_patterns = ['/sub/']", "sparse_checkout_file = '//:patterns'"] {
        let folder = origin.define(&format!("tag = 'v1', {attribute}")).fetch("@foo");
        assert!(folder.join("sub/f").exists() && !folder.join("top").exists());
    }
}

#[test]
fn submodules_come_as_deep_as_asked_and_a_missing_one_fails() {
    let origin = Origin::new();
    origin.shell(
        "add() { git -c protocol.file.allow=always submodule -q add ../$1 $1; git commit -qm $1; }
        git clone -q . ../leaf; git clone -q . ../inner; (cd ../inner; git remote remove origin; add leaf); add inner",
    );
    for (attribute, expected) in [
        ("verbose", [false, false]),
        ("init_submodules", [true, false]),
        ("recursive_init_submodules", [true, true]),
    ] {
        let folder = origin.define(&format!("branch = 'main', {attribute} = True")).fetch("@foo");
        assert_eq!(["inner/top", "inner/leaf/top"].map(|path| folder.join(path).exists()), expected);
    }
    origin.shell("mv ../inner ../away");
    origin
        .define("init_submodules = True")
        .run(&["fetch", "@foo", "--repository_cache="])
        .fails()
        .mentions("submodule");
}

#[test]
fn the_users_own_clone_and_line_ends_play_no_part() {
    let mut origin = Origin::new();
    let mine = origin.workspace.outside("mine");
    origin.shell("git init -q ../mine; git config --global core.autocrlf true");
    origin.workspace.set_env("GIT_DIR", mine.join(".git"));
    assert_eq!(read(origin.define("tag = 'v1'").fetch("@foo").join("top")), "top\n");
    assert_eq!(origin.shell("git remote"), "");
}

#[test]
fn attributes_are_never_options() {
    let origin = Origin::new();
    let marker = origin.workspace.outside("ran");
    let option = format!("'--upload-pack=touch {}'", marker.display());
    for name in ["commit", "tag", "branch"] {
        origin.define(&format!("{name} = {option}")).run(&["fetch", "@foo"]).fails();
    }
    origin.define_with(&format!("remote = {option}")).run(&["fetch", "@foo"]).fails();
    assert!(!marker.exists());
}

#[test]
fn mistakes_are_named() {
    let origin = Origin::new();
    for (attributes, complaint) in [
        ("tag = 'v9'", "v9"),
        ("commit = 'deadbeef'", "deadbeef"),
        ("tag = 'v1', branch = 'old'", "exactly one of"),
        ("tag = 'v1', shallow_since = '2001-01-01'", "shallow_since"),
        ("strip_prefix = 'absent'", "no such directory"),
        ("strip_prefix = '..'", "no such directory"),
    ] {
        origin.define(attributes).run(&["fetch", "@foo"]).fails().mentions(complaint);
    }
}

#[test]
fn a_prompt_fails_at_once_even_on_a_terminal() {
    let mut origin = Origin::new();
    origin
        .workspace
        .executable("ssh", "#!/bin/sh\nread answer </dev/tty || echo 'could not ask' >&2; exit 1\n");
    origin.workspace.set_env("GIT_SSH", origin.workspace.root.join("ssh"));
    let mut fetch = origin.define_with("remote = 'localhost:a.git', tag = 'v1'").command(&["fetch", "@foo"]);
    let (mut outer, mut inner) = (0, 0);
    // SAFETY: the two pointers are valid, and between fork and exec this makes only system calls.
    let _terminal = unsafe {
        assert_eq!(libc::openpty(&mut outer, &mut inner, null_mut(), null_mut(), null_mut()), 0);
        fetch.pre_exec(move || match libc::setsid() < 0 || libc::ioctl(inner, libc::TIOCSCTTY as _, 0) < 0 {
            true => Err(std::io::Error::last_os_error()),
            false => Ok(()),
        });
        [outer, inner].map(|end| OwnedFd::from_raw_fd(end))
    };
    Outcome::of(&mut fetch).fails().mentions("could not ask");
}

#[test]
fn a_password_in_the_remote_is_not_shown() {
    let (origin, server) = (Origin::new(), crate::support::Server::start());
    let remote = server.url("/absent.git").replace("//", "//ann:hush@");
    let workspace = origin.define_with(&format!("remote = '{remote}', verbose = True"));
    workspace.run(&["fetch", "@foo"]).fails().mentions("/absent.git").omits("hush");
}
