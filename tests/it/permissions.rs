//! Read-only caches and caches that a group shares. Root may do anything, so it acts as other users here.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Archive, GitServer, Outcome, Server, Workspace, files_below, noise, read, snapshot};

const TEAM: u32 = 61_000;
const FIRST_USER: u32 = 61_001;
const SECOND_USER: u32 = 61_002;

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Someone with a workspace of their own. Unless the tests run as root, it is whoever runs them.
struct User {
    workspace: Workspace,
    id: u32,
    umask: libc::mode_t,
}

impl User {
    fn new(template: &Workspace, id: u32, umask: libc::mode_t) -> Self {
        let mut workspace = template.checkout(&id.to_string());
        workspace.set_env("TMPDIR", workspace.home.clone());
        let scratch = workspace.outside("");
        chmod("a+rX", &scratch);
        fs::set_permissions(&scratch, Permissions::from_mode(0o777)).unwrap();
        fs::set_permissions(&workspace.home, Permissions::from_mode(0o777)).unwrap();
        // The build folder may be closed to other users.
        let (built, reachable) = (env!("CARGO_BIN_EXE_repofetch"), workspace.outside("repofetch"));
        if !reachable.exists() && fs::hard_link(built, &reachable).is_err() {
            Outcome::of(Command::new("cp").arg(built).arg(&reachable)).succeeds();
        }
        Self { workspace, id, umask }
    }

    #[track_caller]
    fn run(&self, args: &[&str]) -> Outcome {
        let mut command = self.workspace.program(self.workspace.outside("repofetch"));
        let (id, umask, is_root) = (self.id, self.umask, is_root());
        // SAFETY: between fork and exec this makes only system calls.
        unsafe {
            command.pre_exec(move || {
                libc::umask(umask);
                let failed =
                    is_root && (libc::setgroups(1, &TEAM) | libc::setgid(id) | libc::setuid(id)) != 0;
                if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
            });
        }
        Outcome::of(command.arg("--nosystem_rc").args(args))
    }

    #[track_caller]
    fn fetch(&self, repo: &str) -> PathBuf {
        self.run(&["fetch", repo]).succeeds().omits("warning").paths()[0].canonicalize().unwrap()
    }
}

fn chmod(change: &str, folder: &Path) {
    Outcome::of(Command::new("chmod").args(["-R", change]).arg(folder)).succeeds();
}

/// `@a` and `@b` have a large file in common.
fn with_archives(server: &Server) -> Workspace {
    let workspace = Workspace::new();
    for name in ["a", "b"] {
        let archive = Archive::of(&[("deep/down/name", name)]).file("large", noise(0, 100_000));
        workspace.http_archive(name, &server.serve(&format!("/{name}.tar"), archive.tar()), "");
    }
    workspace
}

fn modes_and_groups(folder: &Path) -> Vec<(PathBuf, u32, u32)> {
    let members = walkdir::WalkDir::new(folder).into_iter().map(Result::unwrap);
    members
        .map(|member| (member.path().to_owned(), member.path().symlink_metadata().unwrap()))
        .map(|(path, metadata)| (path, metadata.mode(), metadata.gid()))
        .collect()
}

#[test]
fn a_read_only_cache_serves_hits_and_misses_go_to_the_output_base() {
    let server = Server::start();
    let template = with_archives(&server);
    template.fetch("@a");
    let user = User::new(&template, FIRST_USER, 0o022);
    chmod("a-w", &template.cache);
    let before = snapshot(&template.cache);

    let entry = user.fetch("@a");
    assert!(entry.starts_with(&template.cache));
    let miss = user.fetch("@b");
    assert!(miss.starts_with(&user.workspace.output_base));
    assert_eq!(read(miss.join("deep/down/name")), "b");
    user.fetch("@b");
    assert_eq!(server.requests().len(), 2);

    user.run(&["cache", "verify"]).succeeds().mentions("1 entry");
    user.run(&["cache", "gc", "--repository_cache_ttl=0"]).fails().mentions("Permission denied");
    assert!(snapshot(&template.cache) == before);

    // The first hit checked the tree, which needs the manifest. Later ones do not.
    fs::set_permissions(entry.with_extension("manifest"), Permissions::from_mode(0o000)).unwrap();
    assert_eq!(user.fetch("@a"), entry);
}

