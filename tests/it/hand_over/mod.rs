//! What `prewarm` gives Bazel: its own records, which it checks as it checks those that it wrote.

mod bazelisk;
mod doctor;
mod finding;
mod guards;
mod lock;
mod never_stale;
mod pins;
mod records;
mod same_tree;
mod sources;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use regex::Regex;
use serde_json::Value;

use crate::support::{Archive, Bazel, Outcome, Release, Workspace, write};

/// Returns a zip that carries what we read of a Bazel.
fn lookalike(label: &str) -> Vec<u8> {
    let files = [
        ("build-label.txt", label),
        ("embedded_tools/MODULE.bazel", "module(name = 'bazel_tools')"),
        ("embedded_tools/tools/origin.bzl", "ORIGIN = 'the text of Bazel'"),
        ("install_base_key", label),
    ];
    Archive::of(&files).zip()
}

/// Writes a program that looks like a Bazel, and that cannot be run.
fn write_lookalike(path: &Path, label: &str) {
    write(path, lookalike(label));
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// Like [`Workspace::with_bazel`], with a lookalike of that release.
fn with_lookalike(workspace: Workspace, release: &str) -> Workspace {
    let bazel = Bazel { release: Release::named(release), folder: workspace.outside("lookalike") };
    write_lookalike(&bazel.program(), &bazel.release.version);
    workspace.with_bazel(&bazel)
}

/// Like [`Workspace::with_bazel`], but we take that Bazel for the release `label`.
fn relabelled(workspace: Workspace, bazel: &Bazel, label: &str) -> Workspace {
    let workspace = workspace.with_bazel(bazel);
    let (install, renamed) = (bazel.folder.join("install"), workspace.outside("bazel-install"));
    write(renamed.join("build-label.txt"), label);
    for name in ["A-server.jar", "embedded_tools", "install_base_key"] {
        std::os::unix::fs::symlink(install.join(name), renamed.join(name)).unwrap();
    }
    let script = format!("#!/bin/sh\n# {}\nexec '{}' \"$@\"\n", renamed.display(), bazel.program().display());
    workspace.executable("launcher", script).file(".bazelversion", label);
    workspace.file(".repofetchrc", "common --bazel=./launcher");
    workspace
}

/// What `prewarm` says of Bazel.
#[track_caller]
fn prewarm(workspace: &Workspace, arguments: &[&str]) -> Value {
    let mut report = workspace.run(&[&["prewarm", "--json"], arguments].concat()).succeeds().json();
    report["platforms"][0]["bazel"].take()
}

/// Where Bazel will find a repository whose name ends so, or else why it will not.
#[track_caller]
fn fate(report: &Value, ending: &str) -> String {
    let all = ["done", "left"].into_iter().flat_map(|list| report[list].as_array().unwrap());
    let mut named = all.filter(|repo| repo["name"].as_str().unwrap().ends_with(ending));
    let fate = named.next().map_or(&report["reason"], |repo| repo.get("place").unwrap_or(&repo["reason"]));
    fate.as_str().unwrap_or_else(|| panic!("nothing of {ending} in {report}")).to_owned()
}

#[track_caller]
fn bazel_fetch(workspace: &Workspace, repos: &[&str]) -> Outcome {
    let repos = Vec::from_iter(repos.iter().map(|repo| format!("--repo={repo}")));
    workspace.bazel(&Vec::from_iter(["fetch"].into_iter().chain(repos.iter().map(String::as_str)))).succeeds()
}

/// The place in Bazel's output base of the repository whose name ends so.
#[track_caller]
fn tree_of_bazel(workspace: &Workspace, ending: &str) -> PathBuf {
    let members = fs::read_dir(workspace.bazel_output_base().join("external")).unwrap();
    members
        .map(|member| member.unwrap().path())
        .find(|path| path.to_str().unwrap().ends_with(ending))
        .unwrap()
}

/// Describes each member of Bazel's repositories whose names end so, as a build can tell it from another.
fn trees_of_bazel(workspace: &Workspace, endings: &[&str]) -> BTreeMap<String, String> {
    let external = workspace.bazel_output_base().join("external");
    let is_wanted = |path: &Path| endings.iter().any(|ending| path.to_str().unwrap().ends_with(&ending[1..]));
    let roots =
        fs::read_dir(&external).unwrap().map(|entry| entry.unwrap().path()).filter(|path| is_wanted(path));
    // Each checkout has its own paths, and Bazel 9.0 lets one use another's tree.
    let checkout =
        Regex::new(&format!(r"{}/\w+", workspace.outside("").to_str().unwrap().trim_end_matches('/')))
            .unwrap();
    let describe = |member: walkdir::DirEntry| {
        let name = member.path().strip_prefix(&external).unwrap().display().to_string();
        (
            name,
            checkout
                .replace_all(&describe_member(member.path(), member.depth() == 0), "CHECKOUT")
                .into_owned(),
        )
    };
    roots.flat_map(walkdir::WalkDir::new).map(Result::unwrap).map(describe).collect()
}

fn describe_member(path: &Path, is_root: bool) -> String {
    /// Archives in tests are older than this, and all that is written is newer.
    const RECENT: i64 = 1_700_000_000;
    let found = if is_root { path.metadata() } else { path.symlink_metadata() }.unwrap();
    let time = if found.mtime() < RECENT { found.mtime().to_string() } else { "recent".to_owned() };
    if found.is_symlink() {
        format!("-> {}", path.read_link().unwrap().display())
    } else if found.is_dir() {
        format!("directory {:o} {time}", found.mode())
    } else {
        let text = String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
        format!("{:o}, {} names, {time}: {text}", found.mode(), found.nlink())
    }
}
