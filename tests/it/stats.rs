//! What a run tells about itself: `stats`, `--profile`, and what `explain` says of a change.

use serde_json::Value;

use crate::support::{Archive, Server, Workspace, read};

#[test]
fn stats_tell_the_sources_and_the_chain_and_fill_the_jobs_summary() {
    let (mut first, server) = (Workspace::new(), Server::start());
    first.run(&["stats"]).succeeds().mentions("has not run");
    let tar = Archive::of(&[("BUILD", "")]).tar();
    first.http_archive("base", &server.serve("/a.tar", &tar), "");
    first.rule("top", "ctx.file('x', ctx.read(Label('@base//:BUILD')))").fetch("@top");
    let stats = first.run(&["stats", "--json"]).succeeds().json();
    assert_eq!(
        stats["last_run"]["sources"],
        serde_json::json!({ "rule": { "trees": 2, "bytes": tar.len() } })
    );
    assert_eq!(stats["last_run"]["slowest"].as_array().unwrap().len(), 2);
    assert_eq!(stats["last_run"]["longest_chain"].as_array().unwrap().last().unwrap()["name"], "@@+make+top");

    first.fetch("@base");
    let summary = first.outside("summary.md");
    first.set_env("GITHUB_STEP_SUMMARY", &summary);
    first.run(&["stats"]).succeeds().mentions("Last 30 days: 2 runs");
    assert!(read(&summary).contains("the cache") && !read(&summary).contains("Last 30 days"));
}

#[test]
fn a_profile_has_a_slice_for_each_repository_and_is_not_bazels_flag() {
    let workspace = Workspace::new();
    workspace.rule("foo", "ctx.file('x')").file(".bazelrc", "common --profile=bazels.json").fetch("@foo");
    assert!(!workspace.root.join("bazels.json").exists());
    workspace.run(&["fetch", "@foo", "--profile=ours.json"]).succeeds();
    let profile: Value = serde_json::from_str(&read(workspace.root.join("ours.json"))).unwrap();
    let is_foo =
        |event: &Value| event["name"] == "@@+make+foo" && event["ph"] == "X" && event["dur"].is_u64();
    assert!(profile["traceEvents"].as_array().unwrap().iter().any(is_foo), "{profile}");
}

#[test]
fn explain_gives_old_and_new_values_unless_they_may_be_secret() {
    let (first, server) = (Workspace::new(), Server::start());
    let second = first.checkout("second");
    let archive = server.serve("/a.tar", Archive::of(&[("v1/a", ""), ("v2/a", "")]).tar());
    first.http_archive("foo", &archive, "strip_prefix = 'v1', canonical_id = 'hunter2'").fetch("@foo");
    second.http_archive("foo", &archive, "strip_prefix = 'v2', canonical_id = 'other'");
    let explained = second.run(&["explain", "@foo"]).succeeds();
    explained
        .mentions(r#"strip_prefix was "v1", and is "v2""#)
        .mentions(r#"canonical_id was ***, and is "other""#);
}

#[test]
fn explain_follows_a_label_to_the_repository_behind_a_hub() {
    let workspace = Workspace::new();
    let names = r#"["pypi", "pypi_312_django_1a2b", "pypi_312_six_a", "pypi_311_six_b"]"#;
    let code = format!(
        "r = repository_rule(lambda ctx: ctx.file('BUILD'))\n\
         def _e(ctx):\n    [r(name = name) for name in {names}]\ne = module_extension(_e)\n"
    );
    workspace
        .file("e.bzl", code)
        .append("MODULE.bazel", "use_repo(use_extension('//:e.bzl', 'e'), 'pypi')\n");
    workspace.run(&["explain", "@pypi//django"]).succeeds().mentions("@@+e+pypi_312_django_1a2b is a miss");
    let either = workspace.run(&["explain", "@pypi//six:pkg"]).succeeds().mentions("@@+e+pypi is a miss");
    either.mentions("pypi_312_six_a").mentions("pypi_311_six_b");
    workspace.run(&["explain", "//app"]).exits_with(1).mentions("main repository");
}
