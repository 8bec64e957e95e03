//! The objects of a remote are fetched once for each cache.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::Origin;
use crate::support::{
    Bazel, GitServer, Server, Workspace, bazel_tests, files_below, noise, read, snapshot, tamper, write,
};

const LARGE: u64 = 400_000;
const SMALL: u64 = LARGE / 20;

/// An origin with a large file, behind a server.
struct Served {
    origin: Origin,
    server: GitServer,
    fetches: usize,
}

impl Served {
    fn new() -> Self {
        Self::of(Origin::new())
    }

    fn of(origin: Origin) -> Self {
        write(origin.folder.join("large"), noise(1, LARGE as usize));
        origin.commit("true");
        Self { server: GitServer::start(&origin.workspace.outside("")).unwrap(), origin, fetches: 0 }
    }

    /// Each has a `BUILD` file of its own, so that no finished tree is a hit.
    fn define(&mut self, attributes: &str) -> &Workspace {
        self.fetches += 1;
        let (url, count) = (self.server.url("origin"), self.fetches);
        self.origin.define_with(&format!("remote = '{url}', build_file_content = '# {count}', {attributes}"))
    }

    /// Gives the bytes that the server sent. The tree must be that of a fetch with no cache.
    #[track_caller]
    fn fetch(&mut self, attributes: &str) -> u64 {
        let tree = snapshot(&self.define(attributes).fetch("@foo"));
        let sent = self.server.sent();
        let name = format!("fresh-{}", self.fetches);
        let fresh = self.origin.workspace.checkout(&name).run(&["fetch", "@foo", "--repository_cache="]);
        assert!(tree == snapshot(&fresh.succeeds().paths()[0]), "{attributes}");
        self.server.sent();
        sent
    }

    #[track_caller]
    fn fetch_commit(&mut self, commit: &str) -> u64 {
        self.fetch(&format!("commit = '{commit}'"))
    }

    fn downloads(&self) -> Vec<PathBuf> {
        files_below(&self.origin.workspace.cache.join("content_addressable"))
    }
}

#[test]
fn the_next_commit_moves_only_its_changes_and_a_known_one_nothing() {
    let mut served = Served::new();
    let first = served.origin.commit("echo a > new");
    assert!(served.fetch_commit(&first) > LARGE);
    let next = served.origin.commit("git rm -q top; echo b > new; chmod +x new; echo more >> large");
    assert!(served.fetch_commit(&next) < SMALL);
    assert_eq!([served.fetch_commit(&first), served.fetch_commit(&next.to_uppercase())], [0, 0]);

    let older = served.origin.shell("git rev-parse HEAD~2");
    assert!(served.fetch(&format!("commit = '{older}', shallow_since = '2001-01-01'")) < SMALL);
    // The server takes no abbreviation, so all history is fetched, past the commits that are there.
    let oldest = served.origin.first.clone();
    assert!(served.fetch_commit(&oldest[..10]) < SMALL);
    assert_eq!(served.fetch_commit(&oldest), 0);
}

#[test]
fn a_branch_and_a_tag_are_always_asked_for() {
    let mut served = Served::new();
    assert!(served.fetch("branch = 'main'") > LARGE);
    for attribute in ["branch = 'main'", "tag = 'v1'", "tag = 'v1'", ""] {
        served.origin.commit("echo again >> top");
        served.origin.shell("git tag -fam v1 v1");
        assert!((1..SMALL).contains(&served.fetch(attribute)), "{attribute}");
    }
}

#[test]
fn submodules_are_fetched_once_too() {
    let mut served = Served::new();
    let add = "add() { git -c protocol.file.allow=always submodule -q add ../$1 in/$1; git commit -qm $1; }";
    served.origin.shell(&format!(
        "{add}; git clone -q . ../leaf; git clone -q . ../inner
        (cd ../inner; git remote remove origin; add leaf); add inner"
    ));
    let pin = |commit: &str| format!("commit = '{commit}', recursive_init_submodules = True");
    let first = served.origin.commit("true");
    assert!(served.fetch(&pin(&first)) > 3 * LARGE);
    assert_eq!(served.fetch(&pin(&first)), 0);
    let next = served.origin.commit("git -C ../inner commit -qm next --allow-empty; git -C in/inner pull -q");
    assert!(served.fetch(&pin(&next)) < SMALL);
    assert!(served.define(&pin(&next)).fetch("@foo").join("in/inner/in/leaf/large").is_file());
}

#[test]
fn one_remote_never_answers_for_another() {
    let origin = Origin::new();
    origin.define(&format!("commit = '{}'", origin.first)).fetch("@foo");
    origin.shell("git init -q ../other");
    let other = origin.workspace.outside("other");
    let attributes = format!("remote = 'file://{}', commit = '{}'", other.display(), origin.first);
    origin.define_with(&attributes).run(&["fetch", "@foo"]).fails();

    // The same name, which this user's git takes for the other remote.
    origin.shell("git config --global url.\"file://$(cd ../other; pwd)\".insteadOf \"file://$PWD\"");
    origin.define(&format!("commit = '{}', verbose = True", origin.first)).run(&["fetch", "@foo"]).fails();
}

#[test]
fn damage_to_any_file_is_a_miss_and_is_mended() {
    let mut served = Served::new();
    let commits = [served.origin.commit("echo a > new"), served.origin.commit("echo b > new")];
    commits.iter().for_each(|commit| _ = served.fetch_commit(commit));
    let mut files = served.downloads();
    files.extend(files_below(&served.origin.workspace.cache.join("ctl/names")));
    assert_eq!(files.len(), 7, "two packs, their indexes, two lists and a name");
    for file in files {
        let mut bytes = fs_err::read(&file).unwrap();
        *bytes.iter_mut().nth_back(30).unwrap() ^= 1;
        tamper(&file, bytes);
        served.fetch_commit(&commits[1]);
        assert_eq!(served.fetch_commit(&commits[1]), 0);
    }
}

