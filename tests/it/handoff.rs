//! What `vendor` and `bazelrc` write. `with_bazel` checks that Bazel takes it.

use std::fs;

use crate::support::{Archive, Registry, Server, Workspace, read, snapshot, write};

#[test]
fn vendor_mends_what_is_stale() {
    let (server, workspace) = (Server::start(), Workspace::new());
    let registry = Registry::on(&server);
    registry.module("lib", "1.0", "", &[("x", "lib")]);
    let dep = "bazel_dep(name = 'lib', version = '1.0')\n";
    workspace.file("MODULE.bazel", dep).file(".bazelrc", format!("common {}", registry.flag()));
    let archive = Archive::of(&[("deep/x", "1")]).executable("tool", "").link("link", "deep/x");
    workspace
        .http_archive("a", &server.serve("/a.tar", archive.tar()), "")
        .rule("own", "ctx.file('x', 'old')");
    let vendor = workspace.root.join("vendor");

    workspace.run(&["vendor", "vendor"]).succeeds().mentions("3 written");
    assert_eq!(snapshot(&vendor.join("+http_archive+a")), snapshot(&workspace.fetch("@a")));
    assert!(!fs::metadata(vendor.join("lib+/x")).unwrap().permissions().readonly());
    assert!(read(vendor.join("VENDOR.bazel")).contains("pin(\"@@lib+\")\n"));
    assert!(read(vendor.join("_registries/127.0.0.1/registry/modules/lib/1.0/MODULE.bazel")).contains("lib"));

    write(vendor.join("lib+/x"), "edited");
    workspace.rule("own", "ctx.file('y', 'new')");
    workspace.run(&["vendor", "vendor"]).succeeds().mentions("2 written, 1 unchanged, 0 removed");
    assert_eq!(read(vendor.join("lib+/x")), "lib");
    assert_eq!(read(workspace.fetch("@lib").join("x")), "lib");
    assert_eq!(snapshot(&vendor.join("+make+own")).into_keys().collect::<Vec<_>>(), ["REPO.bazel", "y"]);

    workspace.file("MODULE.bazel", dep);
    workspace.run(&["vendor", "vendor", "@lib"]).succeeds().mentions("0 removed");
    workspace.run(&["vendor", "vendor"]).succeeds().mentions("2 removed");
    assert!(!vendor.join("+make+own").exists() && !read(vendor.join("VENDOR.bazel")).contains("own"));
}

#[test]
fn vendor_leaves_the_users_work_alone() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", "ctx.file('x', 'made')").file("vendor/+make+a/x", "mine");
    workspace.run(&["vendor", "vendor"]).fails().mentions("is in the way");
    let own_lines = "# Patched by hand.\npin('@@+make+a')";
    workspace.file("vendor/VENDOR.bazel", own_lines);
    for _ in 0..2 {
        workspace.run(&["vendor", "vendor"]).succeeds().mentions("Left out @@+make+a");
    }
    let file = read(workspace.root.join("vendor/VENDOR.bazel"));
    assert!(
        file.starts_with(own_lines)
            && file.matches("pin(").count() == 1
            && file.matches("BEGIN").count() == 1,
        "{file}"
    );
    assert_eq!(read(workspace.root.join("vendor/+make+a/x")), "mine");
}

#[test]
fn vendor_keeps_the_bytes_of_the_users_comments() {
    let workspace = Workspace::new();
    let path = workspace.root.join("vendor/VENDOR.bazel");
    // An editor saved these in Windows-1252.
    let (above, below) = (b"# caf\xe9\n", b"# \x93quoted\x94\n");
    write(&path, above);
    workspace.shared_rule("a", "ctx.file('x')").run(&["vendor", "vendor"]).succeeds();
    write(&path, [&fs::read(&path).unwrap()[..], below].concat());
    workspace.shared_rule("b", "ctx.file('x')").run(&["vendor", "vendor"]).succeeds();

    let file = fs::read(&path).unwrap();
    let shown = file.escape_ascii().to_string();
    assert!(file.starts_with(above) && file.ends_with(below), "{shown}");
    assert_eq!(shown.matches("pin(").count(), 2, "{shown}");
}

#[test]
fn vendored_links_hold_no_path_of_this_machine() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", "ctx.file('BUILD')\nctx.file('x', 'of a')").file("data", "of the workspace");
    let links = "ctx.file('x', 'own')\nctx.symlink('x', 'd/own')\nctx.symlink(Label('@a//:x'), 'd/other')\nctx.symlink(Label('//:data'), 'd/data')";
    workspace.rule("links", links).rule("placed", "ctx.file('x', str(ctx.path('.')))");
    workspace.run(&["vendor", "third/party"]).succeeds().mentions("Left out @@+make3+placed");
    let links = workspace.root.join("third/party/+make2+links/d");
    assert!(snapshot(&links).values().all(|link| link.starts_with("-> ../")), "{:?}", snapshot(&links));
    assert_eq!([read(links.join("own")), read(links.join("data"))], ["own", "of the workspace"]);
    assert_eq!(snapshot(&links)["other"], "-> ../../bazel-external/+make+a/x");
}

