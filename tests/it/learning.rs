//! The launcher learns what a command needs, with no list in the workspace.

use serde_json::Value;

use crate::support::{Bazel, Workspace, bazel_tests, wait_until};

/// Runs a query through the launcher, and returns the run's statistics once Bazel's part is in them.
fn query(workspace: &Workspace, target: &str) -> Value {
    workspace.run(&["bazel", "--nosystem_rc", "query", &format!("deps({target})")]).succeeds();
    let last_run = || workspace.run(&["stats", "--json"]).succeeds().json()["last_run"].clone();
    wait_until("the launcher has seen Bazel end", || last_run()["bazel_fetched"].is_array());
    last_run()
}

fn fetched_by_bazel(run: &Value) -> Vec<&str> {
    let names = run["bazel_fetched"].as_array().unwrap().iter().map(|repo| repo["name"].as_str().unwrap());
    names.filter_map(|name| ["small", "large"].into_iter().find(|own| name.ends_with(own))).collect()
}

bazel_tests!(a_second_checkout_gets_what_the_same_targets_needed_in_the_first);
fn a_second_checkout_gets_what_the_same_targets_needed_in_the_first(bazel: &Bazel) {
    let first = Workspace::new().with_bazel(bazel);
    for name in ["small", "large"] {
        first.rule(name, "ctx.file('BUILD', 'exports_files([\"BUILD\"])')");
        first.file(format!("{name}/BUILD"), format!("filegroup(name = 'f', srcs = ['@{name}//:BUILD'])"));
    }
    let second = first.checkout("second").with_bazel(bazel);
    assert_eq!(fetched_by_bazel(&query(&first, "//small:f")), ["small"]);
    assert_eq!(fetched_by_bazel(&query(&first, "//large:f")), ["large"]);

    assert!(fetched_by_bazel(&query(&second, "//small:f")).is_empty());
    let trees = second.bazel_output_base().join("external").read_dir().unwrap().flatten();
    assert!(!trees.into_iter().any(|tree| tree.path().to_string_lossy().ends_with("large")));
}
