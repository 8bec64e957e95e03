//! `doctor`, and what happens when a Bazel does not keep its records as its release should.

use super::{bazel_fetch, fate, prewarm, relabelled, with_lookalike};
use crate::support::{Bazel, Workspace, bazel_tests, read};

bazel_tests!(the_trial_proves_the_hand_over);
fn the_trial_proves_the_hand_over(bazel: &Bazel) {
    let workspace = Workspace::new().with_bazel(bazel);
    workspace
        .file(".bazelrc", "build --noincompatible_no_attr_license //a:target --nested_set_depth_limit 99 --experimental_repo_remote_exec");
    let report = workspace.run(&["doctor", "--json"]).succeeds().json();
    assert_eq!(report["release"], bazel.release.version);
    assert_eq!(report["bazel_output_base"], workspace.bazel_output_base().to_str().unwrap());
    assert_eq!(report["trial"]["takes_trees"], true);
    assert_eq!(report["trial"]["takes_extension_results"], bazel.release.major > 7);
    assert!(!workspace.bazel_output_base().exists());
}

#[test]
fn it_names_all_that_is_in_the_way() {
    Workspace::new().run(&["doctor"]).exits_with(1).mentions("there is no bazel on the PATH");

    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.executable("tools/bazel", "#!/bin/sh\n").file("elsewhere/execroot/_main/bazel-out/file", "");
    let outputs = workspace.root.join("elsewhere/execroot/_main/bazel-out");
    std::os::unix::fs::symlink(outputs, workspace.root.join("bazel-out")).unwrap();
    workspace.file(
        ".bazelrc",
        "startup --digest_function blake3 --experimental_remote_repo_contents_cache\n\
         common --package_path=/a --experimental_builtins_bzl_path=b --remote_cache=grpc://127.0.0.1:1",
    );
    let mut outcome = workspace.run(&["doctor", "--nohand_over"]).exits_with(1);
    for named in [
        "The trial failed",
        "--digest_function",
        "--package_path",
        "--experimental_builtins_bzl_path",
        "--nohand_over",
        "remote repo contents cache",
        "tools/bazel in Bazel's place",
        "another output base",
    ] {
        outcome = outcome.mentions(named);
    }
}

#[test]
fn a_remote_contents_cache_that_bazel_fills_is_not_starved() {
    let workspace = with_lookalike(Workspace::new(), "9");
    workspace.shared_rule("shared", "ctx.file('BUILD')");
    let rc = "startup --experimental_remote_repo_contents_cache\ncommon --remote_cache=grpc://127.0.0.1:1";
    workspace.file(".bazelrc", rc);
    assert!(fate(&prewarm(&workspace, &["@shared"]), "shared").contains("remote repo contents cache"));
    workspace.file(".bazelrc", format!("{rc} --noremote_upload_local_results"));
    assert_eq!(fate(&prewarm(&workspace, &["@shared"]), "shared"), "contents_cache");
}

bazel_tests!(records_that_were_passed_over_are_noticed_once: bazel_9);
fn records_that_were_passed_over_are_noticed_once(bazel: &Bazel) {
    // The records of 9.3 cover the platform, and those of this program do not.
    let workspace = relabelled(Workspace::new(), bazel, "9.3.3");
    let count_run = format!("ctx.execute(['sh', '-c', 'echo >> {}'])", workspace.outside("runs").display());
    workspace.rule("first", &count_run).rule("second", &count_run);
    let runs = || read(workspace.outside("runs")).len();

    workspace.run(&["prewarm", "@first"]).succeeds().omits("passed over");
    bazel_fetch(&workspace, &["@first"]);
    assert_eq!(runs(), 2);
    workspace.bazel(&["shutdown"]).succeeds();

    workspace.run(&["prewarm", "@second"]).succeeds().mentions("passed over").mentions("another form");
    bazel_fetch(&workspace, &["@second"]);
    assert_eq!(runs(), 3);
    workspace.run(&["prewarm", "@first", "@second"]).succeeds().omits("passed over");
}

bazel_tests!(doctor_corrects_a_listed_format: bazel_9);
fn doctor_corrects_a_listed_format(bazel: &Bazel) {
    let workspace = relabelled(Workspace::new(), bazel, "9.2.0");
    let trial = workspace.run(&["doctor", "--json"]).succeeds().json()["trial"].take();
    assert_eq!(
        (&trial["format"]["hashes_platform"], &trial["lock_file_version"]),
        (&false.into(), &26.into())
    );
}