#[test]
fn a_read_only_cache_serves_the_git_commits_that_it_has() {
    let template = Workspace::new();
    let commit = |text: &str| {
        let script = "git init -q ../origin; cd ../origin; echo $0 > f; git add f
            git -c user.name=a -c user.email=a commit -qm a; git rev-parse HEAD";
        Outcome::of(template.program("sh").args(["-ec", script, text])).succeeds().stdout.trim().to_owned()
    };
    let server = GitServer::start(&template.outside("")).unwrap();
    let mut module =
        "git = use_repo_rule('@bazel_tools//tools/build_defs/repo:git.bzl', 'git_repository')\n".to_owned();
    let (old, new) = (commit("old"), commit("new"));
    for (name, commit) in [("a", &old), ("b", &old), ("c", &new)] {
        module +=
            &format!("git(name = '{name}', remote = '{}', commit = '{commit}')\n", server.url("origin"));
    }
    template.file("MODULE.bazel", module).fetch("@a");
    let user = User::new(&template, FIRST_USER, 0o022);
    chmod("a-w", &template.cache);
    server.sent();
    assert_eq!((read(user.fetch("@b").join("f")), server.sent()), ("old\n".into(), 0));
    assert_eq!(read(user.fetch("@c").join("f")), "new\n");
}

#[test]
fn the_umask_is_respected() {
    let server = Server::start();
    let template = with_archives(&server);
    let user = User::new(&template, FIRST_USER, 0o077);
    user.run(&["fetch", "@a", "@b", "--repository_cache_max_size=1G"]).succeeds();
    for (path, mode, _) in modes_and_groups(&template.cache) {
        assert_eq!(mode & 0o077, 0, "{path:?}");
    }
    user.run(&["cache", "gc", "--repository_cache_ttl=0"]).succeeds().mentions("2 entries and 2 downloads");
}

#[test]
#[ignore = "needs root, to act as two users"]
fn as_root_members_of_a_group_use_renew_and_evict_each_others_entries() {
    assert!(is_root(), "only root can act as two users");
    let server = Server::start();
    let template = with_archives(&server);
    let [first, second] = [FIRST_USER, SECOND_USER].map(|id| User::new(&template, id, 0o007));
    fs::create_dir(&template.cache).unwrap();
    chown(&template.cache, None, Some(TEAM)).unwrap();
    fs::set_permissions(&template.cache, Permissions::from_mode(0o2770)).unwrap();
    let limit = "--repository_cache_max_size=1G";

    let entry = first.run(&["fetch", "@a", limit]).succeeds().paths()[0].canonicalize().unwrap();
    second.run(&["fetch", "@b", limit]).succeeds().omits("warning");
    for (path, mode, group) in modes_and_groups(&template.cache) {
        assert_eq!((group, mode & 0o047), (TEAM, 0o040), "{path:?}");
    }
    template.let_days_pass(20);
    assert_eq!(second.fetch("@a"), entry);
    assert_eq!(server.requests().len(), 2);

    first.run(&["cache", "gc", "--repository_cache_ttl=10d"]).succeeds().mentions("1 entry and 2 downloads");
    assert_eq!(template.cached(), ["a"]);
    second.run(&["cache", "verify"]).succeeds();
    second.run(&["cache", "remove", "a"]).succeeds().mentions("1 entry");
}

#[test]
fn what_a_program_left_for_its_owner_only_stays_so_and_out_of_the_cache() {
    for (script, private, mode) in [
        ("mkdir d; umask 077; echo hush > d/key", "d/key", 0o600),
        ("mkdir -m 700 d; echo hush > d/key", "d", 0o700),
    ] {
        let template = Workspace::new();
        template.shared_rule("a", &format!("ctx.execute(['sh', '-c', '{script}'])"));
        let user = User::new(&template, FIRST_USER, 0o022);
        let tree = user.fetch("@a");
        assert_eq!(tree.join(private).metadata().unwrap().mode() & 0o777, mode, "{script}");
        let mut copies = files_below(&template.outside(""));
        copies.retain(|file| file.ends_with("d/key"));
        assert_eq!(copies, [tree.join("d/key")], "{script}");
        assert!(tree.starts_with(&user.workspace.output_base), "{script}");
        user.run(&["explain", "@a"]).succeeds().mentions(&format!("{private} is for its owner only"));
    }
}

#[test]
fn a_tree_with_read_only_folders_is_published_and_evicted() {
    let template = Workspace::new();
    template.shared_rule(
        "a",
        "ctx.file('REPO.bazel')\nctx.file('d/x', 'x' * 100000)\nctx.execute(['chmod', 'a-w', 'd', '.'])",
    );
    let user = User::new(&template, FIRST_USER, 0o022);
    let entry = user.fetch("@a");
    assert!(entry.starts_with(&template.cache));
    chmod("a-w", &entry);
    user.run(&["cache", "remove", "a"]).succeeds();
    assert!(!entry.parent().unwrap().exists());
}
