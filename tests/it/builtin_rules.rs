//! The files of `@bazel_tools`, but for `git_repository`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::{Archive, Served, Server, Workspace, read, snapshot, write};

const RULES: &str = "@bazel_tools//tools/build_defs/repo";

/// A workspace whose `@foo` is a call of `<file>%<rule>`.
fn calling(rule: &str, attributes: &str) -> Workspace {
    let (workspace, (file, rule)) = (Workspace::new(), rule.split_once('%').unwrap());
    let module =
        format!("make = use_repo_rule('{RULES}:{file}', '{rule}')\nmake(name = 'foo', {attributes})");
    workspace.file("MODULE.bazel", module);
    workspace
}

/// A workspace with a WORKSPACE file, where macros can be called.
fn calling_macro(function: &str, arguments: &str) -> Workspace {
    let (workspace, (file, function)) = (Workspace::new(), function.split_once('%').unwrap());
    fs_err::remove_file(workspace.root.join("MODULE.bazel")).unwrap();
    let text = format!("load('{RULES}:{file}', '{function}')\n{function}(name = 'foo', {arguments})");
    workspace.file("WORKSPACE", text).file(".bazelversion", "7.7.1");
    workspace
}

/// Defines `@foo` by a rule whose file starts with `loads`.
fn rule_with_loads(workspace: &Workspace, loads: &str, body: &str) {
    workspace.rule("foo", body);
    workspace.file("foo.bzl", format!("{loads}\n{}", read(workspace.root.join("foo.bzl"))));
}

fn pinned(file: &Served) -> String {
    format!("url = '{}', sha256 = '{}'", file.url, file.sha256)
}

fn diff(path: &str, old: &str, new: &str) -> String {
    format!("--- a/{path}\n+++ b/{path}\n@@ -1 +1 @@\n-{old}\n+{new}\n")
}

fn is_executable(path: &Path) -> bool {
    fs_err::metadata(path).unwrap().permissions().mode() & 0o100 != 0
}

#[test]
fn http_archive_takes_its_steps_in_order() {
    let server = Server::start();
    let archive = server.serve("/archive", Archive::of(&[("p/a", "archive\n")]).zip());
    let overlay = server.serve("/overlay", "overlay\n");
    let remote = server.serve("/remote.patch", diff("lib/a", "overlay", "remote"));
    let attributes = format!(
        "type = 'zip', strip_prefix = 'p', add_prefix = 'lib', build_file = '//:foo.BUILD',
        remote_file_urls = {{'lib/a': ['{}']}}, remote_file_integrity = {{'lib/a': '{}'}},
        remote_patches = {{'{}': '{}'}}, remote_patch_strip = 1,
        patches = ['//:local.patch'], patch_strip = 1,
        patch_cmds = ['cp lib/a copy'], patch_cmds_win = ['exit 1'], files = {{'lib/a': '//:last'}}",
        overlay.url,
        overlay.integrity(),
        remote.url,
        remote.integrity(),
    );
    let workspace = Workspace::new();
    workspace
        .file("local.patch", diff("lib/a", "remote", "local"))
        .file("foo.BUILD", "# b")
        .file("last", "last");
    let folder = workspace.http_archive("foo", &archive, &attributes).fetch("@foo");
    assert_eq!(
        ["copy", "lib/a", "BUILD.bazel"].map(|path| read(folder.join(path))),
        ["local\n", "last", "# b"]
    );
    assert!(!folder.join(".tmp_remote_patches").exists());
}

