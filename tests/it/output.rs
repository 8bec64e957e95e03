//! Output that fits a CI log, and the log of `--verbose`.

use crate::support::{Archive, Server, Workspace, read};

/// Defines `count` repositories with one rule, whose implementation is `body`.
fn add_many(workspace: &Workspace, name: &str, count: usize, body: &str) {
    let rule = format!("def _impl(ctx):\n    {body}\n{name} = repository_rule(_impl)\n");
    workspace.file(format!("{name}.bzl"), rule).append(
        "MODULE.bazel",
        &format!("{name} = use_repo_rule('//:{name}.bzl', '{name}')\n[{name}(name = '{name}%d' % i) for i in range({count})]\n"),
    );
}

#[test]
fn hits_are_one_line_unless_asked_for() {
    let workspace = Workspace::new();
    add_many(&workspace, "shared", 40, "ctx.file('x'); return ctx.repo_metadata(reproducible = True)");
    add_many(&workspace, "own", 40, "ctx.file('x')");
    add_many(&workspace, "local", 10, "ctx.file('x')");
    workspace.file(
        "local.bzl",
        read(workspace.root.join("local.bzl")).replace("(_impl)", "(_impl, local = True)"),
    );
    workspace.run(&["prewarm", "--all"]).succeeds();
    let again = workspace.run(&["prewarm", "--all"]).succeeds().mentions("40 hit").mentions("and 36 more");
    assert_eq!(again.stderr.lines().count(), 1, "{again}");
    assert!(again.stdout.lines().count() < 10, "{again}");
    workspace.run(&["prewarm", "--all", "-v"]).succeeds().mentions("hit @@+shared+shared39").omits("36 more");
}

#[test]
fn failures_are_grouped_by_cause_and_kept_in_a_file() {
    let (server, workspace) = (Server::start(), Workspace::new());
    let download = format!("ctx.download('{}' + ctx.name, 'x', sha256 = '0' * 64)", server.url("/"));
    add_many(&workspace, "absent", 30, &download);
    add_many(&workspace, "picky", 20, "fail('%s needs a Mac' % ctx.original_name)");
    add_many(&workspace, "wordy", 1, "fail('\\n'.join(['line %d' % i for i in range(3000)]))");
    let outcome = workspace.run(&["prewarm", "--all"]).fails().mentions("line 2999").omits("line 1500");
    let outcome = outcome.mentions("30 failed for the same reason").mentions("20 failed for the same reason");
    assert!(outcome.stderr.lines().count() + outcome.stdout.lines().count() < 70, "{outcome}");
    let log = workspace.output_base.join("failures.log");
    outcome.mentions(log.to_str().unwrap());
    assert!(["absent29", "picky19 needs", "line 1500"].iter().all(|text| read(&log).contains(text)));
    workspace.run(&["fetch", "@wordy0", "--verbose"]).fails().mentions("line 1500");
}

#[test]
fn many_causes_are_counted() {
    let workspace = Workspace::new();
    add_many(&workspace, "odd", 30, "fail('x' * (1 + int(ctx.original_name[3:])))");
    workspace.run(&["fetch", "--all", "-k"]).fails().mentions("22 more failed for 22 other reasons");
}

#[test]
fn what_bazel_would_take_gets_a_hint() {
    let workspace = Workspace::new();
    for (args, hint) in [
        (&["prewarm", "--jobs=4"][..], "--fetch_jobs"),
        (&["fetch", "-j8"], "--fetch_jobs"),
        (&["fetch", "--remote_cache", "grpc://localhost"], "--remote_repository_cache"),
        (&["fetch", "--keep-going"], "--keep_going"),
        (&["build", "//..."], "repofetch bazel build"),
    ] {
        workspace.run(args).exits_with(2).mentions(hint);
    }
    workspace.file(".repofetchrc", "common --jobs=4").run(&["list"]).exits_with(2).mentions("--fetch_jobs");
}

#[test]
fn an_ignored_flag_that_can_change_a_tree_costs_one_warning() {
    let workspace = Workspace::new();
    workspace.rule("foo", "ctx.file('x')").file(
        ".bazelrc",
        "common --experimental_remote_downloader grpcs://user:sesame@localhost --remote_executor=localhost\n\
         build --experimental_repo_remote_exec --incompatible_unambiguous_label_stringification\n\
         build:plain --experimental_remote_downloader= --noexperimental_repo_remote_exec\n",
    );
    let outcome = workspace.run(&["fetch", "@foo", "--force"]).succeeds().omits("sesame");
    assert_eq!(outcome.stderr.matches("warning:").count(), 2, "{outcome}");
    outcome.mentions("--experimental_remote_downloader is ignored");
    workspace.run(&["fetch", "@foo", "--config=plain"]).succeeds().omits("warning");
    workspace.file(".bazelrc", "common --experimental_repo_remote_exec");
    workspace.run(&["fetch", "@foo"]).succeeds().omits("warning");
}

#[test]
fn the_log_can_be_narrowed_and_holds_no_secret() {
    let (server, mut workspace) = (Server::start(), Workspace::new());
    let mut archive = server.serve("/a.tar.gz", Archive::of(&[("x", "")]).tar_gz());
    archive.url = archive.url.replace("://", "://user:sesame@");
    workspace.http_archive("a", &archive, "");
    let args = ["fetch", "@a", "--force", "--repo_env=TOKEN=sesame"];
    workspace.run(&args).succeeds().omits("DEBUG");
    workspace.run(&[&args[..], &["-v"]].concat()).succeeds().omits("sesame");
    workspace.rule("b", "ctx.execute(['true', 'sesame'], environment = {'T': 'sesame'})");
    let log = workspace.run(&["fetch", "@a", "@b", "-v", "--repository_cache=../other"]).succeeds();
    log.mentions("request").mentions("miss").mentions("ran a program").mentions("published").omits("sesame");
    workspace.set_env("REPOFETCH_LOG", "store=trace");
    workspace.run(&args).succeeds().omits("repofetch::fetch");
    workspace.set_env("REPOFETCH_LOG", "trace");
    workspace.run(&args).succeeds().mentions("repofetch::fetch").omits("hyper").omits("sesame");
    workspace.set_env("REPOFETCH_LOG", "loud");
    workspace.run(&args).exits_with(2).mentions("REPOFETCH_LOG");
}
