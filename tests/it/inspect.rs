//! `list`, `modules`, `graph`, `explain`, `downloads` and `fetch --check_reproducible`.

use crate::support::{Archive, Outcome, Registry, Server, Workspace, peer, read};

fn with_modules(server: &Server) -> Workspace {
    let (workspace, registry) = (Workspace::new(), Registry::on(server));
    let dep = |name: &str, version: &str| format!("bazel_dep(name = '{name}', version = '{version}')\n");
    registry.module("leaf", "1.0", "", &[]);
    registry.module("base", "1.0", "", &[]);
    registry.module("base", "2.0", &dep("leaf", "1.0"), &[]);
    registry.module("mid", "1.0", &dep("base", "2.0"), &[]);
    workspace
        .file("MODULE.bazel", format!("module(name = 'top')\n{}{}", dep("mid", "1.0"), dep("base", "1.0")));
    workspace.file(".bazelrc", format!("common {}", registry.flag()));
    workspace
}

#[test]
fn modules_and_graph_show_what_was_selected() {
    let server = Server::start();
    let workspace = with_modules(&server);
    assert_eq!(workspace.run(&["modules"]).succeeds().stdout, "base@2.0\nleaf@1.0\nmid@1.0\n");
    let tree = "top (root)\n├── mid@1.0\n│   └── base@2.0 *\n└── base@2.0\n    └── leaf@1.0\n";
    assert_eq!(workspace.run(&["graph"]).succeeds().stdout, tree);
    let graph = workspace.run(&["graph", "--json"]).succeeds().json();
    assert_eq!(graph["modules"][0]["needs"], serde_json::json!(["@@mid+", "@@base+"]));
    assert!(server.requested_paths().iter().all(|path| path.starts_with("/registry/")));

    workspace.file("fork/MODULE.bazel", "module(name = 'leaf')");
    workspace.run(&["modules", "--override_module=leaf=fork"]).succeeds().mentions("leaf@_\n");
}

#[test]
#[ignore = "needs Graphviz"]
fn graphviz_reads_the_graph() {
    let server = Server::start();
    let workspace = with_modules(&server);
    workspace.file("graph.dot", workspace.run(&["graph", "--dot"]).succeeds().stdout);
    let plain = Outcome::of(workspace.program(peer("dot")).args(["-Tplain", "graph.dot"]))
        .succeeds()
        .mentions("\"leaf@1.0\"")
        .stdout;
    assert_eq!(plain.lines().filter(|line| line.starts_with("edge ")).count(), 4);
}

#[test]
fn list_tells_what_a_fetch_would_find_and_fetches_nothing() {
    let workspace = Workspace::new();
    workspace.shared_rule("a", "ctx.file('x')").rule("b", "ctx.file('x')").shared_rule("c", "fail('it ran')");
    workspace.run(&["fetch", "@a", "@b"]).succeeds();
    let listed = workspace.run(&["list"]).succeeds().stdout;
    let rows: Vec<_> =
        listed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(rows, ["hit @@+make+a @a make", "up to date @@+make2+b @b make", "miss @@+make3+c @c make"]);

    workspace.file("c.bzl", "syntax error");
    let listed = workspace.run(&["list", "--json"]).fails().json();
    assert_eq!(
        (&listed["repositories"][0]["state"], &listed["repositories"][2]["state"]),
        (&"hit".into(), &"error".into())
    );
}

const RULE: &str = r#"
load("//:helper.bzl", "SUFFIX")
def _impl(ctx):
    ctx.file("x", ctx.read(Label("//:data")) + ctx.getenv("READ", "") + SUFFIX)
    return ctx.repo_metadata(reproducible = True)
make = repository_rule(_impl, attrs = {"size": attr.int(), "colour": attr.string()}, environ = ["DECLARED"])
"#;

