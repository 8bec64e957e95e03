//! `mirror`, and `--listed`. `with_bazel` checks that Bazel builds from a mirror.

use std::fs;
use std::path::Path;

use crate::support::{Archive, Registry, Server, Workspace, files_below, read, write};

/// Serves the files of a mirror, as any web server would.
pub fn serve_directory(server: &Server, directory: &Path) {
    for file in files_below(directory) {
        let path = format!("/{}", file.strip_prefix(directory).unwrap().display());
        server.serve(path.strip_suffix("index.html").unwrap_or(&path), fs::read(&file).unwrap());
    }
}

/// An extension that reads a page without a checksum. Plain `http` needs one, so the config leads there.
pub fn read_a_page(workspace: &Workspace, server: &Server) {
    server.serve("/page/", "of the index");
    workspace.append(
        workspace.downloader_config.to_str().unwrap(),
        &format!("rewrite index.test/(.*) {}$1\n", server.url("/")),
    );
    let extension = "\
word = repository_rule(lambda ctx: [ctx.file('BUILD'), ctx.file('x', ctx.attr.word), None][2], attrs = {'word': attr.string()})
def _impl(ctx):
    ctx.download('https://index.test/page/', 'page')
    word(name = 'page', word = ctx.read('page'))
    return ctx.extension_metadata(reproducible = True)
pages = module_extension(_impl)
";
    workspace
        .file("pages.bzl", extension)
        .append("MODULE.bazel", "use_repo(use_extension('//:pages.bzl', 'pages'), 'page')\n");
}

#[test]
fn a_mirror_on_a_web_server_is_all_that_an_empty_machine_needs() {
    let (workspace, origin, mirror) = (Workspace::new(), Server::start(), Server::start());
    let registry = Registry::on(&origin);
    registry.module("lib", "1.0", "", &[("x", "lib")]);
    workspace
        .file("MODULE.bazel", "bazel_dep(name = 'lib', version = '1.0')\n")
        .file(".bazelrc", format!("common {}", registry.flag()));
    for version in ["1", "2"] {
        let archive = origin
            .serve(&format!("/get.tar?v={version}&token=hunter2"), Archive::of(&[("x", version)]).tar());
        workspace.http_archive(&format!("v{version}"), &archive, "");
    }
    read_a_page(&workspace, &origin);
    // What the cache and the output base have must not hide a download.
    workspace.run(&["fetch"]).succeeds();

    let directory = workspace.outside("mirror");
    let made = workspace
        .run(&["mirror", "../mirror"])
        .succeeds()
        .mentions("no checksum for https://index.test/page/");
    assert_eq!(
        made.mentions("Serve the directory at http://127.0.0.1:").stdout.trim(),
        format!("--downloader_config={}/_downloader.cfg", directory.display())
    );
    let flag = workspace.run(&["mirror", "../mirror", "--url", &mirror.url("")]).succeeds().stdout;
    assert!(!read(directory.join("_downloader.cfg")).contains("hunter2"));
    serve_directory(&mirror, &directory);
    drop(origin);

    let empty = workspace.checkout("empty").with_cache("empty.cache");
    write(&empty.downloader_config, "");
    let trees = empty.run(&["fetch", "@lib", "@v1", "@v2", "@page", flag.trim()]).succeeds().paths();
    assert_eq!(
        Vec::from_iter(trees.iter().map(|tree| read(tree.join("x")))),
        ["lib", "1", "2", "of the index"]
    );
}

#[test]
fn a_check_lists_what_is_missing_or_damaged_and_writes_nothing() {
    let (workspace, server) = (Workspace::new(), Server::start());
    let define = |name: &str| {
        workspace.http_archive(
            name,
            &server.serve(&format!("/{name}.tar"), Archive::of(&[("x", name)]).tar()),
            "",
        )
    };
    define("a").run(&["mirror", "m", "--check"]).exits_with(1).mentions("a.tar");
    assert!(!workspace.root.join("m").exists());
    workspace.run(&["mirror", "m"]).succeeds().mentions("--repository_cache=m/_cache");
    workspace.run(&["mirror", "m", "--check"]).succeeds();

    let host = server.url("").replace("http://", "");
    write(workspace.root.join(format!("m/{host}/a.tar")), "damaged");
    let lacking = define("b").run(&["mirror", "m", "--check"]).exits_with(1).stdout;
    assert_eq!(lacking, format!("{host}/a.tar\n{host}/b.tar\n"));
    workspace.run(&["mirror", "m"]).succeeds().mentions("2 files written");
    workspace.run(&["mirror", "m", "--check"]).succeeds();
}

#[test]
fn every_command_that_takes_names_takes_the_list() {
    let workspace = Workspace::new();
    workspace.shared_rule("wanted", "ctx.file('x')").rule("broken", "fail('it is broken')");
    workspace.run(&["fetch", "--listed"]).exits_with(2).mentions("repofetch learn");
    workspace.file("repofetch.repos", "@wanted\ngone+\n");
    for command in [
        &["fetch"][..],
        &["list"],
        &["explain"],
        &["downloads"],
        &["bazelrc"],
        &["vendor", "v"],
        &["mirror", "m"],
        &["prewarm"],
    ] {
        workspace.run(&[command, &["--listed"]].concat()).succeeds().mentions("gone+").omits("broken");
    }
    workspace.run(&["run", "--listed", "--", "true"]).succeeds();
    workspace.run(&["fetch", "--listed", "@wanted"]).exits_with(2);

    workspace.append("repofetch.repos", "@broken\n");
    workspace.run(&["prewarm"]).succeeds().mentions("it is broken");
    workspace.run(&["prewarm", "--listed"]).exits_with(1).mentions("it is broken");
}
