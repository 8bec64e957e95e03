//! Our records against those that Bazel wrote, for every kind of attribute and input.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{bazel_fetch, fate, prewarm, relabelled, with_lookalike};
use crate::support::{Bazel, Outcome, Release, Workspace, bazel_tests, read, write};

const REPOS: [&str; 6] = ["@plain", "@direct", "@defaults", "@everything", "@reader", "@alias"];

/// One flag of each type, none of which changes a tree.
const FLAGS: &str = "common --noincompatible_no_attr_license --max_computation_steps 4000000000000
common --nested_set_depth_limit=9 --repositories_without_autoloads=b,a,b
common --repo_env=READ='a b\\\\c' --repo_env=DECLARED=
";

/// By the name of the marker, its lines. Their order is not the same in all releases.
type Records = BTreeMap<String, BTreeSet<String>>;

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/hand-over").join(name)
}

fn workspace() -> Workspace {
    let workspace = Workspace::new();
    Outcome::of(Command::new("cp").arg("-R").arg(sample("workspace/.")).arg(&workspace.root)).succeeds();
    workspace.file(".bazelrc", FLAGS);
    workspace
}

fn markers(workspace: &Workspace) -> Records {
    let files =
        std::fs::read_dir(workspace.bazel_output_base().join("external")).unwrap().map(Result::unwrap);
    let is_ours = |name: &String| name.starts_with("@+") || name.starts_with("@_main~");
    let record = |file: std::fs::DirEntry| {
        let name = file.file_name().into_string().ok().filter(is_ours)?;
        Some((name, read(file.path()).lines().map(str::to_owned).collect()))
    };
    files.filter_map(record).collect()
}

fn recorded(release: &Release) -> Records {
    let text = read(sample(&format!("records/{}.txt", release.version)));
    let record = |text: &str| {
        let (name, lines) = text.split_once('\n').unwrap();
        (name.to_owned(), lines.lines().map(str::to_owned).collect())
    };
    text.split("\n\n").map(record).collect()
}

#[test]
fn we_write_the_records_that_bazel_wrote() {
    for release in ["7", "8", "9"] {
        let workspace = with_lookalike(workspace(), release);
        prewarm(&workspace, &REPOS);
        assert_eq!(markers(&workspace), recorded(&Release::named(release)), "in Bazel {release}");
    }
}

bazel_tests!(bazel_writes_those_records);
fn bazel_writes_those_records(bazel: &Bazel) {
    let workspace = workspace().with_bazel(bazel);
    bazel_fetch(&workspace, &REPOS);
    let written = markers(&workspace);
    if std::env::var_os("REPOFETCH_RECORD").is_some() {
        let text = |(name, lines): (&String, &BTreeSet<String>)| {
            let (hash, inputs): (Vec<_>, Vec<_>) =
                lines.iter().cloned().partition(|line| !line.contains(' '));
            format!("{name}\n{}\n", [hash, inputs].concat().join("\n"))
        };
        let path = sample(&format!("records/{}.txt", bazel.release.version));
        write(path, Vec::from_iter(written.iter().map(text)).join("\n"));
    }
    assert_eq!(written, recorded(&bazel.release));
}

bazel_tests!(the_probe_finds_the_format_of_a_release_that_is_not_listed: bazel_7_4_1, bazel_7_6_1);
fn the_probe_finds_the_format_of_a_release_that_is_not_listed(bazel: &Bazel) {
    let (ours, theirs) = (workspace().with_bazel(bazel), workspace().with_bazel(bazel));
    assert_eq!(fate(&prewarm(&ours, &REPOS), "everything"), "output_base");
    bazel_fetch(&theirs, &REPOS);
    assert_eq!(markers(&ours), markers(&theirs));
}

bazel_tests!(the_probe_agrees_with_the_list: bazel_8, bazel_9);
fn the_probe_agrees_with_the_list(bazel: &Bazel) {
    let workspace = relabelled(workspace(), bazel, &format!("{}.99.0", bazel.release.major));
    workspace.shared_rule("shared", "ctx.file('BUILD')");

    let report = prewarm(&workspace, &[&["@shared"], &REPOS[..]].concat());
    assert_eq!(
        fate(&report, "shared"),
        if bazel.release.major == 8 { "output_base" } else { "contents_cache" }
    );
    let mut ours = markers(&workspace);
    ours.retain(|name, _| !name.contains("shared"));
    assert_eq!(ours, recorded(&bazel.release));
}