#[track_caller]
fn differences(workspace: &Workspace, flags: &[&str]) -> Vec<String> {
    let json = workspace.run(&[&["explain", "@a", "--json"], flags].concat()).succeeds().json();
    assert_eq!(json["repositories"][0]["state"], "miss");
    serde_json::from_value(json["repositories"][0]["nearest"]["differences"].clone()).unwrap()
}

#[test]
fn explain_names_what_differs() {
    let workspace = Workspace::new();
    let module = "make = use_repo_rule('//:rule.bzl', 'make')\nmake(name = 'a', size = 1, colour = 'red')";
    workspace
        .file("MODULE.bazel", module)
        .file("rule.bzl", RULE)
        .file("helper.bzl", "SUFFIX = ''")
        .file("data", "1");
    workspace.run(&["explain", "@a"]).succeeds().mentions("is a miss: neither").mentions("size = 1");
    workspace.fetch("@a");
    workspace
        .run(&["explain", "@a"])
        .succeeds()
        .mentions("is a hit")
        .mentions("file @@//data")
        .mentions("variable READ");

    assert_eq!(differences(&workspace, &["--repo_env=READ=1"]), ["variable READ"]);
    assert_eq!(differences(&workspace, &["--repo_env=DECLARED=1"]), ["variable DECLARED"]);
    for (file, text, difference) in [
        ("data", "2", "file @@//data"),
        ("helper.bzl", "SUFFIX = '!'", "file @@//helper.bzl"),
        ("MODULE.bazel", &module.replace("red", "blue"), "attribute colour"),
    ] {
        let other = workspace.checkout(&format!("with-{file}"));
        other.file(file, text);
        assert_eq!(differences(&other, &[]), [difference]);
        other.run(&["explain", "@a"]).succeeds().mentions(&format!("in:\n  {difference}\n"));
        other.fetch("@a");
    }
}

#[test]
fn explain_tells_why_a_tree_is_not_shared() {
    let workspace = Workspace::new();
    workspace
        .rule("plain", "ctx.file('x', ctx.getenv('A', ''))")
        .shared_rule("linked", "ctx.symlink('/etc', 'outside')");
    workspace.run(&["fetch"]).succeeds();
    workspace
        .run(&["explain", "@plain"])
        .succeeds()
        .mentions("is up to date")
        .mentions("reproducible = True");
    workspace
        .run(&["explain", "@plain", "--repo_env=A=1"])
        .succeeds()
        .mentions("in the output base, in:\n  variable A");
    workspace.run(&["explain", "@linked"]).succeeds().mentions("not shared, because").mentions("outside");
}

#[test]
fn explain_shows_no_secret() {
    let mut workspace = Workspace::new();
    workspace.set_env("PLAIN_NAME", "hush-from-variable");
    workspace.file("MODULE.bazel", "use_repo(use_extension('//:ext.bzl', 'ext'), 'a')").file(
        "ext.bzl",
        r#"
def _impl(ctx):
    ctx.file("x", ctx.getenv("PLAIN_NAME"))
texts = {name: attr.string() for name in ["url", "api_token", "note", "command"]}
make = repository_rule(_impl, attrs = texts | {"extra": attr.string_dict()})
def _ext(ctx):
    make(
        name = "a",
        url = "https://ann:hush-in-url@example.com/shown?token=hush-in-query",
        api_token = "hush-by-name",
        note = "with " + ctx.getenv("PLAIN_NAME"),
        command = "curl -H 'Authorization: hush-in-text'",
        extra = {"X-Api-Key": "hush-in-dict", "other": "visible"},
    )
ext = module_extension(_ext)
"#,
    );
    workspace.fetch("@a");
    for format in ["--nojson", "--json"] {
        workspace
            .run(&["explain", "@a", format])
            .succeeds()
            .mentions("example.com/shown")
            .mentions("visible")
            .omits("hush");
    }
}