#[test]
fn a_plain_archive_depends_on_nothing_of_the_machine() {
    let server = Server::start();
    let archive = server.serve("/a.tar", Archive::of(&[("a", "")]).tar());
    let workspace = Workspace::new();
    write(workspace.home.join(".netrc"), "machine 127.0.0.1 login ann password pw");
    let folder = workspace.http_archive("foo", &archive, "build_file_content = '#'").fetch("@foo");
    let metadata = read(folder.canonicalize().unwrap().with_extension("metadata"));
    assert!(metadata.split_whitespace().collect::<String>().contains(r#""inputs":[]"#), "{metadata}");
}

#[test]
fn any_download_without_a_checksum_keeps_an_archive_unshared() {
    let server = Server::start();
    let archive = server.serve("/a.tar", Archive::of(&[("a", "old\n")]).tar());
    let patch = server.serve("/p", diff("a", "old", "new"));
    for attribute in [
        "remote_patches = {URL: ''}, remote_patch_strip = 1",
        "remote_file_urls = {'b': [URL]}",
        "remote_module_file_urls = [URL]",
    ] {
        let workspace = Workspace::new();
        write(workspace.outside("p"), diff("a", "old", "new"));
        let url = format!("'file://{}'", workspace.outside("p").display());
        workspace.http_archive("foo", &archive, &attribute.replace("URL", &url));
        let outcome = workspace.run(&["fetch", "@foo"]).succeeds().mentions(&patch.integrity());
        assert!(!outcome.paths()[0].canonicalize().unwrap().starts_with(&workspace.cache));
    }
}

#[test]
fn patches_reach_the_registrys_module_file_from_bazel_8_5() {
    let server = Server::start();
    let archive = server.serve("/a.tar", Archive::of(&[("MODULE.bazel", "# same\n")]).tar());
    let module = server.serve("/MODULE.bazel", "# same\n");
    let attributes = format!(
        "remote_module_file_urls = ['{}'], remote_module_file_integrity = '{}', patch_cmds = ['echo >> MODULE.bazel']",
        module.url,
        module.integrity(),
    );
    for (release, expected) in [("8.4.2", "# same\n"), ("8.5.0", "# same\n\n")] {
        let workspace =
            calling_macro("http.bzl%http_archive", &format!("{}, {attributes}", pinned(&archive)));
        assert_eq!(
            read(workspace.file(".bazelversion", release).fetch("@foo").join("MODULE.bazel")),
            expected
        );
    }
}

#[test]
fn a_patch_tool_gets_its_arguments_as_text_and_sees_edits() {
    let server = Server::start();
    let archive = server.serve("/a.tar", Archive::of(&[("a", "")]).tar());
    let workspace = Workspace::in_folder_named("a $name; ");
    let tool = r#"patch_tool = 'sh -c \'(printf "%s|" "$@"; cat) > out\' tool'"#;
    workspace.http_archive(
        "foo",
        &archive,
        &format!("{tool}, patch_args = [\"'$(a)' b\"], patches = ['//:p']"),
    );
    for patch in ["first", "second"] {
        assert_eq!(
            read(workspace.file("p", patch).fetch("@foo").join("out")),
            format!("-p0|'$(a)' b|{patch}")
        );
    }
}

#[test]
fn http_file_writes_the_build_file_of_its_release() {
    let server = Server::start();
    let file = server.serve("/f", "text");
    let attributes = format!("{}, downloaded_file_path = 'd/a\"b', executable = True", pinned(&file));
    for (release, export) in [("7.7.1", ""), ("9.1.0", "exports_files([\"d/a\\\"b\"])\n\n")] {
        let workspace = calling_macro("http.bzl%http_file", &attributes);
        let folder = workspace.file(".bazelversion", release).fetch("@foo");
        let package = "package(default_visibility = [\"//visibility:public\"])\n\n";
        let group = "filegroup(\n    name = \"file\",\n    srcs = [\"d/a\\\"b\"],\n)\n";
        assert_eq!(read(folder.join("file/BUILD")), [package, export, group].concat());
        assert_eq!(read(folder.join("WORKSPACE")), "workspace(name = \"foo\")");
        assert!(is_executable(&folder.join("file/d/a\"b")));
    }
}

#[test]
fn http_file_refuses_paths_that_leave_or_that_it_needs() {
    let server = Server::start();
    let file = pinned(&server.serve("/f", "text"));
    for path in ["../../foo2", "BUILD", "../WORKSPACE", "", ".."] {
        let workspace = calling("http.bzl%http_file", &format!("{file}, downloaded_file_path = '{path}'"));
        workspace.run(&["fetch", "@foo"]).fails().mentions("downloaded_file_path cannot be");
    }
    assert!(server.requests().is_empty());
}

#[test]
fn http_jar_declares_an_import() {
    let server = Server::start();
    let attributes = format!("{}, downloaded_file_name = 'a.jar'", pinned(&server.serve("/f", "jar")));
    let workspace = calling("http.bzl%http_jar", &attributes);
    let tree = snapshot(&workspace.fetch("@foo").join("jar"));
    assert_eq!(tree["a.jar"], "jar");
    assert!(tree["BUILD"].starts_with("load(\"@rules_java//java:java_import.bzl\", \"java_import\")\n"));
    assert!(tree["BUILD"].contains("java_import(\n  name = 'jar',\n  jars = [\"a.jar\"],\n"));
}

#[test]
fn a_maven_artifact_comes_with_its_sources_and_targets() {
    let server = Server::start();
    let jar = server.serve("/m/org/x/lib/1.0/lib-1.0-linux.jar", "jar");
    let sources = server.serve("/m/org/x/lib/1.0/lib-1.0-sources.jar", "sources");
    let arguments = format!(
        "artifact = 'org.x:lib:jar:linux:1.0', server_urls = ['{}'], fetch_sources = True, deps = ['@a'],
        artifact_sha256 = '{}', srcjar_sha256 = '{}', testonly_ = True",
        server.url("/m/"),
        jar.sha256,
        sources.sha256,
    );
    let mut workspace = calling_macro("jvm.bzl%jvm_maven_import_external", &arguments);
    let tree = snapshot(&workspace.fetch("@foo"));
    assert_eq!([&tree["lib-1.0-linux.jar"], &tree["lib-1.0-src.jar"]], ["jar", "sources"]);
    let expected = r#"# DO NOT EDIT: generated by jvm_import_external()

package(default_visibility = ["//visibility:public"])

licenses(["none"])

java_import(
    name = "foo",
    jars = ["lib-1.0-linux.jar"],
    srcjar = "lib-1.0-src.jar",
    testonly = True,
    deps = ["@a"],
    tags = ["maven_coordinates=org.x:lib:jar:linux:1.0"],
)
"#;
    assert_eq!(tree["BUILD"], expected);
    assert!(tree["jar/BUILD"].contains("actual = \"//:foo\""));

    workspace.set_env("BAZEL_JVM_FETCH_SOURCES", "false");
    assert!(!workspace.fetch("@foo").join("lib-1.0-src.jar").exists());
}

#[test]
fn the_java_and_android_macros_name_their_rules() {
    let server = Server::start();
    let (jar, aar) = (server.serve("/a.jar", "jar"), server.serve("/g/a/1/a-1.aar", "aar"));
    for (function, arguments, call) in [
        (
            "java.bzl%java_import_external",
            format!("jar_urls = ['{}'], jar_sha256 = '{}'", jar.url, jar.sha256),
            "java_import(\n    name = \"foo\",\n    jars = [\"a.jar\"],\n)",
        ),
        (
            "android.bzl%aar_maven_import_external",
            format!(
                "artifact = 'g:a:1', server_urls = ['{}'], aar_sha256 = '{}'",
                server.url(""),
                aar.sha256
            ),
            "aar_import(\n    name = \"foo\",\n    aar = \"a-1.aar\",\n)",
        ),
    ] {
        assert!(read(calling_macro(function, &arguments).fetch("@foo").join("BUILD")).contains(call));
    }
}

#[test]
fn local_repositories_follow_their_folder_and_leave_it_alone() {
    let workspace = calling("local.bzl%local_repository", "path = 'near'");
    workspace.run(&["fetch", "@foo"]).fails().mentions("is not a directory");
    let folder = workspace.file("near/REPO.bazel", "").fetch("@foo");
    assert_eq!(folder.canonicalize().unwrap(), workspace.root.join("near"));

    for (attribute, expected) in [("build_file = '//:foo.BUILD'", "# file"), ("build_file_content = ''", "")]
    {
        let workspace = calling("local.bzl%new_local_repository", &format!("path = 'near', {attribute}"));
        workspace.file("foo.BUILD", "# file").file("near/BUILD.bazel", "# own").fetch("@foo");
        let folder = workspace.file("near/added", "new").fetch("@foo");
        assert_eq!([read(folder.join("BUILD.bazel")), read(folder.join("added"))], [expected, "new"]);
        assert_eq!(
            snapshot(&workspace.root.join("near")).into_values().collect::<Vec<_>>(),
            ["# own", "new"]
        );
    }
}

#[test]
fn any_layout_and_encoding_of_a_netrc_file_gives_its_logins() {
    let gaps = [" ", "\t", "\n", "\r\n", "\n\n  ", "\n# machine a password no\n"];
    let values = ["login", "machine", "default", "macdef", "x#", "пароль", "two  words", "a\"b", "\\"];
    let mut random = fastrand::Rng::with_seed(1);
    let (workspace, mut expected) = (Workspace::new(), Vec::new());
    for index in 0..100 {
        let [login, password] = [(); 2].map(|()| values[random.usize(..values.len())]);
        let mut text = ["", "\u{feff}"][random.usize(..2)].to_owned();
        for word in ["default", "login", "guest", "machine", "a", "login", login, "password", password] {
            let quote = if word.contains(' ') { "\"" } else { "" };
            text.extend([quote, word, quote, gaps[random.usize(..gaps.len())]]);
        }
        let marked = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
        let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        workspace.file(format!("netrc/{index}"), if random.bool() { utf16 } else { text.into_bytes() });
        expected
            .push(serde_json::json!({"": {"login": "guest"}, "a": {"login": login, "password": password}}));
    }
    let read_each = "[read_netrc(ctx, ctx.workspace_root.get_child('netrc', str(i))) for i in range(100)]";
    let loads = format!("load('{RULES}:utils.bzl', 'read_netrc')");
    rule_with_loads(&workspace, &loads, &format!("ctx.file('out', json.encode({read_each}))"));
    let parsed: Vec<serde_json::Value> =
        serde_json::from_str(&read(workspace.fetch("@foo").join("out"))).unwrap();
    assert_eq!(parsed, expected);
}

#[test]
fn a_netrc_file_fills_the_header_and_its_mistakes_show_no_password() {
    let server = Server::start();
    let archive = server.serve("/a.tar", Archive::of(&[("a", "")]).tar());
    let fetch_with = |netrc: &str| {
        let workspace = Workspace::new();
        write(workspace.home.join(".netrc"), netrc);
        workspace.http_archive("foo", &archive, "").run(&["fetch", "@foo"])
    };
    for (netrc, header) in [
        ("machine 127.0.0.1 login ann password voilà # mine", "Basic YW5uOnZvaWzDoA=="),
        ("macdef init\nany words\n\nmachine 127.0.0.1 password token", "Bearer token"),
    ] {
        fetch_with(netrc).succeeds();
        assert_eq!(server.requests()[0].headers["authorization"], header);
    }
    fetch_with("\nmachine a password be hush").fails().mentions(".netrc:2").omits("hush");
}

#[test]
fn the_files_for_other_rulesets_load() {
    let workspace = Workspace::new();
    let loads = "
load('@bazel_tools//tools/build_defs/cc:action_names.bzl', 'CPP_COMPILE_ACTION_NAME')
load('@bazel_tools//tools/build_defs/hash:hash.bzl', 'tools')
load('@bazel_tools//tools/cpp:cc_toolchain_config_lib.bzl', 'feature')
load('@bazel_tools//tools/cpp:lib_cc_configure.bzl', 'execute', 'get_env_var', 'split_escaped')
load('@bazel_tools//tools/cpp:toolchain_utils.bzl', 'use_cpp_toolchain')
load('@bazel_tools//tools/cpp:windows_cc_configure.bzl', 'find_vc_path')
load('@bazel_tools//tools/jdk:toolchain_utils.bzl', 'find_java_toolchain')
load('@bazel_tools//tools/osx:xcode_configure.bzl', 'run_xcode_locator')
load('@bazel_tools//tools/python:srcs_version.bzl', 'find_requirements')
load('@bazel_tools//tools/python:toolchain.bzl', 'py_runtime_pair')
load('@bazel_tools//tools/sh:sh_configure.bzl', 'sh_configure')
build_rule = rule(lambda ctx: None, attrs = tools, toolchains = use_cpp_toolchain())";
    let values = "[CPP_COMPILE_ACTION_NAME, feature('f', enabled = True).name, get_env_var(ctx, 'USER'), \
                  execute(ctx, ['echo', 'said'])] + split_escaped('a%:b::c%%', ':')";
    rule_with_loads(&workspace, loads, &format!("ctx.file('out', '|'.join({values}))"));
    assert_eq!(read(workspace.fetch("@foo").join("out")), "c++-compile|f|test|said|a:b||c%");

    rule_with_loads(&workspace, loads, "find_vc_path(ctx)");
    workspace.run(&["fetch", "@foo"]).fails().mentions("find_vc_path is not available");
}