#[test]
fn bazelrc_keeps_a_path_in_one_word() {
    let workspace = Workspace::new().with_cache("a \"b\" #c");
    workspace.shared_rule("a", "ctx.file('x', '1')").rule("unshared", "ctx.file('x')");
    let lines = workspace.run(&["bazelrc"]).succeeds().omits("unshared=").stdout;
    // Without its comment, a line counts for repofetch as it does for Bazel.
    workspace.file(".bazelrc", lines.replace("# by repofetch bazelrc", ""));
    let outcome = workspace.run(&["fetch", "@a"]).succeeds().mentions("overridden");
    assert_eq!(read(outcome.paths()[0].join("x")), "1");
    workspace
        .run(&["bazelrc", "--noworkspace_rc", "--repository_cache=line\nbreak"])
        .fails()
        .mentions("line break")
        .omits("common");
}

#[test]
fn bazelrc_mends_its_own_lines() {
    let workspace = Workspace::new();
    workspace.file(".bazelrc", "try-import %workspace%/repos.rc");
    for text in ["old", "new"] {
        workspace.shared_rule("a", &format!("ctx.file('x', '{text}')"));
        workspace.file("repos.rc", workspace.run(&["bazelrc"]).succeeds().stdout);
        let overrides = workspace.run(&["bazelrc", "--json"]).succeeds().json();
        let folder = overrides["overrides"]["@@+make+a"].as_str().unwrap();
        assert!(read(workspace.root.join("repos.rc")).contains(folder));
        assert_eq!(read(format!("{folder}/x")), text);
    }
}

#[test]
fn vendor_mends_the_folder_that_the_rc_file_names_and_both_say_that_they_go_stale() {
    let workspace = Workspace::new();
    workspace.file(".bazelrc", "common --vendor_dir=vendor").shared_rule("a", "ctx.file('x', 'old')");
    workspace.run(&["bazelrc"]).succeeds().mentions("will not notice when these trees go stale");
    workspace.run(&["vendor", "vendor"]).succeeds().mentions("will not notice when these trees go stale");
    workspace.shared_rule("a", "ctx.file('x', 'new')");
    assert_eq!(read(workspace.fetch("@a").join("x")), "old");
    workspace.run(&["vendor", "vendor"]).succeeds();
    assert_eq!(read(workspace.fetch("@a").join("x")), "new");
}

#[test]
fn no_link_leaves_the_vendor_directory_for_this_machine() {
    let mut workspace = Workspace::new();
    let temporary = workspace.outside("tmp");
    workspace.set_env("TMPDIR", &temporary);
    write(temporary.join("bytecode/a.pyc"), "compiled");
    let links =
        format!("ctx.symlink('{0}/bytecode', 'cache')\nctx.symlink('{0}/gone', 'gone')", temporary.display());
    workspace
        .file("data", "of the workspace")
        .rule("copied", &format!("{links}\nctx.symlink(Label('//:data'), 'data')"));
    workspace.rule("system", "ctx.symlink('/usr/bin/env', 'env')");
    workspace.run(&["vendor", "../v"]).succeeds().mentions("its link env leads to /usr/bin/env");
    let tree = snapshot(&workspace.outside("v/+make+copied"));
    assert_eq!(Vec::from_iter(tree.keys()), ["REPO.bazel", "cache/a.pyc", "data"]);
    assert_eq!([&tree["cache/a.pyc"], &tree["data"]], ["compiled", "of the workspace"]);
    workspace.run(&["vendor", "../v"]).succeeds().mentions("0 written, 1 unchanged");
}

#[test]
fn vendor_tells_what_a_build_still_downloads_and_heeds_a_computed_ignore() {
    let (server, workspace) = (Server::start(), Workspace::new());
    workspace.http_archive("a", &server.serve("/a.tar", Archive::of(&[("x", "")]).tar()), "");
    workspace.run(&["vendor", "v"]).succeeds().omits("needs the network");

    let registry = Registry::on(&server);
    registry.module("lib", "1.0", "", &[("x", "lib")]);
    workspace.append("MODULE.bazel", "bazel_dep(name = 'lib', version = '1.0')\n");
    crate::mirror::read_a_page(&workspace, &server);
    workspace.file("w/VENDOR.bazel", "[ignore('@@+http_archive+' + name) for name in ['a']]\n");
    let outcome = workspace.run(&["vendor", "w", &registry.flag()]).succeeds().mentions("repofetch mirror");
    outcome.mentions("does not pin").mentions("downloads https://index.test/page/").mentions("/a.tar");
    assert!(!workspace.root.join("w/+http_archive+a").exists());
}