#[test]
fn downloads_are_listed_without_downloading_again() {
    let server = Server::start();
    let workspace = with_modules(&server);
    let bytes = Archive::of(&[("x", "1")]).tar_gz();
    let mut archive = server.serve("/a.tar.gz", &bytes);
    let url = archive.url.clone();
    archive.url = url.replace("//", "//ann:hush@");
    workspace.http_archive("a", &archive, "").run(&["fetch"]).succeeds();
    server.requests();

    let text =
        workspace.run(&["downloads"]).succeeds().mentions("/archives/leaf-1.0.tar.gz").omits("hush").stdout;
    assert!(text.contains(&format!("\t{}\t@@+http_archive+a\t{url}\t{url}\n", bytes.len())), "{text}");
    assert!(text.contains("/registry/modules/base/1.0/MODULE.bazel"), "{text}");
    let json = workspace.run(&["downloads", "@a", "--json"]).succeeds().json();
    let [download] = &json["downloads"].as_array().unwrap()[..] else { panic!("{json}") };
    assert_eq!((&download["canonical_id"], &download["pinned"]), (&url.into(), &true.into()));
    assert_eq!(server.requested_paths(), [""; 0]);
}

#[test]
fn check_reproducible_lists_the_files_that_differ() {
    let workspace = Workspace::new();
    workspace
        .shared_rule("good", "ctx.file('x', '1')\nctx.symlink('x', 'link')")
        .rule("modest", "ctx.file('x')");
    workspace.shared_rule(
        "bad",
        "ctx.file('same')\nctx.execute(['sh', '-c', 'date +%s > time; pwd > place; touch pid$$'])",
    );
    workspace
        .run(&["fetch", "--check_reproducible", "@good", "@modest"])
        .succeeds()
        .mentions("does not claim");
    let outcome = workspace.run(&["fetch", "--check_reproducible"]).fails();
    outcome
        .mentions("4 paths differ")
        .mentions("time: other contents")
        .mentions("place: other")
        .mentions("only in the second");
    assert_eq!(workspace.run(&["cache", "list"]).succeeds().stdout, "");
    assert_eq!(read(workspace.fetch("@good").join("link")), "1");
}

/// Counts how often any process opens `directory` itself during `work`, as it must to list it.
#[cfg(target_os = "linux")]
fn count_listings(directory: &std::path::Path, work: impl FnOnce()) -> usize {
    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};

    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    // The kernel merges equal events that follow one another, so the closes are needed between the opens.
    inotify::add_watch(&watcher, directory, WatchFlags::OPEN | WatchFlags::CLOSE_NOWRITE).unwrap();
    work();
    let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
    let mut events = Reader::new(&watcher, &mut buffer);
    let mut count = 0;
    while let Ok(event) = events.next() {
        if event.events().contains(ReadFlags::OPEN) && event.file_name().is_none() {
            count += 1;
        }
    }
    count
}

#[test]
#[cfg(target_os = "linux")]
fn explain_lists_the_cache_once_for_any_number_of_misses() {
    let extension = |version: u32| {
        format!(
            "def _repo(ctx):
    ctx.file('BUILD')
    return ctx.repo_metadata(reproducible = True)
repo = repository_rule(_repo, attrs = {{'version': attr.int()}})
def _impl(ctx):
    for n in range(20):
        repo(name = 'r%d' % n, version = {version})
ext = module_extension(_impl)
"
        )
    };
    let workspace = Workspace::new();
    workspace.file("MODULE.bazel", "use_extension('//:ext.bzl', 'ext')").file("ext.bzl", extension(1));
    // A sweep in the background would list the cache too.
    crate::support::write(workspace.cache.join("ctl/swept"), "");
    workspace.run(&["fetch", "@@+ext+*"]).succeeds();
    workspace.file("ext.bzl", extension(2));
    let listings = count_listings(&workspace.cache.join("contents"), || {
        let outcome = workspace.run(&["explain", "@@+ext+*"]).succeeds();
        assert_eq!(outcome.stdout.matches("is a miss. It differs from the nearest").count(), 20, "{outcome}");
    });
    assert_eq!(listings, 1);
}