#[test]
fn the_limits_of_the_cache_cover_them() {
    let mut served = Served::new();
    let commit = served.origin.commit("true");
    let pinned = format!("commit = '{commit}'");
    served.define(&pinned).run(&["fetch", "@foo", "--repository_cache_max_size=700K"]).succeeds();
    assert!(served.downloads().is_empty());
    served.fetch_commit(&commit);
    served.origin.workspace.let_days_pass(3);
    served.origin.workspace.run(&["cache", "gc", "--repository_cache_ttl=2d"]).succeeds();
    assert!(served.downloads().is_empty() && served.fetch_commit(&commit) > LARGE);
}

#[test]
fn a_long_chain_of_packs_becomes_one_with_the_latest_commits() {
    let mut served = Served::new();
    let commits: Vec<_> = (0..33).map(|_| served.origin.commit("echo again >> top")).collect();
    commits.iter().for_each(|commit| _ = served.define(&format!("commit = '{commit}'")).fetch("@foo"));
    assert!(served.server.sent() < 2 * LARGE);
    assert_eq!([served.fetch_commit(&commits[17]), served.fetch_commit(&commits[32])], [0, 0]);
    assert!((1..SMALL).contains(&served.fetch_commit(&commits[16])));
}

#[test]
fn fetches_side_by_side_ask_once() {
    let mut served = Served::new();
    let pinned = format!("commit = '{}'", served.origin.commit("true"));
    let checkouts = ["a", "b", "c"].map(|name| served.define(&pinned).checkout(name));
    let fetches = checkouts.each_ref().map(|checkout| checkout.spawn(&["fetch", "@foo"]));
    fetches.into_iter().for_each(|fetch| _ = fetch.finish().succeeds());
    assert!(served.server.sent() < LARGE + SMALL);
}

#[test]
fn commands_see_the_history_of_a_fresh_clone() {
    let mut served = Served::new();
    let commit = served.origin.commit("true");
    served.fetch_commit(&commit);
    let look = "patch_cmds = ['git log --oneline > log; git for-each-ref > refs']";
    served.fetch(&format!("commit = '{commit}', shallow_since = '2001-01-01', {look}"));
}

#[test]
fn a_sparse_checkout_takes_a_known_commit_and_stores_none() {
    let mut served = Served::new();
    served.origin.shell("git config uploadpack.allowFilter true");
    let commit = served.origin.commit("true");
    let sparse = format!("commit = '{commit}', sparse_checkout_patterns = ['/sub/']");
    assert!(served.fetch(&sparse) < SMALL && served.downloads().is_empty());
    served.fetch_commit(&commit);
    assert_eq!(served.fetch(&sparse), 0);
}

#[test]
fn a_plain_file_server_will_do_and_its_login_is_not_stored() {
    let (origin, server) = (Origin::new(), Server::start());
    let publish = || {
        let commit = origin.commit("echo again >> top");
        origin.shell("git update-server-info");
        let git_dir = origin.folder.join(".git");
        for file in files_below(&git_dir) {
            let path = format!("/repo/{}", file.strip_prefix(&git_dir).unwrap().display());
            server.serve(&path, fs_err::read(&file).unwrap());
        }
        server.serve("/repo/info/refs?service=git-upload-pack", read(git_dir.join("info/refs")));
        commit
    };
    let fetch = |commit: &str, password: &str| {
        let remote = server.url("/repo").replace("//", &format!("//ann:{password}@"));
        read(
            origin
                .define_with(&format!("remote = '{remote}', commit = '{commit}'"))
                .fetch("@foo")
                .join("top"),
        )
    };
    let first = publish();
    assert_eq!(fetch(&first, "hush-1"), "top\nagain\n");
    assert_eq!(fetch(&publish(), "hush-2"), "top\nagain\nagain\n");
    server.requests();
    assert_eq!(fetch(&first, "hush-3"), "top\nagain\n");
    assert!(server.requests().is_empty());
    assert!(snapshot(&origin.workspace.cache).values().all(|text| !text.contains("hush")));
}

bazel_tests!(bazels_own_rule_is_served_and_gives_bazels_tree);
fn bazels_own_rule_is_served_and_gives_bazels_tree(bazel: &Bazel) {
    let origin = Origin::new();
    let mut served = Served::of(Origin { workspace: origin.workspace.with_bazel(bazel), ..origin });
    served
        .origin
        .shell("git clone -q . ../inner; git -c protocol.file.allow=always submodule -q add ../inner");
    served.origin.shell("git config --global core.autocrlf true");
    let commits = [served.origin.commit("true"), served.origin.commit("echo more > new")];
    let mut tree = PathBuf::new();
    let sent = [0, 1, 1].map(|index| {
        tree = served.define(&format!("commit = '{}', init_submodules = True", commits[index])).fetch("@foo");
        served.server.sent()
    });
    assert!(sent[0] > 2 * LARGE && sent[1] < SMALL && sent[2] == 0, "{sent:?}");
    assert_eq!(read(tree.join("inner/top")), "top\r\n");

    let workspace = &served.origin.workspace;
    workspace.bazel(&["fetch", "--repo=@foo"]).succeeds();
    let files = |root: &Path| -> BTreeMap<_, _> {
        snapshot(root)
            .into_iter()
            .filter(|(name, _)| !["REPO.bazel", "WORKSPACE"].contains(&&**name))
            .collect()
    };
    let theirs = workspace.bazel_output_base().join("external").join(tree.file_name().unwrap());
    assert!(served.server.sent() > LARGE && files(&tree) == files(&theirs));
}
