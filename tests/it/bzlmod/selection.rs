//! Which versions are selected.

use super::{dep, selected, serve_tools_deps, workspace};
use crate::support::{Registry, Server};

#[test]
fn versions_that_lose_still_raise_others_but_are_dropped() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1.0", &(dep("c", "1.10") + &dep("only_old", "1")), &[]);
    registry.module("a", "2.0", "", &[]);
    registry.module("b", "1.0", &(dep("a", "2.0") + &dep("c", "1.9")), &[]);
    for (name, version) in [("c", "1.9"), ("c", "1.10"), ("c", "9"), ("only_old", "1")] {
        registry.module(name, version, "", &[]);
    }
    assert_eq!(selected(&workspace(&registry, &(dep("a", "1.0") + &dep("b", "1.0")))), "a@2.0 b@1.0 c@1.10");
}

#[test]
fn a_nodep_edge_raises_a_version_and_brings_nothing_in() {
    let server = Server::start();
    let registry = Registry::on(&server);
    let nodeps = "bazel_dep(name = 'c', version = '2', repo_name = None)\nbazel_dep(name = 'd', version = '1', repo_name = None)";
    registry.module(
        "a",
        "1",
        &format!("{nodeps}\nbazel_dep(name = 'e', version = '1', dev_dependency = True)"),
        &[],
    );
    registry.module("b", "1", &dep("c", "1"), &[]);
    registry.module("c", "1", "", &[]);
    registry.module("c", "2", "", &[]);
    assert_eq!(selected(&workspace(&registry, &(dep("a", "1") + &dep("b", "1")))), "a@1 b@1 c@2");
}

#[test]
fn compatibility_levels_count_until_the_release_that_dropped_them() {
    let server = Server::start();
    let registry = Registry::on(&server);
    serve_tools_deps(&registry);
    for level in ["1", "2"] {
        registry.module("c", level, "", &[]);
        let module = format!("module(name = 'c', version = '{level}', compatibility_level = {level})");
        server.serve(&format!("/registry/modules/c/{level}/MODULE.bazel"), module);
    }
    registry.module("strict", "1", &dep("c", "1"), &[]);
    registry.module("lenient", "1", "bazel_dep(name = 'c', version = '1', max_compatibility_level = 2)", &[]);

    let strict = workspace(&registry, &(dep("strict", "1") + &dep("c", "2")));
    strict.run(&["modules", "--bazel_version=8.5.0"]).fails().mentions("compatibility level 1");
    strict.run(&["modules", "--bazel_version=8.6.0"]).succeeds().mentions("c@2").omits("\nc@1");
    let nodep = "bazel_dep(name = 'c', version = '2', repo_name = None)";
    let raised = workspace(&registry, &(dep("lenient", "1") + nodep));
    raised.run(&["modules", "--bazel_version=8.4.2"]).succeeds().mentions("\nc@1");
    raised.run(&["modules", "--bazel_version=8.5.0"]).succeeds().mentions("\nc@2");
    let lenient = workspace(&registry, &(dep("lenient", "1") + &dep("c", "2")));
    lenient.run(&["modules", "--bazel_version=8.5.0"]).succeeds().mentions("c@2").omits("\nc@1");
}

#[test]
fn several_versions_round_up_to_those_allowed() {
    let server = Server::start();
    let registry = Registry::on(&server);
    for version in ["1", "2", "3"] {
        registry.module("c", version, "", &[]);
        registry.module(&format!("uses{version}"), "1", &dep("c", version), &[]);
    }
    let deps = dep("uses1", "1") + &dep("uses2", "1") + &dep("uses3", "1");
    let allow = |versions: &str| {
        workspace(
            &registry,
            &format!("{deps}multiple_version_override(module_name = 'c', versions = {versions})"),
        )
    };
    assert_eq!(selected(&allow("['2', '3']")), "c@2 c@3 uses1@1 uses2@1 uses3@1");
    assert!(allow("['2', '3']").fetch("@@c+2").join("MODULE.bazel").exists());
    allow("['1', '2']").run(&["modules"]).fails().mentions("needs c@3");
    allow("['3', '4']").run(&["modules"]).fails().mentions("c@4, which no module asks for");
}

#[test]
fn a_missing_module_is_told_with_who_needs_it() {
    let server = Server::start();
    let registry = Registry::on(&server);
    registry.module("a", "1", &dep("ghost", "4.2"), &[]);
    let outcome = workspace(&registry, &dep("a", "1")).run(&["modules"]).fails();
    outcome.mentions("ghost@4.2, needed by a@1, needed by the root module");
}
