//! What `prewarm` gives Bazel: its own records, which it checks as it checks those that it wrote.

mod finding;
mod guards;
mod never_stale;
mod pins;
mod records;
mod sources;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::Value;

use crate::support::{Archive, Bazel, Outcome, Release, Workspace, write};

/// Writes a program that carries what we read of a Bazel, and that cannot be run.
fn write_lookalike(path: &Path, label: &str) {
    let files = [
        ("build-label.txt", label),
        ("embedded_tools/MODULE.bazel", "module(name = 'bazel_tools')"),
        ("embedded_tools/tools/origin.bzl", "ORIGIN = 'the text of Bazel'"),
        ("install_base_key", label),
    ];
    write(path, Archive::of(&files).zip());
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// Like [`Workspace::with_bazel`], with a lookalike of that release.
fn with_lookalike(workspace: Workspace, release: &str) -> Workspace {
    let bazel = Bazel { release: Release::named(release), folder: workspace.outside("lookalike") };
    write_lookalike(&bazel.program(), &bazel.release.version);
    workspace.with_bazel(&bazel)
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

/// Each file of Bazel's repositories whose names end so, with its text, and with `*` if it can be run.
fn trees_of_bazel(workspace: &Workspace, endings: &[&str]) -> BTreeMap<String, String> {
    let external = workspace.bazel_output_base().join("external");
    let is_wanted = |path: &Path| endings.iter().any(|ending| path.to_str().unwrap().ends_with(&ending[1..]));
    let roots =
        fs::read_dir(&external).unwrap().map(|entry| entry.unwrap().path()).filter(|path| is_wanted(path));
    let members = roots.flat_map(|root| walkdir::WalkDir::new(root).follow_links(true)).map(Result::unwrap);
    let describe = |member: walkdir::DirEntry| {
        let mark = if member.path().metadata().unwrap().permissions().mode() & 0o100 == 0 { "" } else { "*" };
        let name = member.path().strip_prefix(&external).unwrap().display();
        (format!("{name}{mark}"), String::from_utf8_lossy(&fs::read(member.path()).unwrap()).into_owned())
    };
    members.filter(|member| member.file_type().is_file()).map(describe).collect()
}
